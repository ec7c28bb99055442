"""Keeping memory in step with the simulation batch, not with the number of chains."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

BATCH_ELEMENTS = 2**22  # in a batch's largest array: 16 MB
MARK = 1009  # a batch of this prime size shows in the shape of whatever grows with it
ON_A_CPU = 2**20  # larger batches fall out of its cache


def batch_limit(fn: Callable[..., Any], *row: Any) -> int:
    """How many rows to `vmap` `fn` over, judged by the largest array that grows with them."""
    elements = ON_A_CPU if jax.default_backend() == "cpu" else BATCH_ELEMENTS
    rows = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((MARK, *leaf.shape), leaf.dtype), row)
    return max(1, elements // _largest(jax.make_jaxpr(jax.vmap(fn))(*rows).jaxpr))


def _largest(jaxpr: Any) -> int:
    sizes = [1]
    for equation in jaxpr.eqns:
        totals = (math.prod(getattr(out.aval, "shape", ())) for out in equation.outvars)
        sizes += [total // MARK for total in totals if total % MARK == 0]
        sizes += [_largest(inner) for inner in jaxprs_in_params(equation.params)]
    return max(sizes)


def map_rows(fn: Callable[..., Any], limit: int, *arrays: Any) -> Any:
    """`vmap(fn)(*arrays)`, at most `limit` rows at a time."""
    rows = len(jax.tree.leaves(arrays)[0])
    if rows <= limit:
        return jax.vmap(fn)(*arrays)
    # A remainder is compiled separately, so prefer a batch that leaves none.
    even = (size for size in range(limit, limit // 2, -1) if rows % size == 0)
    return jax.lax.map(lambda row: fn(*row), arrays, batch_size=next(even, max(limit, 1)))

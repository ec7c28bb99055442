"""Keeping memory in step with the simulation batch, not with the number of chains."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from glabcjax.pytrees import namespace

BATCH_ELEMENTS = 2**22  # in a batch's largest array: 16 MB
ON_A_CPU = 2**20  # larger batches fall out of its cache


def batch_limit(fn: Callable[..., Any], *args: Any) -> int:
    """How many copies of `fn(*args)` to run at once, judged by its largest array."""
    elements = ON_A_CPU if jax.default_backend() == "cpu" else BATCH_ELEMENTS
    return max(1, elements // _largest(jax.make_jaxpr(fn)(*args).jaxpr))


def _largest(jaxpr: Any) -> int:
    sizes = [1]
    for equation in jaxpr.eqns:
        sizes += [math.prod(getattr(out.aval, "shape", ())) for out in equation.outvars]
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


def add_up(values: Any) -> Any:
    """The sum. A few terms are written out: batched over short rows, a reduction is slow."""
    flat = namespace(values).ravel(values)
    return sum(flat[1:], flat[0]) if 0 < flat.size <= 4 else flat.sum()

"""Keeping memory in step with the simulation batch, not with the number of chains."""

from collections.abc import Callable

import jax

from glabcjax.basics.modes import is_on_cpu
from glabcjax.internals.jaxprs import PyTree
from glabcjax.internals.measures import elements_a_row

BATCH_ELEMENTS = 2**22  # in a batch's largest array: 16 MB
ON_A_CPU = 2**20  # larger batches fall out of its cache
CAUTIOUS_ROWS = 256  # of a function whose arrays are of unknown size


def batch_limit(fn: Callable[..., PyTree], *row: PyTree) -> int:
    """How many rows to `vmap` `fn` over, judged by the largest array that grows with them."""
    each = elements_a_row(fn, *row)
    if each is None:
        return CAUTIOUS_ROWS
    elements = ON_A_CPU if is_on_cpu() else BATCH_ELEMENTS
    return max(1, elements // each)


def map_rows(fn: Callable[..., PyTree], limit: int, *arrays: PyTree) -> PyTree:
    """`vmap(fn)(*arrays)`, at most `limit` rows at a time."""
    rows = len(jax.tree.leaves(arrays)[0])
    if rows <= limit:
        return jax.vmap(fn)(*arrays)
    # A remainder is compiled separately, so prefer a batch that leaves none.
    even = (size for size in range(limit, limit // 2, -1) if rows % size == 0)
    return jax.lax.map(lambda row: fn(*row), arrays, batch_size=next(even, max(limit, 1)))

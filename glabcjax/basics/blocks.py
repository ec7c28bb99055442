"""Any number of rows through a program that is compiled for one number of them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def padded_blocks(count: int, size: int) -> np.ndarray:
    """Row numbers shaped (block, size). The first rows come again, to fill the last block."""
    return np.resize(np.arange(count), (math.ceil(count / size), size))


def map_blocks(fn: Callable[..., Any], *rows: Any, size: int) -> Any:
    """`fn(*rows)` on the host, from calls on exactly `size` rows each.

    The arguments and the result may be pytrees, whose leaves all have the rows first.
    """
    leaves, structure = jax.tree.flatten(jax.device_get(rows))
    count = len(leaves[0])
    if not count:  # a call on zeros still gives the result's form
        leaves = [np.zeros((1, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
    results = [
        fn(*jax.tree.unflatten(structure, [leaf[block] for leaf in leaves]))
        for block in padded_blocks(len(leaves[0]), size)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)

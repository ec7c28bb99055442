"""One formula for NumPy and JAX arrays. This imports no JAX, so that workers can do without it."""

import sys
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, Union

import numpy as np

if TYPE_CHECKING:
    import jax

Numbers: TypeAlias = Union[np.ndarray, "jax.Array"]  # on the host, or on a device
Either = TypeVar("Either", np.ndarray, "jax.Array")  # the same, for what returns the kind it takes

SHORT = 4  # terms that are written out: batched over short rows, a reduction is slow


def namespace(array: Any) -> Any:
    """NumPy for host arrays and `jax.numpy` otherwise."""
    if isinstance(array, np.ndarray | np.generic | float):
        return np
    import jax.numpy

    return jax.numpy


def is_traced(tree: Any) -> bool:
    """Whether any leaf is abstract, so that its value cannot be checked."""
    jax = sys.modules.get("jax")
    return jax is not None and any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)
    )


def matmul(first: Any, second: Any) -> Any:
    """At full precision, which accelerators do not give unless asked."""
    if namespace(first) is np and namespace(second) is np:
        return first @ second
    return namespace(None).matmul(first, second, precision="highest")


def stable_order(values: np.ndarray) -> np.ndarray:
    """A stable `argsort`. 32-bit floats sort far faster as integers that end in their row."""
    if values.dtype != np.float32 or np.isnan(values).any():
        return np.argsort(values, kind="stable")
    bits = (values + 0).view(np.int32)  # adding makes -0 into 0
    ranks = (bits ^ (bits >> 31 & 0x7FFFFFFF)).astype(np.int64)
    return np.sort(ranks << 32 | np.arange(len(values))) & 0xFFFFFFFF


def add_up(values: Any) -> Any:
    flat = namespace(values).ravel(values)
    return sum(flat[1:], flat[0]) if 0 < flat.size <= SHORT else flat.sum()

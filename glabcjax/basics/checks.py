"""Checks on users' arguments, and the warning category for a run's quality."""

import contextlib
import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Collection
from types import FrameType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from glabcjax.basics.arrays import is_traced

RAW_KEYS = {(2,): "threefry2x32", (4,): "rbg"}  # the generator that a key's shape suggests


class SamplingWarning(UserWarning):
    """The draws may not represent the posterior. The message says why and what to try."""


def warn(message: str, category: type[Warning] = SamplingWarning) -> None:
    """Issue a warning that points at the user's own line."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith((package, contextlib.__file__)):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def whole(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int. Floats such as 2e6 are taken when they are whole."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and not is_traced(value):
        value = value.item()
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not number or not float(value).is_integer() or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(value)


def within(name: str, value: Any, low: float, high: float, *, strict: bool = False) -> Any:
    """Return `value` as a float between `low` and `high`. Traced values pass unchecked."""
    if is_traced(value):
        return value
    wanted = f"a number in ({low:g}, {high:g})" if strict else f"a number in [{low:g}, {high:g}]"
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be {wanted}, got {value!r}.")
    if not (low < value < high if strict else low <= value <= high):
        raise ValueError(f"{name} must be {wanted}, got {value!r}.")
    return float(value)


def require_untraced(arguments: Any) -> None:
    if is_traced(arguments):
        raise TypeError(
            "sample, smc, infer and the like steer their runs from Python, so they cannot go under "
            "jit, vmap or scan. Call them in a loop, or vmap a kernel's init and step, as of "
            "glabcjax.random_walk or of `result.kernel`."
        )


def one_of(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value` if it is among `options`; otherwise suggest the nearest."""
    if isinstance(value, str) and value in options:
        return value
    close = difflib.get_close_matches(str(value).lower(), options, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.{hint}")


def as_key(key: Any) -> jax.Array:
    """Turn an int, a legacy `PRNGKey` or a typed key into a typed key."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return jax.random.key(int(key))
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jnp.asarray(key)
        if key.dtype == np.uint32 and key.shape in RAW_KEYS:
            generator = RAW_KEYS[key.shape]
            if generator == "rbg" and jax.default_prng_impl.value == "unsafe_rbg":
                generator = "unsafe_rbg"
            return jax.random.wrap_key_data(jnp.asarray(key), impl=generator)
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key(key)
    found = f"an array of shape {key.shape}" if hasattr(key, "shape") else type(key).__name__
    raise TypeError(f"key must be an int or one JAX key, as from jax.random.key(0); got {found}.")

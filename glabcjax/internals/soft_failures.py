"""Equinox's run-time errors, such as a Diffrax solve out of steps, as NaN in their own lane.

Equinox would raise, or with its own option spoil the whole batch, and has no public way round. If
its function is not the one expected, it is left alone, and a failed solve raises Equinox's error.
"""

import contextlib
import inspect
import sys
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from glabcjax.basics.arrays import is_traced
from glabcjax.internals.jaxprs import PyTree

MODULE = "equinox._errors"
FUNCTION = "branched_error_if_impl_jit"
FIRST_PARAMETERS = ["x", "pred"]

_failing_softly = jax.make_user_context(False)  # keeps such traces apart in JAX's caches


@contextlib.contextmanager
def soft_failures() -> Iterator[None]:
    module = sys.modules.get(MODULE)
    original = getattr(module, FUNCTION, None)
    if original is None or not _is_as_expected(original):
        yield
        return

    def spoil(x: PyTree, pred: Array, *args: object, **options: object) -> PyTree:
        if not _failing_softly.value or not is_traced(pred):
            return original(x, pred, *args, **options)
        return jax.tree.map(lambda leaf: _spoilt(leaf, pred), x)

    setattr(module, FUNCTION, spoil)
    try:
        with _failing_softly(True):
            yield
    finally:
        setattr(module, FUNCTION, original)


def _is_as_expected(function: object) -> bool:
    return (
        callable(function) and list(inspect.signature(function).parameters)[:2] == FIRST_PARAMETERS
    )


def _spoilt(leaf: object, failed: Array) -> object:
    if isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jnp.where(jnp.any(failed), jnp.nan, leaf)
    return leaf

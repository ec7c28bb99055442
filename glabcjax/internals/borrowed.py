"""Reaching for a part of JAX that a later version may move or change."""

import contextlib
import importlib
from collections.abc import Iterator
from typing import Any

import jax

KNOWN_VERSIONS = "jax>=0.10,<0.13"


class UnsupportedVersion(RuntimeError):
    def __init__(self, part: str) -> None:
        super().__init__(
            f"glabcjax needs {part}, which JAX {jax.__version__} has removed or changed. Upgrade "
            f"glabcjax, or install a JAX that it knows: pip install '{KNOWN_VERSIONS}'."
        )


def borrow(module: str, name: str) -> Any:
    """Looked up at each use, so that a missing name fails only what needs it."""
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise UnsupportedVersion(f"{module}.{name}") from error


@contextlib.contextmanager
def relying_on(part: str) -> Iterator[None]:
    """Around code that runs nothing of the user's, so that a surprise can only come from JAX."""
    try:
        yield
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise UnsupportedVersion(part) from error

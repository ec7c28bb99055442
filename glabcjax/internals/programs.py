"""Programs whose compiling is much of a first call."""

import functools
from collections.abc import Callable
from typing import Generic, TypeVar

from glabcjax.basics.modes import is_on_cpu
from glabcjax.internals import xla

Outcome = TypeVar("Outcome")


class program(Generic[Outcome]):
    """`jax.jit`, with options that make it quick to compile on a CPU."""

    def __init__(self, fn: Callable[..., Outcome]) -> None:
        self.fn = fn

    @functools.cached_property
    def compiled(self) -> Callable[..., Outcome]:
        options = xla.QUICK_TO_COMPILE if is_on_cpu() else {}
        return xla.Jitted(self.fn, options)

    def __call__(self, *args: object) -> Outcome:
        return self.compiled(*args)

"""Programs whose compiling is much of a first call."""

import functools
from collections.abc import Callable
from typing import Generic, TypeVar

import jax

Outcome = TypeVar("Outcome")

# On a CPU these halve the time to compile. Threads run such programs side by side, one a core.
QUICK_TO_COMPILE: dict[str, bool | int | str] = {
    "xla_backend_optimization_level": 2,
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


class program(Generic[Outcome]):
    """`jax.jit`, with the options above on a CPU."""

    def __init__(self, fn: Callable[..., Outcome]) -> None:
        self.fn = fn

    @functools.cached_property
    def compiled(self) -> Callable[..., Outcome]:
        options = QUICK_TO_COMPILE if jax.default_backend() == "cpu" else None
        return jax.jit(self.fn, compiler_options=options)

    def __call__(self, *args: object) -> Outcome:
        return self.compiled(*args)

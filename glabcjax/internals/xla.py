"""Options for XLA's CPU compiler. They only save time, so one that it refuses is left out."""

from collections.abc import Callable, Mapping
from typing import Generic, ParamSpec, TypeAlias, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")
Options: TypeAlias = Mapping[str, bool | int | str]

# The older emitters compile in half the time. Later versions refuse the option, which would cost a
# second lowering.
OLD_EMITTERS: Options = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)
# Quicker to compile, and no slower on small arrays.
LIGHTLY: Options = {"xla_backend_optimization_level": 1, **OLD_EMITTERS}
# Leaves the other cores to other threads: sharing out short loops costs more than it saves.
ONE_CORE: Options = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# For long loops that threads run side by side. The level is stated so that it holds under
# JAX_DISABLE_MOST_OPTIMIZATIONS too, where training would be dozens of times as slow.
QUICK_TO_COMPILE: Options = {
    "xla_backend_optimization_level": 2,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,  # splitting a program for more threads adds work
    **ONE_CORE,
    **OLD_EMITTERS,
}
# For a program that does little work: a third of the time to compile, and a few times that to run.
HASTILY: Options = {**QUICK_TO_COMPILE, "xla_backend_optimization_level": 0}

_refused: set[tuple[str, bool | int | str]] = set()


class Jitted(Generic[Arguments, Outcome]):
    """`jax.jit(fn)`, with those of the `options` that XLA takes."""

    def __init__(self, fn: Callable[Arguments, Outcome], options: Options) -> None:
        self.fn = fn
        self._use(options)

    def __call__(self, *args: Arguments.args, **keywords: Arguments.kwargs) -> Outcome:
        while True:
            options, jitted = self._current
            try:
                return jitted(*args, **keywords)
            except jax.errors.JaxRuntimeError as error:
                # XLA names the option, and refuses it before anything has run.
                named = {option for option in options.items() if option[0] in str(error)}
                if not named:
                    raise
                _refused.update(named)
                self._use(options)

    def _use(self, options: Options) -> None:
        kept = dict(option for option in options.items() if option not in _refused)
        self._current = kept, jax.jit(self.fn, compiler_options=kept or None)

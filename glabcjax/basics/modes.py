"""JAX's settings while the package's own code runs, in the caller's thread and in any other.

Its strict modes are set aside: NaN marks a failed simulation or an unknown weight here, and NumPyro
relies on broadcasting. A user's function is traced when its model is built, under the user's own
modes.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# Those that a `with` block sets for one thread alone, and that change a result or where it is made.
THREAD_SETTINGS = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Matrix products keep all their bits, unless the user has chosen a precision.

    By default a GPU rounds their factors to 11 bits, and a TPU to 8.
    """
    with jax.default_matmul_precision(_setting("default_matmul_precision") or "highest"):
        yield


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    """Without the strict modes, and at full precision. A context, or a decorator."""
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        full_precision(),
    ):
        yield


def with_these_settings(fn: Callable[[], T]) -> Callable[[], T]:
    """`fn`, for another thread to run as this one would."""
    settings = {name: _setting(name) for name in THREAD_SETTINGS}

    def run() -> T:
        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                stack.enter_context(getattr(jax, name)(value))
            stack.enter_context(lenient())
            return fn()

    return run


def chosen_devices(is_local: bool = False) -> tuple[Any, ...]:
    """The device or the platform that `jax.default_device` names, or else all that JAX has."""
    chosen = _setting("default_device")
    if chosen is not None and not isinstance(chosen, str):
        return (chosen,)
    return tuple(jax.local_devices(backend=chosen) if is_local else jax.devices(chosen))


def is_on_cpu() -> bool:
    return bool(chosen_devices()[0].platform == "cpu")


def _setting(name: str) -> Any:
    return getattr(jax.config, f"jax_{name}")

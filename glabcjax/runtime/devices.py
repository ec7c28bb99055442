"""Spreading work over every device that JAX has, on one host or several, or over a CPU's cores."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from glabcjax.basics.modes import lenient

T = TypeVar("T")
Devices = tuple[Any, ...]
WHOLE = PartitionSpec()
ROWS = PartitionSpec("rows")
COLUMNS = PartitionSpec(None, "rows")
LIGHTLY: dict[str, Any] = {"xla_backend_optimization_level": 1}
if jax.__version_info__ < (0, 11):  # later versions refuse this option
    LIGHTLY["xla_cpu_use_fusion_emitters"] = False
ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
MOST_THREADS = 8  # the main thread cannot use blocks much faster than these make them


@functools.cache
def spread(
    fn: Callable[..., Any],
    devices: Devices,
    inputs: Any,
    outputs: Any,
    lightly: bool = False,
    one_core: bool = False,
) -> Any:
    """`fn` compiled, with each device taking a share of the axis that the specs name.

    A program compiled `lightly` takes half the time to compile on a CPU, and small arrays run no
    slower for it. One kept to `one_core` leaves the others to other threads: sharing out loops of
    some microseconds costs more than it saves.
    """
    if len(devices) == 1:
        options = (LIGHTLY if lightly else {}) | (ONE_CORE if one_core else {})
        return jax.jit(fn, compiler_options=options if devices[0].platform == "cpu" else None)
    mesh = Mesh(devices, ("rows",))
    sharded = jax.shard_map(fn, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)
    compiled = jax.jit(sharded)
    if jax.process_count() == 1:
        return compiled
    from jax.experimental import multihost_utils

    whole = NamedSharding(mesh, WHOLE)

    def place(leaf: Any) -> Any:
        return jax.make_array_from_process_local_data(whole, jax.device_get(jax.numpy.array(leaf)))

    def on_every_host(*args: Any) -> Any:
        # Every host steers the run from the same numbers, so each gets all of every result. They
        # are gathered afterwards, one by one: gathering inside the program can deadlock CPU hosts.
        shares = jax.block_until_ready(compiled(*jax.tree.map(place, args)))
        return multihost_utils.process_allgather(shares, tiled=True)

    return on_every_host


def has_spare_cores(devices: Devices) -> bool:
    """Whether these are one CPU device, which runs one thread's programs one after another."""
    return len(devices) == 1 and devices[0].platform == "cpu" and _count_cores() > 1


def in_thread(fn: Callable[[], T]) -> Callable[[], T]:
    """Start `fn` under the JAX settings of this thread, and return a function that waits for it."""
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def run() -> T:
        with lenient(), jax.enable_x64(x64), jax.default_device(device):
            return fn()

    return _threads(os.getpid()).submit(run).result


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    spare = 1  # works while another thread waits for Python's lock or for a program's results
    return ThreadPoolExecutor(min(_count_cores() + spare, MOST_THREADS), "glabcjax")


def _count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple

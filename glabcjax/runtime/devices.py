"""Spreading work over every device that JAX has, on one host or several, or over a CPU's cores."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeAlias, TypeVar

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from glabcjax.basics.modes import is_on_cpu, with_these_settings
from glabcjax.internals import xla
from glabcjax.internals.jaxprs import PyTree

T = TypeVar("T")
Item = TypeVar("Item")
Devices: TypeAlias = tuple[Any, ...]  # of `jax.Device`, which type checkers cannot read
Specs: TypeAlias = PartitionSpec | tuple[PartitionSpec, ...]
WHOLE = PartitionSpec()
ROWS = PartitionSpec("rows")
COLUMNS = PartitionSpec(None, "rows")
MOST_THREADS = 8  # the main thread cannot use blocks much faster than these make them
IN_A_CACHE = 2**15  # values that a CPU works on at once
IN_AN_ACCELERATOR = 2**22  # and that keep a GPU or TPU busy


@functools.cache
def spread(
    fn: Callable[..., T],
    devices: Devices,
    inputs: Specs,
    outputs: Specs,
    lightly: bool = False,
    one_core: bool = False,
) -> Callable[..., T]:
    """`fn` compiled, with each device taking a share of the axis that the specs name.

    `lightly` and `one_core` choose the options of those names in `xla`, for a single CPU device.
    """
    if len(devices) == 1:
        options: dict[str, bool | int | str] = {}
        if lightly:
            options.update(xla.LIGHTLY)
        if one_core:
            options.update(xla.ONE_CORE)
        return xla.Jitted(fn, options if devices[0].platform == "cpu" else {})
    mesh = Mesh(devices, ("rows",))
    sharded = jax.shard_map(fn, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)
    compiled = jax.jit(sharded)
    if jax.process_count() == 1:
        return compiled
    from jax.experimental import multihost_utils

    whole = NamedSharding(mesh, WHOLE)

    def place(leaf: jax.typing.ArrayLike) -> jax.Array:
        return jax.make_array_from_process_local_data(whole, jax.device_get(jax.numpy.array(leaf)))

    def on_every_host(*args: PyTree) -> T:
        # Every host steers the run from the same numbers, so each gets all of every result. They
        # are gathered afterwards, one by one: gathering inside the program can deadlock CPU hosts.
        shares = jax.block_until_ready(compiled(*jax.tree.map(place, args)))
        return multihost_utils.process_allgather(shares, tiled=True)

    return on_every_host


def values_at_once() -> int:
    """How many parameter sets × values a density should take in one block."""
    return IN_A_CACHE if is_on_cpu() else IN_AN_ACCELERATOR


def has_spare_cores(devices: Devices) -> bool:
    """Whether these are one CPU device, which runs one thread's programs one after another."""
    return len(devices) == 1 and devices[0].platform == "cpu" and _count_cores() > 1


def in_thread(fn: Callable[[], T]) -> Callable[[], T]:
    """Start `fn` under the JAX settings of this thread, and return a function that waits for it."""
    return _threads(os.getpid()).submit(with_these_settings(fn)).result


def in_own_thread(fn: Callable[[], T]) -> Future[T]:
    """The same for work that itself waits on `in_thread`, and so must not take up its threads."""
    thread = ThreadPoolExecutor(1, "glabcjax")
    future = thread.submit(with_these_settings(fn))
    thread.shutdown(wait=False)
    return future


def side_by_side(fn: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """`fn` of each item, with all but the first in other threads."""
    waiting = [in_thread(functools.partial(fn, item)) for item in items[1:]]
    return [fn(item) for item in items[:1]] + [wait() for wait in waiting]


def on_own_cores(fn: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """The same for a few long items, from any thread. One core takes them in turn."""
    here = 1 if _count_cores() > 1 else len(items)
    futures = [in_own_thread(functools.partial(fn, item)) for item in items[here:]]
    return [fn(item) for item in items[:here]] + [future.result() for future in futures]


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    spare = 1  # works while another thread waits for Python's lock or for a program's results
    return ThreadPoolExecutor(min(_count_cores() + spare, MOST_THREADS), "glabcjax")


def _count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

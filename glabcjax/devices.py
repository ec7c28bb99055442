"""Spreading rows of work over every device that JAX has, on one host or several."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

Devices = tuple[Any, ...]
WHOLE = PartitionSpec()
ROWS = PartitionSpec("rows")
COLUMNS = PartitionSpec(None, "rows")


@functools.cache
def spread(fn: Callable[..., Any], devices: Devices, inputs: Any, outputs: Any) -> Any:
    """`fn` compiled, with each device taking a share of the axis that the specs name."""
    if len(devices) == 1:
        return jax.jit(fn)
    mesh = Mesh(devices, ("rows",))
    sharded = jax.shard_map(fn, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)
    compiled = jax.jit(sharded)
    if jax.process_count() == 1:
        return compiled
    whole = NamedSharding(mesh, WHOLE)

    def place(leaf: Any) -> Any:
        return jax.make_array_from_process_local_data(whole, jax.device_get(jax.numpy.array(leaf)))

    def on_every_host(*args: Any) -> Any:
        # Every host steers the run from the same numbers, so each gets all of every result. They
        # are gathered afterwards, one by one: gathering inside the program can deadlock CPU hosts.
        shares = jax.block_until_ready(compiled(*jax.tree.map(place, args)))
        return multihost_utils.process_allgather(shares, tiled=True)

    return on_every_host


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple

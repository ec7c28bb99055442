"""Spreading rows of work over every device that JAX has, on one host or several."""

import functools
from collections.abc import Callable
from typing import Any

import jax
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
    if jax.process_count() == 1:
        return jax.jit(sharded)
    # Every host steers the run from the same numbers, so each gets all of every result.
    whole = NamedSharding(mesh, WHOLE)
    compiled = jax.jit(sharded, out_shardings=whole)

    def place(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            return leaf
        return jax.make_array_from_process_local_data(whole, jax.device_get(jax.numpy.array(leaf)))

    return lambda *args: compiled(*jax.tree.map(place, args))


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple

"""Keeping a long-lived process under the system's limit on memory maps.

Each compiled program holds some, and a run of `infer` on a new model about 1,500. At Linux's usual
limit of 65,530 the compiler crashes the process.
"""

import gc
from pathlib import Path

import jax

MAPS = Path("/proc/self/maps")
LIMIT = Path("/proc/sys/vm/max_map_count")
CROWDED = 0.6  # of the limit, which leaves room for the largest run


def make_room_to_compile() -> None:
    """Drop JAX's compiled programs if they are too many. Any still in use is compiled again."""
    try:
        is_crowded = MAPS.read_bytes().count(b"\n") > CROWDED * int(LIMIT.read_text())
    except (OSError, ValueError):  # another system, which has no such limit
        return
    if is_crowded:
        jax.clear_caches()
        gc.collect()

"""Keeping a long-lived process under the system's limit on memory maps.

Each compiled program holds some, and a run of `infer` on a new model about 1,500. At Linux's usual
limit of 65,530 the compiler crashes the process.
"""

import gc
import re
from pathlib import Path

import jax

MAPS = Path("/proc/self/maps")
LIMIT = Path("/proc/sys/vm/max_map_count")
CROWDED = 0.6  # of the maps that the rest of the process leaves; the others are for the next run
CODE = re.compile(rb" r-xp 0+ 00:00 0 *\n")  # executable, and from no file
MAPS_A_KERNEL = 3  # its code, its constants and its data


def make_room_to_compile() -> None:
    """Drop JAX's compiled programs if they are too many. Any still in use is compiled again."""
    try:
        maps = MAPS.read_bytes()
        limit = int(LIMIT.read_text())
    except (OSError, ValueError):  # another system, which has no such limit
        return
    compiled = MAPS_A_KERNEL * len(CODE.findall(maps))
    others = max(maps.count(b"\n") - compiled, 0)
    if compiled > CROWDED * (limit - others):
        jax.clear_caches()
        gc.collect()

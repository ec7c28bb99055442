"""Storage for thinned draws and their statistics."""

import math
import os
from typing import Any

import numpy as np

from glabcjax.chains.chains import Trajectory
from glabcjax.model.decoding import BatchDecoder


class Draws:
    """Arrays shaped (draw, chain, ...), allocated once and filled as the chains advance.

    Each draw is the last of `thin` iterations. `num_simulations` and `moved` cover all of them.
    """

    def __init__(self, decoder: BatchDecoder, num_draws: int, num_chains: int, thin: int) -> None:
        self.decoder = decoder
        self.thin = thin
        self.iterations = 0
        require_room(decoder, num_draws, num_chains)
        self._unsettled: tuple[slice, Any] = slice(0), dict
        lead = (num_draws, num_chains)
        self.samples = {n: np.zeros(lead + s, dtype) for n, (s, dtype) in decoder.layout.items()}
        self.stats = {n: np.zeros(lead, dtype) for n, dtype in _stat_types(decoder).items()}

    @property
    def filled(self) -> int:
        return self.iterations // self.thin

    def add(self, segment: Trajectory) -> None:
        count = len(segment.moved)
        offset = self.iterations % self.thin
        first = self.filled
        self.iterations += count
        starts = np.maximum(np.arange(-offset, count, self.thin), 0)
        touched = slice(first, first + len(starts))
        for name, combine in (("num_simulations", np.add), ("moved", np.logical_or)):
            values = getattr(segment, name)
            values = values if self.thin == 1 else combine.reduceat(values, starts)
            combine(self.stats[name][touched], values, out=self.stats[name][touched])
        kept = slice(self.thin - 1 - offset, None, self.thin)
        rows = slice(first, self.filled)
        for name in ("distance", "is_global"):
            self.stats[name][rows] = getattr(segment, name)[kept]
        self.settle()
        self._unsettled = rows, self.decoder.launch(segment.vector[kept])

    def settle(self) -> None:
        """Write the last segment's parameters. Waiting for them any sooner would idle the host."""
        rows, collect = self._unsettled
        for name, values in collect().items():
            self.samples[name][rows] = values
        self._unsettled = slice(0), dict

    def since(self, start: int) -> dict[str, np.ndarray]:
        """The finished draws from number `start`, under names such as "samples/theta"."""
        self.settle()
        return {name: array[start : self.filled] for name, array in self._arrays().items()}

    def extend(self, arrays: dict[str, np.ndarray]) -> None:
        """Take back what `since` gave, as far as there is room."""
        count = min(len(arrays["stats/moved"]), len(self.stats["moved"]) - self.filled)
        for name, array in self._arrays().items():
            array[self.filled : self.filled + count] = arrays[name][:count]
        self.iterations += count * self.thin

    def _arrays(self) -> dict[str, np.ndarray]:
        groups = {"samples": self.samples, "stats": self.stats}
        return {f"{group}/{n}": a for group, arrays in groups.items() for n, a in arrays.items()}

    def by_chain(self) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Views of the samples and the statistics, shaped (chain, draw, ...)."""
        self.settle()
        samples, stats = (
            {name: array[: self.filled].swapaxes(0, 1) for name, array in group.items()}
            for group in (self.samples, self.stats)
        )
        return samples, stats


def _stat_types(decoder: BatchDecoder) -> dict[str, Any]:
    real = decoder.space.dtype
    return {"num_simulations": np.int32, "distance": real, "is_global": bool, "moved": bool}


def require_room(decoder: BatchDecoder, num_draws: int, num_chains: int) -> None:
    row = sum(math.prod(shape) * dtype.itemsize for shape, dtype in decoder.layout.values())
    row += sum(np.dtype(dtype).itemsize for dtype in _stat_types(decoder).values())
    needed = row * num_draws * num_chains
    memory = _physical_memory()
    if needed > 0.8 * memory:
        raise MemoryError(
            f"{num_chains:,} chains of {num_draws:,} draws need {needed / 2**30:,.1f} GiB, and "
            f"there are {memory / 2**30:,.1f} GiB. Lower num_draws and raise thin by the same "
            "factor: the chains run as long and store less."
        )


def _physical_memory() -> float:
    try:
        memory = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, OSError, ValueError):
        return math.inf  # where it cannot be asked, the allocation itself fails
    try:
        with open("/sys/fs/cgroup/memory.max") as container_limit:
            return min(memory, float(container_limit.read()))
    except (OSError, ValueError):
        return memory

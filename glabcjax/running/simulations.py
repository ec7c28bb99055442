"""Simulating in large flat blocks, and counting every simulation against the budget."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from glabcjax.model.batching import batch_limit, map_rows
from glabcjax.model.candidates import Candidates
from glabcjax.model.model import Model, Simulation
from glabcjax.model.space import Space
from glabcjax.proposals.base import Proposal, draw, log_ratio
from glabcjax.running.devices import ROWS, WHOLE, round_up, spread
from glabcjax.running.streams import Stream, wrap

LARGEST_BLOCK = 4**8
BLOCKS_A_RUN = 48  # at least, so that what the last block leaves unused is about 2% at most
LONGEST_SUMMARY = 256


class Simulations:
    """Runs a model's simulator for everything outside the chains' own loop.

    All blocks have one size, so the simulator compiles once for start-up, warm-up and global
    moves alike. The size is a power of four, so that runs of similar length share it.
    """

    def __init__(
        self, model: Model, planned: float, limit: int | None = None, progress: bool = False
    ) -> None:
        self.model, self.limit = model, math.inf if limit is None else limit
        self.devices = tuple(jax.devices())
        share = min(planned, self.limit) / BLOCKS_A_RUN / len(self.devices)
        share = max(share, 64 if limit is None else 1)
        rows = min(4 ** int(math.log(share, 4)), LARGEST_BLOCK, model.simulation_batch)
        self.block = rows * len(self.devices)
        self.executed = self.failed = 0
        quiet = not progress or jax.process_index() > 0
        self.bar = tqdm(total=int(planned), unit="sim", unit_scale=True, disable=quiet)

    @property
    def remaining(self) -> float:
        return self.limit - self.executed

    def charge(self, count: int) -> int:
        """The most simulations that a request for `count` of them will run."""
        return round_up(count, self.block)

    def record(self, executed: Any, failed: Any) -> None:
        self.executed += int(executed)
        self.failed += int(failed)
        self.bar.total = max(self.bar.total, self.executed)
        self.bar.update(int(executed))

    def announce(self, phase: str, total: float | None = None) -> None:
        if total is not None:
            self.bar.total = int(total)
        self.bar.set_description(phase)

    def propose(
        self, proposal: Proposal | None, stream: Stream, start: int, count: int
    ) -> list[Candidates]:
        """The blocks that hold `count` candidates of `stream`, from number `start`."""
        drawing = spread(_draw, self.devices, (WHOLE, WHOLE, ROWS), ROWS)
        draws = stream.child("draws")

        def block(offset: int) -> tuple[Any, Any]:
            return drawing(self.model.space, proposal, draws.keys(start + offset, self.block))

        return self._simulate(block, stream, start, count)

    def at(self, vectors: np.ndarray, stream: Stream) -> Candidates:
        """One simulation at each row."""

        def block(offset: int) -> tuple[Any, Any]:
            index = np.arange(offset, offset + self.block) % len(vectors)
            return vectors[index].astype(dtype), np.zeros(self.block, dtype)

        dtype = self.model.space.dtype
        blocks = self._simulate(block, stream, 0, len(vectors))
        return Candidates.join(blocks).rows(slice(len(vectors)))

    def _simulate(
        self, block: Callable[[int], tuple[Any, Any]], stream: Stream, start: int, count: int
    ) -> list[Candidates]:
        if self.charge(count) > self.remaining:
            raise ValueError(
                f"max_simulations={self.limit:,} ran out before sampling could begin. Raise it, "
                "or use fewer chains."
            )
        evaluating = spread(_evaluate, self.devices, (WHOLE, ROWS, ROWS), ROWS)
        seeds = stream.child("seeds")
        pieces, queued = [], []
        for offset in range(0, count, self.block):
            vectors, ratios = block(offset)
            keys = seeds.keys(start + offset, self.block)
            queued.append((evaluating(self.model, keys, vectors), ratios))
            if len(queued) > 1:  # one block stays in flight while the last is read
                pieces.append(self._read(*queued.pop(0)))
        return [*pieces, self._read(*queued.pop())]

    def _read(self, simulation: Simulation, ratios: Any) -> Candidates:
        (point, summary, executed, failed), ratios = jax.device_get((simulation, ratios))
        self.record(np.count_nonzero(executed), np.count_nonzero(failed))
        return Candidates(*point, ratios, summary, executed)


class Queue:
    """The candidates of one stream, in order, whatever the size of each request."""

    def __init__(self, simulations: Simulations, proposal: Proposal | None, stream: Stream) -> None:
        self.simulations, self.proposal, self.stream = simulations, proposal, stream
        self.produced = 0
        self.spare: Candidates | None = None

    def take(self, count: int) -> Candidates:
        pieces = [] if self.spare is None else [self.spare]
        missing = count - sum(piece.size for piece in pieces)
        if missing > 0:
            pieces += self.simulations.propose(self.proposal, self.stream, self.produced, missing)
            self.produced += self.simulations.charge(missing)
        ready = Candidates.join(pieces)
        self.spare = ready.rows(slice(count, None)) if ready.size > count else None
        return ready.rows(slice(count))


def _draw(space: Space, proposal: Proposal | None, keys: Array) -> tuple[Array, Array]:
    def one(key: Array) -> tuple[Array, Array]:
        vector = draw(space, proposal, wrap(key))
        ratio = log_ratio(proposal, vector, space.decode(vector).log_prior)
        return vector, jnp.where(ratio < jnp.inf, ratio, -jnp.inf)

    return map_rows(one, batch_limit(one, keys[0]), keys)


def _evaluate(model: Model, keys: Array, vectors: Array) -> Simulation:
    def one(key: Array, vector: Array) -> Simulation:
        simulation = model.evaluate(wrap(key), vector)
        if simulation.summary.size > LONGEST_SUMMARY:
            return simulation._replace(summary=simulation.summary[:0])
        return simulation

    return jax.vmap(one)(keys, vectors)

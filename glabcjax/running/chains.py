"""Many chains under one kernel: toss the coins, prepare global moves in bulk, run the loop."""

from typing import NamedTuple

import jax
import numpy as np

from glabcjax.adaptation.continual import Learner
from glabcjax.kernels.base import Kernel
from glabcjax.kernels.importance import ImportanceKernel, pick_winner, with_proposal
from glabcjax.model.model import Point
from glabcjax.proposals.base import Proposal
from glabcjax.running import loop
from glabcjax.running.devices import round_up
from glabcjax.running.simulations import Queue, Simulations
from glabcjax.running.streams import Stream

SCRIPT_ELEMENTS = 2**18
SIMULATIONS_A_STRETCH = 2**19


class Stretch(NamedTuple):
    """Consecutive iterations, shaped (iteration, chain, ...)."""

    vector: np.ndarray
    distance: np.ndarray
    moved: np.ndarray
    is_global: np.ndarray
    num_simulations: np.ndarray


class Chains:
    def __init__(
        self,
        simulations: Simulations,
        kernel: Kernel,
        starts: Point,
        stream: Stream,
        learner: Learner | None = None,
    ) -> None:
        self.kernel, self.learner = kernel, learner
        self.simulations, self.stream, self.model = simulations, stream, kernel.model
        parts = sorted(kernel.components(), key=lambda p: not isinstance(p[1], ImportanceKernel))
        self.bounds = np.cumsum([share for share, _ in parts])[:-1]
        self.prepared = [part for _, part in parts if isinstance(part, ImportanceKernel)]
        self.stepped = tuple(part for _, part in parts[len(self.prepared) :])
        self.queues = [
            Queue(simulations, part.proposal, stream.child(index))
            for index, part in enumerate(self.prepared)
        ]
        self.iteration = 0
        self.count = len(starts.distance)
        # Devices take equal shares, so spare chains make up the number. They are never returned.
        self.width = round_up(self.count, len(simulations.devices))
        rows = np.column_stack([*starts, np.full_like(starts.distance, np.nan)])
        self.rows = rows[np.arange(self.width) % self.count]
        self.memories = jax.tree.map(
            lambda leaf: np.repeat(np.asarray(leaf)[None], self.width, axis=0),
            tuple(part.initial_memory() for part in self.stepped),
        )
        self.costs = np.array(
            [part.cost * self.count for part in self.prepared]
            + [part.cost * self.width for part in self.stepped]
        )
        length = max(1, SCRIPT_ELEMENTS // self.rows.size)
        self.script = loop.Script(
            np.zeros((length, self.width, 2), np.uint32),
            np.zeros((length, *self.rows.shape), self.rows.dtype),
            np.zeros((length, self.width), self.rows.dtype),
        )
        affordable = int(SIMULATIONS_A_STRETCH / (kernel.cost * self.count))
        self.longest = max(1, min(length, affordable))

    @property
    def points(self) -> Point:
        return loop.unpack(self.rows[: self.count])

    def adopt(self, proposal: Proposal | None) -> None:
        """Make global moves from another proposal."""
        self.kernel = with_proposal(self.kernel, proposal)
        self.rows[:, loop.LOG_WEIGHT] = np.nan
        self.queues[0].proposal, self.queues[0].spare = proposal, None
        self.simulations.store.proposals[self.queues[0].source] = proposal

    def choices(self, start: int, count: int) -> np.ndarray:
        """Which move each iteration makes."""
        return np.searchsorted(self.bounds, self.stream.uniforms(start, count), side="right")

    def affordable(self, most: float) -> int:
        """How many more iterations, up to `most`, the budget is sure to cover."""
        if self.simulations.limit == np.inf:
            return int(most)
        left = self.simulations.remaining - len(self.queues) * (self.simulations.charge(1) - 1)
        left += sum(queue.num_spare for queue in self.queues)
        costs = self.costs.copy()
        if self.learner is not None:  # each refit discards the rest of a block
            costs[0] *= self.simulations.charge(self.learner.size) / self.learner.size
        done = 0
        while done < most:
            spent = np.cumsum(costs[self.choices(self.iteration + done, 2**16)])
            done += int(np.searchsorted(spent, left, side="right"))
            left -= spent[-1]
            if left < 0:
                break
        return int(min(done, most))

    def advance(self, count: int, ahead: int = 0) -> Stretch:
        """Make `count` iterations, at most `longest`, or fewer if a refit falls due.

        The devices begin on the `ahead` that follow while the host is busy with these.
        """
        choices = np.zeros(len(self.script.bars), np.int32)
        choices[:count] = self.choices(self.iteration, count)
        if self.learner is not None:
            taken = np.cumsum(choices[:count] == 0) * self.costs[0]
            count = min(count, int(np.searchsorted(taken, self.learner.room)) + 1)
        if self.stepped:
            keys = self.stream.child("steps").keys(self.iteration * self.count, count * self.count)
            self.script.keys[:count, : self.count] = keys.reshape(count, self.count, 2)
        self.script.bars[:count] = -np.inf
        spent = np.zeros((count, self.count), np.int32)
        for index in range(len(self.prepared)):
            steps = np.flatnonzero(choices[:count] == index)
            if len(steps):
                spent[steps] = self._prepare(index, steps)

        moves = loop.Moves(self.model, tuple(q.proposal for q in self.queues), self.stepped)
        inputs = (moves, np.int32(count), choices, self.script, self.rows, self.memories)
        outputs = self.model.engine.call(loop.compiled_loop(self.simulations.devices), *inputs)
        if ahead and self.learner is None and not self.model.engine.skips:
            coming = self.choices(self.iteration + count, ahead)
            for index, queue in enumerate(self.queues):
                queue.expect(int(np.count_nonzero(coming == index) * self.costs[index]))
        self.memories, path, reports = jax.device_get(outputs)
        path, reports = path[:count], reports[:count]
        self.simulations.record(
            reports[..., loop.SIMULATIONS].sum(), reports[..., loop.FAILED].sum()
        )
        if self.simulations.remaining < 0:
            raise ValueError(
                "The kernel ran more simulations than it declared, and passed max_simulations. "
                "Give it a `cost` attribute: the most simulations that one step takes."
            )

        moved = np.zeros(path.shape[:2], bool)
        for column in range(path.shape[2] + loop.LOG_PRIOR):
            moved[0] |= path[0, :, column] != self.rows[:, column]
            moved[1:] |= path[1:, :, column] != path[:-1, :, column]
        self.rows = path[-1].copy()
        self.iteration += count
        if self.learner is not None and (new := self.learner.update(self.simulations.executed)):
            self.adopt(new)
        path, reports = path[:, : self.count], reports[:, : self.count]
        return Stretch(
            path[..., : loop.LOG_PRIOR],
            path[..., loop.DISTANCE],
            moved[:, : self.count],
            (choices[:count, None] < len(self.prepared)) | (reports[..., loop.IS_GLOBAL] > 0),
            spent + reports[..., loop.SIMULATIONS],
        )

    def _prepare(self, index: int, steps: np.ndarray) -> np.ndarray:
        """Write the offers and bars of these steps, and return the simulations that each took."""
        kernel, queue = self.prepared[index], self.queues[index]
        size, batches = kernel.batch_size, len(steps) * self.count
        first = (queue.produced - queue.num_spare) // size
        candidates = queue.take(batches * size)
        if self.learner is not None:
            self.learner.collect(candidates)
        weights = candidates.log_weights(self.model)
        pick = queue.stream.child("pick").uniforms(first, batches)
        accept = queue.stream.child("accept").uniforms(first, batches)
        winner, log_total = pick_winner(weights.reshape(batches, size).T.copy(), pick)
        winner += np.arange(0, batches * size, size)

        offers = np.column_stack([c.take(winner, axis=0) for c in (*candidates.point, weights)])
        bars = kernel.log_bar(offers[:, loop.LOG_WEIGHT], log_total, accept)
        self.script.offers[steps, : self.count] = offers.reshape(len(steps), self.count, -1)
        self.script.bars[steps, : self.count] = bars.reshape(len(steps), self.count)
        if candidates.executed.all():
            return np.array(size)
        return candidates.executed.reshape(len(steps), self.count, size).sum(axis=2)

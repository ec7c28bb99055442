"""Many chains under one kernel: toss the coins, prepare global moves in bulk, run the loop."""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from glabcjax.basics.blocks import round_up
from glabcjax.basics.streams import Stream
from glabcjax.chains import loop
from glabcjax.chains.candidate_stream import CandidateStream
from glabcjax.chains.runner import SimulationRunner
from glabcjax.kernels.importance import ImportanceKernel, pick_winner, with_proposal
from glabcjax.kernels.multiple_try import PersistentMultipleTry
from glabcjax.kernels.transition import Transition
from glabcjax.model.candidates import Candidates
from glabcjax.model.model import Point
from glabcjax.proposals.base import Proposal
from glabcjax.proposals.families import log_ratios

INPUT_ELEMENTS = 2**18  # of one segment's inputs, which then fit a CPU's cache
SIMULATIONS_A_SEGMENT = 2**19  # bounds the candidates held at once
COINS_AT_ONCE = 2**16  # when pricing the iterations ahead
ROUNDING = 1e-3  # of a log weight: far more than machines differ by


class Trajectory(NamedTuple):
    """Consecutive iterations, shaped (iteration, chain, ...)."""

    vector: np.ndarray
    distance: np.ndarray
    moved: np.ndarray
    is_global: np.ndarray
    num_simulations: np.ndarray


class Refitting(Protocol):
    """Refits the global proposal while the chains run."""

    size: int

    @property
    def room(self) -> float: ...

    def collect(self, candidates: Candidates) -> None: ...

    def update(self, simulations: int) -> Proposal | None: ...


class ChainState(NamedTuple):
    """All that the chains need to go on exactly as they would have."""

    rows: np.ndarray
    iteration: int
    memories: list[np.ndarray]
    produced: list[int]  # this and the next two have an entry for each candidate stream
    recycled: list[int]
    spare: list[Candidates | None]


class Chains:
    def __init__(
        self,
        runner: SimulationRunner,
        kernel: Transition,
        starts: Point,
        stream: Stream,
        continual: Refitting | None = None,
    ) -> None:
        self.kernel = kernel
        self.continual = continual
        self.runner = runner
        self.stream = stream
        self.model = kernel.model
        parts = sorted(kernel.components(), key=lambda p: not isinstance(p[1], ImportanceKernel))
        self.bounds = np.cumsum([share for share, _ in parts])[:-1]
        self.prepared = [part for _, part in parts if isinstance(part, ImportanceKernel)]
        self.stepped = tuple(part for _, part in parts[len(self.prepared) :])
        self.streams = [
            CandidateStream(runner, self.model, part.proposal, stream.child(index), is_long=True)
            for index, part in enumerate(self.prepared)
        ]
        self.iteration = 0
        self.is_cold = True
        self.count = len(starts.distance)
        # Devices take equal shares, so spare chains make up the number. They are never returned.
        self.width = round_up(self.count, len(runner.devices))
        rows = np.column_stack([*starts, np.full_like(starts.distance, np.nan)])
        self.rows = rows[np.arange(self.width) % self.count]
        learnt = jax.tree.map(
            lambda leaf: np.repeat(np.asarray(leaf)[None], self.width, axis=0),
            tuple(part.initial_memory() for part in self.stepped),
        )
        # Beside another global move it takes fresh uniforms, which is plain multiple-try.
        self.is_persistent = list(map(type, self.prepared)) == [PersistentMultipleTry]
        uniforms = stream.child("uniforms").uniforms(0, self.width).astype(self.rows.dtype)
        self.memories = loop.Memories(learnt, uniforms if self.is_persistent else None)
        self.costs = np.array(
            [part.cost * self.count for part in self.prepared]
            + [part.cost * self.width for part in self.stepped]
        )
        if not self.costs.any():  # a budget must still end a run that simulates nothing
            self.costs += self.width
        length = max(1, INPUT_ELEMENTS // self.rows.size)
        self.inputs = loop.LoopInputs(
            np.zeros((length, self.width, 2), np.uint32),
            np.zeros((length, *self.rows.shape), self.rows.dtype),
            np.zeros((length, self.width), self.rows.dtype),
        )
        affordable = int(SIMULATIONS_A_SEGMENT / (max(kernel.cost, 1) * self.count))
        self.longest = max(1, min(length, affordable))

    @property
    def points(self) -> Point:
        return loop.unpack(self.rows[: self.count])

    def state(self) -> ChainState:
        return ChainState(
            rows=self.rows[: self.count],
            iteration=self.iteration,
            memories=[leaf[: self.count] for leaf in jax.tree.leaves(self.memories)],
            produced=[source.produced for source in self.streams],
            recycled=[self.runner.recycling.counts[source.index] for source in self.streams],
            spare=[source.spare for source in self.streams],
        )

    def restore(self, state: ChainState) -> None:
        padded = np.arange(self.width) % self.count
        memories, structure = jax.tree.flatten(self.memories)
        memories[: len(state.memories)] = [leaf[padded] for leaf in state.memories]
        self.memories = jax.tree.unflatten(structure, memories)
        self.rows = state.rows[padded]
        self.iteration = state.iteration
        for index, source in enumerate(self.streams):
            source.produced = state.produced[index]
            source.spare = state.spare[index]
            self.runner.recycling.counts[source.index] = state.recycled[index]

    def is_weighted_as_before(self) -> bool:
        """Whether restored weights hold for a proposal that had to be fitted again."""
        if len(self.streams) != 1:
            return True
        source = self.streams[0]
        points = self.points
        stored = [self.rows[: self.count, loop.LOG_WEIGHT]]
        found = [log_ratios(source.proposal, points) + self.model.log_kernel(points.distance)]
        if source.spare is not None:
            stored.append(source.spare.log_ratio)
            found.append(log_ratios(source.proposal, source.spare))
        before = np.concatenate(stored)
        known = np.isfinite(before)
        return np.allclose(np.concatenate(found)[known], before[known], rtol=1e-5, atol=ROUNDING)

    def forget_weights(self) -> None:
        """After a change of proposal, for which the weights and spare candidates do not hold."""
        self.rows[:, loop.LOG_WEIGHT] = np.nan
        for source in self.streams:
            source.give_up_spare()

    def adopt(self, proposal: Proposal | None) -> None:
        """Make global moves from another proposal."""
        self.kernel = with_proposal(self.kernel, proposal)
        self.rows[:, loop.LOG_WEIGHT] = np.nan
        self.streams[0].adopt(proposal)

    def choices(self, start: int, count: int) -> np.ndarray:
        """Which move each iteration makes."""
        return (self.stream.uniforms(start, count) >= self.bounds[:, None]).sum(axis=0)

    def affordable(self, most: float) -> int:
        """How many more iterations, up to `most`, the budget is sure to cover."""
        if self.runner.limit == np.inf:
            return int(most)
        left = self.runner.remaining - len(self.streams) * (self.runner.charge(1) - 1)
        left += sum(source.num_spare for source in self.streams)
        costs = self.costs.copy()
        if self.continual is not None:  # each refit discards the rest of a block
            costs[0] *= self.runner.charge(self.continual.size) / self.continual.size
        done = 0
        while done < most:
            spent = np.cumsum(costs[self.choices(self.iteration + done, COINS_AT_ONCE)])
            done += int(np.searchsorted(spent, left, side="right"))
            left -= spent[-1]
            if left < 0:
                break
        return int(min(done, most))

    def advance(self, count: int, ahead: int = 0) -> Trajectory:
        """Make `count` iterations, at most `longest`, or fewer if a refit falls due.

        The devices begin on the `ahead` that follow while the host is busy with these.
        """
        choices = np.zeros(len(self.inputs.thresholds), np.int32)
        choices[:count] = self.choices(self.iteration, count)
        if self.continual is not None:
            taken = np.cumsum(choices[:count] == 0) * self.costs[0]
            count = min(count, int(np.searchsorted(taken, self.continual.room)) + 1)
        if self.stepped:
            keys = self.stream.child("steps").keys(self.iteration * self.count, count * self.count)
            self.inputs.keys[:count, : self.count] = keys.reshape(count, self.count, 2)
        self.inputs.thresholds[:count] = -np.inf
        spent = np.zeros((count, self.count), np.int32)
        if self.continual is not None:
            ahead = 0
        if self.model.engine.skips:
            if self.runner.dispatch:  # workers go on with these during the local moves
                self._expect(self.choices(self.iteration, count + ahead))
            ahead = 0
        if self.runner.is_threaded:  # threads need not wait for the loop, nor for it to compile
            self._expect(self.choices(self.iteration, count + ahead))
            if self.is_cold:
                jax.block_until_ready(self._run_loop(0, choices))
            ahead = 0
            self.is_cold = False
        for index in range(len(self.prepared)):
            steps = np.flatnonzero(choices[:count] == index)
            if len(steps):
                spent[steps] = self._prepare(index, steps)

        outputs = self._run_loop(count, choices)
        if ahead:
            self._expect(self.choices(self.iteration + count, ahead))
        self.memories, path, reports = jax.device_get(outputs)
        path = path[:count]
        reports = reports[:count]
        self.runner.record(reports[..., loop.SIMULATIONS].sum(), reports[..., loop.FAILED].sum())
        if self.runner.remaining < 0:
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
        if self.continual is not None and (new := self.continual.update(self.runner.executed)):
            self.adopt(new)
        path = path[:, : self.count]
        reports = reports[:, : self.count]
        return Trajectory(
            path[..., : loop.LOG_PRIOR],
            path[..., loop.DISTANCE],
            moved[:, : self.count],
            (choices[:count, None] < len(self.prepared)) | (reports[..., loop.IS_GLOBAL] > 0),
            spent + reports[..., loop.SIMULATIONS],
        )

    def _expect(self, choices: np.ndarray) -> None:
        for index, source in enumerate(self.streams):
            source.expect(int(np.count_nonzero(choices == index) * self.costs[index]))

    def _run_loop(self, count: int, choices: np.ndarray) -> Any:
        proposals = tuple(
            loop.trimmed(source.proposal, self.width) if source.is_compiled else source.proposal
            for source in self.streams
        )
        return self.runner.call(
            self.model,
            loop.compiled_loop(self.runner.devices, self.width, self.runner.is_cheap),
            loop.Moves(self.model, proposals, self.stepped),
            np.int32(count),
            choices,
            self.inputs,
            self.rows,
            self.memories,
        )

    def _prepare(self, index: int, steps: np.ndarray) -> np.ndarray:
        """Write these steps' winners and thresholds, and return the simulations that each took."""
        kernel = self.prepared[index]
        source = self.streams[index]
        size = kernel.batch_size
        batches = len(steps) * self.count
        first = (source.produced - source.num_spare) // size
        candidates = source.take(batches * size)
        if self.continual is not None:
            self.continual.collect(candidates)
        weights = candidates.log_weights(self.model)
        pick = source.stream.child("pick").uniforms(first, batches)
        winner, log_total = pick_winner(weights.reshape(batches, size).T.copy(), pick)
        winner += np.arange(0, batches * size, size)

        vector, *others = (column.take(winner, axis=0) for column in (*candidates.point, weights))
        winners = np.stack([*vector.T, *others], axis=1)
        thresholds = log_total
        if not self.is_persistent:
            accept = source.stream.child("accept").uniforms(first, batches)
            thresholds = kernel.log_threshold(winners[:, loop.LOG_WEIGHT], log_total, accept)
        self.inputs.winners[steps, : self.count] = winners.reshape(len(steps), self.count, -1)
        self.inputs.thresholds[steps, : self.count] = thresholds.reshape(len(steps), self.count)
        if candidates.executed.all():
            return np.array(size)
        return candidates.executed.reshape(len(steps), self.count, size).sum(axis=2)

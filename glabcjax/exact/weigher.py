"""Weighing parameter sets in flat blocks, and counting each particle as a simulation."""

import math

import numpy as np
from tqdm.auto import tqdm

from glabcjax.basics.modes import is_on_cpu
from glabcjax.basics.streams import Stream
from glabcjax.chains.runner import SimulationRunner
from glabcjax.model.candidates import Candidates
from glabcjax.model.model import Model
from glabcjax.runtime.deadline import Deadline

ON_A_CPU = 2**13  # particles of one block, which then stay in the cache
ON_AN_ACCELERATOR = 2**21
BLOCKS_A_STEP = 16  # between two looks at the clock


class Unaffordable(Exception):
    """No exact answer can be had. Its text says why, and follows the word "since"."""


class Weigher:
    """The one way in which an exact run simulates. `model` is weighed by `num_particles`."""

    def __init__(
        self, model: Model, stream: Stream, limit: int | None, deadline: Deadline, bar: tqdm
    ) -> None:
        assert model.weight is not None
        self.weight = model.weight
        self.model = model
        self.stream = stream
        self.limit = math.inf if limit is None else limit
        self.deadline = deadline
        self.bar = bar
        self.executed = 0
        self.failed = 0
        self.calls = 0

    def use(self, num_particles: int, rows: int) -> None:
        """Weigh with this many particles from now on, about `rows` parameter sets at a time."""
        self.model = self.model.weighed_by(num_particles)
        lanes = ON_A_CPU if is_on_cpu() else ON_AN_ACCELERATOR
        most = min(max(lanes // num_particles, 1), self.model.simulation_batch)
        share = rows // 4 if is_on_cpu() else rows
        block = 2 ** int(math.log2(max(min(most, share), 1)))
        self.runner = SimulationRunner(self.model, rows, block=block)

    @property
    def num_particles(self) -> int:
        return self.model.num_particles

    @property
    def affordable(self) -> float:
        """The parameter sets that the budget still covers."""
        return (self.limit - self.executed) / self.num_particles

    def weigh(self, vectors: np.ndarray) -> Candidates:
        """Each row's distance is -log w, of a fresh estimate w."""
        if self.runner.charge(len(vectors)) > self.affordable:
            raise Unaffordable("max_simulations could not pay for an exact answer")
        pieces = []
        step = BLOCKS_A_STEP * self.runner.block
        for start in range(0, len(vectors), step):
            if not self.deadline.check():
                raise Unaffordable("max_seconds could not pay for an exact answer")
            pieces.append(self._weigh(vectors[start : start + step]))
        return Candidates.join(pieces)

    def _weigh(self, vectors: np.ndarray) -> Candidates:
        runner = self.runner
        runner.executed = runner.failed = 0
        rows = runner.at(self.model, vectors, self.stream.child(self.calls))
        self.calls += 1
        self.executed += runner.executed * self.num_particles
        self.failed += runner.failed * self.num_particles
        self.bar.update(runner.executed * self.num_particles)
        return rows

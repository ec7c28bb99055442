"""Weighing parameter sets in flat blocks, and counting each particle as a simulation."""

import math
from collections.abc import Callable

import numpy as np
from tqdm.auto import tqdm

from glabcjax.basics.modes import is_on_cpu
from glabcjax.basics.streams import Stream
from glabcjax.chains.runner import SimulationRunner
from glabcjax.exact.store import CallStore
from glabcjax.model.candidates import Candidates
from glabcjax.model.host_noise import count_looks
from glabcjax.model.model import Model
from glabcjax.model.weights.base import Weight
from glabcjax.runtime.deadline import Deadline

ON_A_CPU = 2**13  # particles of one block, which then stay in the cache
ON_AN_ACCELERATOR = 2**21
STEP_NANOSECONDS = 4e9  # of work between two looks at the clock
STEPS = (16, 2**14)  # the fewest and the most parameter sets in that
FIRST_STEPS = (4, 8, 16, 32, 64)  # at which a host's first batch is cut, since it may be slow
FIRST_SHARE = 0.3  # of a time limit, within which that batch must end
TOO_FEW = "max_simulations could not pay for an exact answer"
BLOCKS_A_STEP = 8  # at least, so that threads have some to share
CHEAP_NANOSECONDS = 6e6  # of one weight
ROUNDING = 1e-4  # of the spread of some parameter sets, by which machines may differ over them


class Unaffordable(Exception):
    """No exact answer can be had. Its text says why, and follows the word "since"."""


class OutOfTime(Unaffordable):
    def __init__(self) -> None:
        super().__init__("max_seconds could not pay for an exact answer")


class Stalled(Exception):
    """This sampler will not reach an answer, though another may. Any text says why."""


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
        self.planned = self.limit  # which sizes follow, so that a raised limit extends a run
        self.first_particles = first_particles(model.weight, limit)
        self.runner = SimulationRunner(model.as_target(), 1, block=1, deadline=deadline)
        self.store = CallStore(model)
        self.executed = count_looks(model.engine)
        self.failed_trajectories = 0
        self.calls = 0
        self.last: Candidates | None = None  # that it weighed
        self.known: Callable[[np.ndarray], Candidates] | None = None  # reuses a host's outputs

    def use(self, num_particles: int, rows: int) -> None:
        """Weigh with this many particles from now on, about `rows` parameter sets at a time."""
        self.model = self.model.weighed_by(num_particles)
        lanes = ON_A_CPU if is_on_cpu() else ON_AN_ACCELERATOR
        most = min(max(lanes // num_particles, 1), self.model.simulation_batch)
        share = rows // 4 if is_on_cpu() else rows
        block = 2 ** int(math.log2(max(min(most, share), 1)))
        self.runner.use_block(self.model, block)
        in_time = STEP_NANOSECONDS / (num_particles * self.weight.nanoseconds() + 1)
        self.step = max(2 ** int(math.log2(np.clip(in_time, *STEPS))), BLOCKS_A_STEP * block)

    def announce(self, power: float) -> None:
        self.bar.set_description(f"power {power:.2g}" if power < 1 else "exact")

    @property
    def failed(self) -> int:
        """Only a weight of one simulation can fail."""
        return self.runner.failed + self.failed_trajectories

    @property
    def num_particles(self) -> int:
        return self.model.num_particles

    @property
    def affordable(self) -> float:
        """The parameter sets that the budget still covers."""
        return (self.limit - self.executed) / self.num_particles

    def weigh(self, vectors: np.ndarray) -> Candidates:
        """Each row's distance is -log w, of a fresh estimate w."""
        if self.known and self.num_particles == 1:
            return self.known(vectors)
        return self.simulate(vectors)

    def simulate(self, vectors: np.ndarray) -> Candidates:
        if self.runner.charge(len(vectors)) > self.affordable:
            raise Unaffordable(TOO_FEW)
        self.calls += 1
        stream = self.stream.child(self.calls).child(self.num_particles)
        is_first = self.calls == 1 and self.model.engine.skips
        cuts = {*range(0, len(vectors), self.step), *(FIRST_STEPS if is_first else ())}
        starts = sorted(at for at in cuts if at < len(vectors))
        pieces = []
        for at, part in zip(starts, np.split(vectors, starts[1:])):
            if is_first and self.deadline.left < (1 - FIRST_SHARE) * self.deadline.seconds:
                raise OutOfTime
            pieces.append(self._weigh(part, stream.child(at)))
        self.last = Candidates.join(pieces)
        return self.last

    def _weigh(self, vectors: np.ndarray, stream: Stream) -> Candidates:
        """A checkpoint's rows serve only if they are these, but for rounding."""
        if not self.deadline.check():
            raise OutOfTime
        runner = self.runner
        rows = runner.at(self.model, vectors, stream)
        while runner.journal and not are_alike(rows.vector, vectors):
            stream = stream.child("again")
            rows = runner.at(self.model, vectors, stream)
        count = rows.executed.sum() if self.model.engine.skips else runner.charge(len(vectors))
        self.executed += int(count) * self.num_particles
        self.bar.update(int(count) * self.num_particles)
        self.store.add(rows)
        return rows


def first_particles(weight: Weight, limit: int | None) -> int:
    """With no budget, a cheap filter begins with many: that costs less than compiling again."""
    if limit is not None or weight.fewest_particles == 1:
        return weight.fewest_particles
    cheap = min(CHEAP_NANOSECONDS / weight.nanoseconds(), weight.usual_particles)
    return max(2 ** int(math.log2(max(cheap, 1))), weight.fewest_particles)


def are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape:
        return False
    second = second.astype(first.dtype)
    spread = np.ptp(np.nan_to_num(second), axis=0)
    return np.allclose(first, second, rtol=1e-6, atol=ROUNDING * spread, equal_nan=True)

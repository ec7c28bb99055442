"""The trials that have been paid for. Each is handed on for saving as it ends."""

import functools

import numpy as np
from tqdm.auto import tqdm

from glabcjax.basics.streams import Stream
from glabcjax.chains.calls import TRIALS
from glabcjax.chains.outputs import STORED, Simulations
from glabcjax.learning.sampling.design import Design
from glabcjax.learning.sampling.potential import fed_to
from glabcjax.learning.store import SimulationsJournal, Store
from glabcjax.model.decoding import draw_prior
from glabcjax.model.model import Model
from glabcjax.runtime.deadline import Deadline
from glabcjax.simulators.host import Failures, failures_of

BLOCK = 4096  # trials between two looks at a JAX simulator's clock, or else one data set
FED_AT_ONCE = 2**20  # vectors × groups or parameters, which limits a block's distinct vectors
FEWEST_TRIALS = 500  # that are simulated however late it is


class _OutOfTime(Exception):
    """Stops a host simulator's block, once what has ended is kept."""


def as_simulations(
    inputs: np.ndarray, rows: np.ndarray, stage: int, numbers: np.ndarray
) -> Simulations:
    """A trial's vector is its parameters and covariates. Only that and its outputs have meaning."""
    blank = np.zeros(len(rows), np.float32)
    stages = np.full(len(rows), stage, np.int16)
    return Simulations(inputs, blank, inputs[:, :0], rows, blank, stages, numbers)


class TrialStore(Store):
    most_controls = 4096

    def __init__(
        self,
        model: Model,
        stream: Stream,
        budget: int,
        journal: SimulationsJournal | None,
        stored: Simulations | None,
        progress: bool,
    ) -> None:
        """`budget` is in data sets."""
        assert model.trials is not None
        self.trials = model.trials
        self.space = model.space
        self.stream = stream
        self.limit = budget * self.trials.count
        self.block = max(BLOCK // self.trials.count, 1) * self.trials.count
        layout = self.trials.layout
        none = np.zeros((0, layout.inputs.size)), np.zeros((0, layout.outputs.size))
        first = as_simulations(*none, 0, np.zeros(0, int)) if stored is None else stored
        super().__init__(model, journal, first, TRIALS)
        self._pieces += [rows for rows, _ in journal.simulations(model)] if journal else []
        self.executed = int(np.sum(self.simulations.stage != STORED))
        self.bar = tqdm(
            total=self.limit,
            initial=self.executed,
            unit="trial",
            unit_scale=True,
            disable=not progress,
            postfix=f"{budget:,} data sets of {self.trials.count:,}",
        )
        if self.trials.simulator.on_host:
            vars(failures_of(self.trials.simulator.simulator)).update(vars(Failures()))  # type: ignore[attr-defined]

    @property
    def num_data_sets(self) -> int:
        return -(-self.executed // self.trials.count)

    @property
    def remaining(self) -> int:
        return self.limit - self.executed

    def inputs_of(self, rows: Simulations) -> np.ndarray:
        return rows.vector

    def repeat(self, rows: Simulations, stage: int, clock: Deadline) -> None:
        numbers = np.setdiff1d(np.arange(rows.size), self.numbers(stage))
        keys = self.stream.child(stage).child("seeds").keys(0, rows.size)
        if len(numbers):
            self._run(keys[numbers], rows.vector[numbers], stage, numbers, clock)

    def simulate(self, design: Design | None, stage: int, size: int, clock: Deadline) -> None:
        """Those of a round's first `size` trials that are missing, as far as time allows."""
        missing = np.setdiff1d(np.arange(size), self.numbers(stage))[: self.limit - self.executed]
        stream = self.stream.child(stage)
        for numbers in np.split(missing, np.flatnonzero(np.diff(missing // self.block)) + 1):
            if not len(numbers):
                return
            block = int(numbers[0] // self.block)
            inputs = self._inputs(stream.child(block).generator(), design)[numbers % self.block]
            keys = stream.child("seeds").keys(block * self.block, self.block)[numbers % self.block]
            if not self._run(keys, inputs, stage, numbers, clock):
                return

    def _run(
        self, keys: np.ndarray, inputs: np.ndarray, stage: int, numbers: np.ndarray, clock: Deadline
    ) -> bool:
        """Whether there is time for more."""
        on_done = functools.partial(self._keep, keys, inputs, stage, numbers, clock)
        try:
            self.trials.simulator(keys, inputs, on_done)
        except _OutOfTime:
            return False
        return True

    def _inputs(self, rng: np.random.Generator, design: Design | None) -> np.ndarray:
        """Of a block. Each trial has a vector of its own, unless the model is large."""
        trials = self.trials
        count = min(FED_AT_ONCE // max(trials.groups.max() + 1, self.space.size), self.block)
        count = max(count // (1 if trials.site is None else 16), 1)
        if design is None:
            vectors = draw_prior(self.space, rng, count)
        else:
            vectors = design.draw(rng, self.space, count)
        index = rng.permutation(self.block) % trials.count
        params = fed_to(trials.feed, vectors)[np.arange(self.block) % count, trials.groups[index]]
        return np.hstack([params, trials.covariates[index]])

    def _keep(
        self,
        keys: np.ndarray,
        inputs: np.ndarray,
        stage: int,
        numbers: np.ndarray,
        clock: Deadline,
        index: np.ndarray,
        outputs: np.ndarray,
    ) -> None:
        outputs = np.where(np.isfinite(outputs), outputs, np.nan).astype(float)
        rows = as_simulations(inputs[index], outputs, stage, numbers[index])
        self._pieces.append(rows)
        self.executed += rows.size
        self.bar.update(rows.size)
        picked = self.witness.pick(rows.size)
        self.witness.add(TRIALS, rows.vector[picked], outputs[picked], keys[index[picked]])
        if self.journal:
            self.journal.add(rows, outputs[:, :0])
        if not clock.check() and self.executed >= FEWEST_TRIALS:
            raise _OutOfTime

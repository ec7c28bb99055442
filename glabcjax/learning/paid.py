"""The simulations that the rounds have paid for. Each is handed on for saving as it ends."""

import functools
import time
from typing import Protocol

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import Simulations, simulate_outputs
from glabcjax.chains.runner import SimulationRunner
from glabcjax.chains.stored import KeptOutputs
from glabcjax.learning.measurement import TWINS
from glabcjax.learning.settings import SETTINGS
from glabcjax.model.decoding import BatchDecoder, Parameters
from glabcjax.model.model import Model
from glabcjax.runtime.deadline import Deadline
from glabcjax.simulators import lengths

# Between two looks at the clock.
BLOCKS_A_BATCH = 16
BATCH_SECONDS = 2.0
SAME_LENGTHS = 32  # calls that all give one wrong length, after which a run is stopped

Piece = tuple[Simulations, np.ndarray]  # rows, and their flat raw outputs if those are kept


class SimulationsJournal(Protocol):
    def simulations(self, model: Model) -> list[Piece]: ...

    def add(self, rows: Simulations, raw: np.ndarray) -> None: ...


class PaidSimulations:
    def __init__(
        self,
        runner: SimulationRunner,
        model: Model,
        seeds: Stream,
        journal: SimulationsJournal | None,
        kept: KeptOutputs | None,
        stored: Piece | None,
        any_length: bool,
    ) -> None:
        """`any_length` lets data sets differ in length, if the first round's do."""
        self.any_length = any_length
        self.runner = runner
        self.model = model
        self.seeds = seeds
        self.journal = journal
        self.kept = kept
        self.decoder = BatchDecoder(model.space)
        self.granule = 1 if model.engine.skips else runner.block  # of a round's size
        self._pieces = [Simulations.none(model)]
        if stored is not None:
            self._add(*stored)
        for rows, raw in journal.simulations(model) if journal else ():
            self._add(rows, raw)
            runner.record(rows.size, (~rows.succeeded).sum())

    @property
    def simulations(self) -> Simulations:
        """All of them, in an order that does not depend on when each ended."""
        if len(self._pieces) > 1:
            rows = Simulations.join(self._pieces)
            self._pieces = [rows.rows(rows.order)]
        return self._pieces[0]

    @property
    def width(self) -> int:
        return max(piece.outputs.shape[1] for piece in self._pieces)

    @property
    def vary_in_length(self) -> bool:
        return self.width > self.model.comparison.scale.size

    def of_stage(self, stage: int) -> Simulations:
        return self.simulations.rows(self.simulations.stage == stage)

    def count(self, stage: int) -> int:
        return sum(int((piece.stage == stage).sum()) for piece in self._pieces)

    def simulate(
        self, parameters: Parameters, ratios: np.ndarray, stage: int, clock: Deadline
    ) -> None:
        """Those rows of a stage that are yet to be simulated, as far as time allows."""
        done = np.concatenate([piece.number[piece.stage == stage] for piece in self._pieces])
        missing = np.setdiff1d(np.arange(len(ratios)), done)[: max(len(ratios) - len(done), 0)]
        missing = missing[: len(missing) - len(missing) % self.granule]
        keys = self.seeds.child(stage).keys(0, len(ratios))
        keep_raw = self.kept is not None and self.kept.keeps_raw

        def on_done(
            numbers: np.ndarray, index: np.ndarray, outputs: np.ndarray, raw: np.ndarray
        ) -> None:
            own = numbers[index]
            stages = np.full(len(own), stage, np.int16)
            rows = Simulations(*parameters.rows(own), outputs, ratios[own], stages, own)
            self.runner.record(rows.size, (~rows.succeeded).sum())
            self._add(rows, raw)
            if self.journal:
                self.journal.add(rows, raw)
            before = self.runner.executed - rows.size
            if stage == 0 and before < SAME_LENGTHS <= self.runner.executed:
                self.require_variety()
            clock.check()  # ends the run after SIGTERM

        most = BLOCKS_A_BATCH * self.runner.block
        if self.model.engine.skips:
            most = self.model.simulation_batch
        step = min(most, self.granule * TWINS) if clock.is_set else most
        while len(missing):
            began = time.monotonic()
            numbers, missing = np.split(missing, [step])
            simulate_outputs(
                self.runner,
                self.model,
                self.decoder,
                parameters.vector[numbers],
                keys[numbers],
                keep_raw,
                functools.partial(on_done, numbers),
                self.vary_in_length or (self.any_length and stage == 0),
            )
            if not clock.check() and self.runner.executed >= 2 * SETTINGS.least_successes:
                return
            if clock.is_set:
                speed = step / (time.monotonic() - began)
                granules = min(clock.left, BATCH_SECONDS) * speed / self.granule
                step = min(most, self.granule * int(np.clip(granules, TWINS // 2, 8 * step)))

    def require_variety(self) -> None:
        if self.vary_in_length:
            rows = self.simulations
            lengths.require_variety(rows.outputs[rows.succeeded], self.model.observed)

    def _add(self, rows: Simulations, raw: np.ndarray) -> None:
        self._pieces.append(rows)
        if self.kept is not None:
            self.kept.add(rows, raw)

"""The simulations that the rounds have paid for. Each is handed on for saving as it ends."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.calls import SUMMARIES, flat_sites
from glabcjax.chains.outputs import Simulations, as_outputs, simulate_blocks
from glabcjax.chains.runner import SimulationRunner
from glabcjax.chains.stored import KeptOutputs
from glabcjax.learning.measurement import TWINS
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.store import Piece, SimulationsJournal, Store
from glabcjax.model.decoding import BatchDecoder, Parameters
from glabcjax.model.model import Model
from glabcjax.runtime.deadline import Deadline
from glabcjax.runtime.devices import in_own_thread
from glabcjax.simulators import lengths
from glabcjax.simulators.dispatch.dispatch import Dispatch
from glabcjax.simulators.dispatch.orders import Order

# Between two looks at the clock, for a JAX simulator.
BLOCKS_A_BATCH = 16
BATCH_SECONDS = 2.0
SAME_LENGTHS = 32  # calls that all give one wrong length, after which a run is stopped

T = TypeVar("T")


class _Placed(NamedTuple):
    planned: Simulations  # of one stage, with no outputs yet
    order: Order

    @property
    def owed(self) -> Simulations:
        return self.planned.rows(self.order.is_owed)


class SimulationStore(Store):
    """A host simulator's round can end with a lag: its last rows run while the others are fitted.

    Which rows a fit sees never depends on which calls were quick.
    """

    most_controls = 1024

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
        """`any_length` lets data sets differ in length, if the first two rounds' do."""
        super().__init__(model, journal, Simulations.none(model), SUMMARIES)
        self.any_length = any_length
        self.runner = runner
        self.seeds = seeds
        self.kept = kept
        self.decoder = BatchDecoder(model.space)
        self.granule = 1 if model.engine.skips else runner.block  # of a round's size
        self.was_cut = False  # the latest round, by the clock
        self._placed: list[_Placed] = []
        self._seen: Simulations | None = None  # all that a fit may use, while others are running
        if stored is not None:
            self._add(*stored)
        for rows, raw in journal.simulations(model) if journal else ():
            self._add(rows, raw)
            runner.record(rows.size, (~rows.succeeded).sum())

    @property
    def simulations(self) -> Simulations:
        return self._all if self._seen is None else self._seen

    @property
    def width(self) -> int:
        pieces = self._pieces if self._seen is None else [self._seen]
        return max(piece.outputs.shape[1] for piece in pieces)

    @property
    def vary_in_length(self) -> bool:
        return self.width > self.model.comparison.scale.size

    def of_stage(self, stage: int) -> Simulations:
        return self.simulations.rows(self.simulations.stage == stage)

    @property
    def owed(self) -> Simulations | None:
        """Rows of the latest round that have been ordered, and have not ended."""
        return self._placed[-1].owed if self._placed else None

    @property
    def spent(self) -> int:
        """Simulations that have ended or are owed."""
        return self.runner.executed + sum(int(own.order.is_owed.sum()) for own in self._placed)

    @property
    def remaining(self) -> int:
        return int(self.runner.remaining)

    def inputs_of(self, rows: Simulations) -> np.ndarray:
        return flat_sites(self.model.space, self.decoder(rows.vector))

    def repeat(self, rows: Simulations, stage: int, clock: Deadline) -> None:
        self.simulate(rows.parameters, rows.log_ratio, stage, clock)
        self.was_cut = False

    @contextlib.contextmanager
    def working(self) -> Iterator[Dispatch | None]:
        """Only within this can a round end with a lag."""
        simulator = self.runner.simulator
        with contextlib.nullcontext() if simulator is None else simulator.working() as dispatch:
            yield dispatch

    def simulate(
        self, parameters: Parameters, ratios: np.ndarray, stage: int, clock: Deadline, lag: int = 0
    ) -> None:
        """Those rows of a stage that are yet to be simulated, as far as time allows."""
        count = len(ratios)
        stages = np.full(count, stage, np.int16)
        rows = Simulations(*parameters, np.zeros((count, 0)), ratios, stages, np.arange(count))
        missing = self._missing(rows).rows(slice(max(count - self.count(stage), 0)))
        with self.working() as dispatch:
            if dispatch is None:
                self._simulate_blocks(missing, clock)
                return
            placed = self._place(missing, clock)
            self._seen = None
            is_seen = self._wait(dispatch, placed, count - lag, clock, bool(lag))
            if not lag:
                self.settle()
                return
            rows = self._all
            is_hidden = np.isin(rows.number, missing.number[~is_seen])
            is_hidden |= rows.number >= count - lag
            rows = rows.rows(~(is_hidden & (rows.stage == stage)))
            outputs = lengths.trimmed(rows.outputs, self.model.comparison.target)
            self._seen = rows._replace(outputs=outputs)

    def resume(self, owed: Simulations, budget: int, clock: Deadline) -> None:
        """Order again what was lagging when the run was saved."""
        if self.runner.simulator is not None:
            self._place(self._missing(owed).rows(slice(max(budget - self.spent, 0))), clock)

    def meanwhile(self, work: Callable[[], T]) -> T:
        """Do this work while any workers go on with the lag."""
        with self.working() as dispatch:
            if dispatch is None or dispatch.executor is None:
                outcome = work()
            else:
                future = in_own_thread(work)
                dispatch.wait(future.done)
                outcome = future.result()
        if self.was_cut and self._placed:
            self._placed[-1].order.withdraw()
        return outcome

    def settle(self) -> None:
        """Wait for all that is owed, and let the next fit see it."""
        if self.was_cut and self._placed:
            self._placed[-1].order.withdraw()
        with self.working() as dispatch:
            if dispatch is not None:
                dispatch.wait(lambda: all(own.order.is_done for own in self._placed))
        self._placed = []
        self._seen = None

    def _missing(self, planned: Simulations) -> Simulations:
        if not planned.size:
            return planned
        return planned.rows(~np.isin(planned.number, self.numbers(planned.stage[0])))

    def _keys(self, planned: Simulations) -> np.ndarray:
        if not planned.size:
            return np.zeros((0, 2), np.uint32)
        stream = self.seeds.child(int(planned.stage[0]))
        return stream.keys(0, int(planned.number.max()) + 1)[planned.number]

    def _place(self, planned: Simulations, clock: Deadline) -> _Placed:
        # A first round's lag may show, only after the second has begun, that lengths vary.
        is_early = np.isin(planned.stage, (0, 1) if self.count(0) else 0).all()
        order = self.model.engine.order(
            self._keys(planned),
            self.decoder(planned.vector),
            self.model,
            self._keeps_raw,
            functools.partial(self._take_in, planned, clock),
            self.vary_in_length or (self.any_length and bool(is_early)),
        )
        self._placed = [own for own in self._placed if not own.order.is_done]
        self._placed.append(_Placed(planned, order))
        return self._placed[-1]

    def _wait(
        self, dispatch: Dispatch, placed: _Placed, stop: int, clock: Deadline, lags: bool
    ) -> np.ndarray:
        """For earlier rounds, and the rows before `stop` that begin in time. It gives those."""
        order = placed.order
        is_wanted = placed.planned.number < stop
        last_ticket = np.inf

        def is_late() -> bool:
            ending = 0 if lags else dispatch.call_seconds
            return (not clock.check() or clock.left < ending) and self._has_enough

        def have_ended() -> bool:
            is_awaited = order.is_owed & is_wanted & (order.ticket <= last_ticket)
            return not is_awaited.any() and all(own.order.is_done for own in self._placed[:-1])

        dispatch.wait(lambda: have_ended() or is_late())
        self.was_cut = bool((is_wanted & (order.ticket == np.inf)).any())
        if self.was_cut:
            last_ticket = dispatch.tickets
        if lags:
            dispatch.wait(have_ended)
        return is_wanted & (order.ticket <= last_ticket)

    def _simulate_blocks(self, missing: Simulations, clock: Deadline) -> None:
        missing = missing.rows(slice(missing.size - missing.size % self.granule))
        keys = self._keys(missing)
        most = BLOCKS_A_BATCH * self.runner.block
        step = min(most, self.granule * TWINS) if clock.is_set else most
        start = 0
        while start < missing.size:
            began = time.monotonic()
            own = slice(start, start + step)
            rows = missing.rows(own)
            for block in simulate_blocks(
                self.runner, self.model, rows.vector, keys[own], self._keeps_raw
            ):
                self._take_in(rows, clock, *block)
            start += step
            if not clock.check() and self._has_enough:
                break
            if clock.is_set:
                speed = step / (time.monotonic() - began)
                granules = min(clock.left, BATCH_SECONDS) * speed / self.granule
                step = min(most, self.granule * int(np.clip(granules, TWINS // 2, 8 * step)))
        self.was_cut = start < missing.size

    @property
    def _keeps_raw(self) -> bool:
        return self.kept is not None and self.kept.keeps_raw

    @property
    def _has_enough(self) -> bool:
        """For a fit, so that the clock may end a round."""
        return self.runner.executed >= 2 * SETTINGS.least_successes

    def _take_in(
        self,
        planned: Simulations,
        clock: Deadline,
        index: np.ndarray,
        summaries: np.ndarray,
        raw: np.ndarray,
    ) -> None:
        rows = planned.rows(index)._replace(outputs=as_outputs(self.model, summaries))
        self.runner.record(rows.size, (~rows.succeeded).sum())
        self._add(rows, raw)
        if len(picked := self.witness.pick(rows.size)):
            own = rows.rows(picked)
            self.witness.add(SUMMARIES, own.vector, own.outputs, self._keys(own), are_vectors=True)
        if self.journal:
            self.journal.add(rows, raw)
        before = self.runner.executed - rows.size
        if rows.stage[0] == 0 and before < SAME_LENGTHS <= self.runner.executed:
            self.require_variety()
        clock.check()  # ends the run after SIGTERM

    def require_variety(self) -> None:
        if self.vary_in_length:
            rows = self.simulations
            lengths.require_variety(rows.outputs[rows.succeeded], self.model.observed)

    def _add(self, rows: Simulations, raw: np.ndarray) -> None:
        self._pieces.append(rows)
        if self.kept is not None:
            self.kept.add(rows, raw)

"""Sequential learning: simulate near the current posterior, fit again, and move closer."""

import functools
import time

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import Simulations
from glabcjax.chains.runner import SimulationRunner
from glabcjax.chains.stored import KeptOutputs
from glabcjax.learning.estimators.row_density import RowDensity
from glabcjax.learning.estimators.summary_density import SummaryDensity
from glabcjax.learning.learner import FitResult
from glabcjax.learning.measurement import TWINS, MeasurementError, error_if_noise_free
from glabcjax.learning.rounds.controls import require_one_simulator
from glabcjax.learning.rounds.fitter import RoundFitter
from glabcjax.learning.rounds.schedule import (
    COMPILE_SECONDS,
    LAST_FITS,
    can_go_on,
    count_emulator_rounds,
    count_rounds,
    emulator_share,
    least_fit_seconds,
    round_lag,
    round_share,
    rounds_in_time,
    rows_in_time,
)
from glabcjax.learning.rounds.state import RoundsJournal, RoundState
from glabcjax.learning.rounds.store import SimulationStore
from glabcjax.learning.sampling import placement
from glabcjax.learning.sampling.precompilation import precompile_moves
from glabcjax.learning.settings import SETTINGS
from glabcjax.model.model import Model
from glabcjax.proposals import batched
from glabcjax.runtime.deadline import Deadline
from glabcjax.runtime.devices import has_spare_cores, in_own_thread
from glabcjax.simulators.categories import require_simulated_values
from glabcjax.simulators.narrowing import require_no_underflow

LOOK = 256  # simulations that show whether the outputs' variation is rounded away
SIMULATING = 0.95  # a share of the spare time, which leaves some for what follows


class Rounds:
    """The steps of a round."""

    def __init__(
        self,
        runner: SimulationRunner,
        model: Model,
        stream: Stream,
        journal: RoundsJournal | None,
        deadline: Deadline,
        kept: KeptOutputs | None = None,
        stored: tuple[Simulations, np.ndarray] | None = None,
        any_length: bool = False,
        is_robust: bool = False,
        may_emulate: bool = False,
        fits_data: bool = True,
    ) -> None:
        """Unless it `fits_data`, those give only the shapes."""
        self.fits_data = fits_data
        self.is_robust = is_robust
        self.runner = runner
        self.model = model
        self.stream = stream
        self.journal = journal
        self.deadline = deadline.inner()
        seeds = stream.child("seeds")
        self.store = SimulationStore(runner, model, seeds, journal, kept, stored, any_length)
        require_one_simulator(self.store, stream.child("controls"), self.deadline)
        self.fitter = RoundFitter(self.store, stream, self.deadline, may_emulate)
        self._has_fitted = False
        self._left = runner.remaining  # when the latest fit began

    def first_state(self, budget: int) -> RoundState:
        error = MeasurementError.of(self.model) if self.model.epsilon else None
        return RoundState(rounds_left=self._count_rounds(budget), error=error)

    def _count_rounds(self, budget: int) -> int:
        return count_emulator_rounds(budget) if self.fitter.is_emulated else count_rounds(budget)

    def run(self, state: RoundState, budget: int) -> RoundState:
        """All rounds, up to the last one's simulations. Its fit is left to the caller."""
        if has_spare_cores(self.runner.devices):
            in_own_thread(
                functools.partial(precompile_moves, self.model.space, self.fitter.sampling)
            )
        with self.store.working():
            if state.owed is not None:
                self.store.resume(state.owed, budget, self.deadline)
            try:
                state = self._run(state._replace(owed=None), budget)
            except BaseException:
                self.deadline.signalled = True  # which ends a fit in another thread
                raise
            self.store.settle()
        return self._at_width(state)

    def _at_width(self, state: RoundState) -> RoundState:
        """Without what was fitted before the rows had columns for their lengths."""
        if state.summaries is None or len(state.summaries.transform.reference) == self.store.width:
            return state
        self.fitter.sampled = None
        return state._replace(summaries=None, surprise=None)

    def _run(self, state: RoundState, budget: int) -> RoundState:
        store = self.store
        while True:
            self.runner.announce(f"round {state.stage + 1}")
            left, size, clock = self._plan(state, budget)
            lag = round_lag(size, budget) if left > 1 else 0
            state = self.simulate(state._replace(rounds_left=left), size, clock, lag)
            state = self._at_width(state)
            if store.was_cut:
                expected = self.runner.executed + (left - 1) * store.count(state.stage)
                self.fitter.expected = min(expected, self.runner.limit)
                state = state._replace(rounds_left=min(left, self._count_rounds(expected)))
            if state.rounds_left == 1:
                return state

            began = time.monotonic()
            self._left = self.runner.limit - (
                self.runner.executed if store.was_cut else store.spent
            )
            state = store.meanwhile(functools.partial(self.refit, state))
            seconds = time.monotonic() - began
            if not self._has_fitted:
                seconds = min(seconds, max(self.fitter.fit_seconds, seconds - COMPILE_SECONDS))
            self.fitter.fit_seconds = seconds
            self._has_fitted = state.summaries is not None
            if self.journal:
                self.journal.save(state._replace(owed=store.owed))

    def _plan(self, state: RoundState, budget: int) -> tuple[int, int, Deadline]:
        """The rounds that there is time for, and the size and the clock of this one."""
        store = self.store
        seconds = self.deadline.left
        fit_seconds = self.fitter.fit_seconds
        untimed = 0.0 if self._has_fitted else least_fit_seconds(self.model.space.size, store.width)
        spare = seconds - max(untimed, *map(self.fitter.seconds_for, self.fitter.kinds))
        left = rounds_in_time(state.rounds_left, spare, fit_seconds)
        share_of = emulator_share if self.fitter.is_emulated else round_share
        share = share_of(state.stage, left, budget)
        done = store.count(state.stage)
        # However cheap simulations are, the fits and the checks must read them.
        most = rows_in_time(seconds / 2, self.model.space.size, store.width)
        size = min(share * (budget - store.spent + done), done + most)
        reserve = (left - 1 + LAST_FITS) * fit_seconds + min(untimed, seconds / 2)
        return left, int(size), self.deadline.share(max(share, 1 / left) * SIMULATING, reserve)

    def refit(self, state: RoundState) -> RoundState:
        """The state for the next round."""
        precompilation = self.fitter.precompilation(state)
        learned = self.fitter.fit(state, is_last=False)
        if precompilation is not None:
            self.fitter.sampled = precompilation.result()
        if learned is not None and self.is_robust:
            state = self.fitter.cleaned(learned, state)
        following = state._replace(stage=state.stage + 1, rounds_left=state.rounds_left - 1)
        space = self.model.space
        rng = self.stream.child("mixtures").child(state.stage).generator()
        if learned is None:
            rows = self.fitter.comparable(self.store.simulations, state)
            proposal = placement.searching(rng, space, rows.vector[rows.succeeded])
            return following._replace(proposal=proposal)

        chains = self.fitter.sampling.chains
        posterior = functools.cache(lambda: self.fitter.answer(learned, state, chains)[1])
        tempered = functools.partial(self.fitter.draw, learned, state, chains)
        proposal, change = placement.following(
            rng,
            space,
            state.proposal,
            learned.fit,
            len(self.fitter.observation.values),
            tempered,
            posterior,
        )
        rounds_left = following.rounds_left
        resting = _hopeless(learned)
        if _rests_on_rows(learned):  # while they are independent, no summary can add to them
            resting += tuple(name for name in state.resting if name == SummaryDensity.name)
        if change < SETTINGS.settled:
            if learned.fit.is_density:  # what lost to that in this region would lose again
                resting += state.resting
            if rounds_left > 2 and not self.fitter.is_emulated:
                rounds_left -= 1
        elif change > SETTINGS.moving and can_go_on(state.stage, state.rounds_left, self._left):
            rounds_left += 1
        warm_starts = {name: own.warm_start() for name, own in learned.fit.estimators.items()}
        return following._replace(
            rounds_left=rounds_left,
            proposal=proposal,
            warm_starts=state.warm_starts | warm_starts,
            resting=resting,
            summaries=learned.summaries,
            draws=self.fitter.settled_draws(learned, state) if rounds_left == 1 else None,
        )

    def simulate(self, state: RoundState, size: int, clock: Deadline, lag: int = 0) -> RoundState:
        size -= size % self.store.granule
        if size <= 0:
            self.store.settle()
            return state
        rng = self.stream.child("proposals").child(state.stage).generator()
        parameters, ratios = batched.draw(rng, self.model.space, state.proposal, size)
        has_twins = state.stage == 0 and size >= 4 * TWINS and state.error is None
        if has_twins:
            index = np.r_[:TWINS, :TWINS, 2 * TWINS : size]
            parameters = parameters.rows(index)
            ratios = ratios[index]
        self.store.simulate(parameters, ratios, state.stage, clock, lag)
        outputs = self.store.of_stage(state.stage).outputs
        self.model.require_resolved(outputs[-LOOK:], state.stage == 0)
        if state.stage == 0:
            self.store.require_variety()
            self._require_no_underflow(outputs[-LOOK:])
            self._require_categories(outputs)
        return state._replace(error=error_if_noise_free(outputs)) if has_twins else state

    def _require_categories(self, outputs: np.ndarray) -> None:
        """The data must write them as the simulator does, which only raw outputs can show."""
        if not self.fits_data or self.model.engine.coding.kinds:
            return
        if self.model.comparison.summary is None:
            require_simulated_values(self.model.observed, outputs)
        elif self.store.kept is not None:
            require_simulated_values(self.model.observed, self.store.kept.raw())

    def _require_no_underflow(self, outputs: np.ndarray) -> None:
        """Each output counts in its own unit, so none may be lost in narrowing."""
        reach = np.fmax.reduce(abs(outputs - self.fitter.observation.values), axis=0, initial=0)
        least = reach.min(initial=1, where=reach > 0)
        require_no_underflow(
            "An output's distance from the data", least, self.fitter.observation.dtype
        )


def _rests_on_rows(learned: FitResult) -> bool:
    return [name for name, own in learned.fit.exponents.items() if own] == [RowDensity.name]


def _hopeless(learned: FitResult) -> tuple[str, ...]:
    bar = max(learned.scores.values()) - SETTINGS.hopeless
    exponents = learned.fit.exponents
    return tuple(n for n, score in learned.scores.items() if score < bar and not exponents[n])

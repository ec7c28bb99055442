"""Sequential learning: simulate near the current posterior, fit again, and move closer."""

import functools
import time
from concurrent.futures import Future
from typing import NamedTuple, Protocol

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import STORED, Simulations
from glabcjax.chains.runner import SimulationRunner
from glabcjax.chains.stored import KeptOutputs
from glabcjax.learning.criticism.surprise import Surprise, find_surprise
from glabcjax.learning.estimators import ESTIMATORS
from glabcjax.learning.estimators.base import WarmStart
from glabcjax.learning.estimators.row_density import RowDensity
from glabcjax.learning.estimators.summary_density import SummaryDensity
from glabcjax.learning.fit import Fit
from glabcjax.learning.gate import gated
from glabcjax.learning.learner import Learned, learn
from glabcjax.learning.lesson import Effort, Observation
from glabcjax.learning.measurement import TWINS, MeasurementError, error_if_noise_free
from glabcjax.learning.networks.mixture_density import SHORT
from glabcjax.learning.paid import PaidSimulations, SimulationsJournal
from glabcjax.learning.region import Region
from glabcjax.learning.sampling import placement
from glabcjax.learning.sampling.moves import Sampling
from glabcjax.learning.sampling.rehearsal import rehearse, rehearse_moves
from glabcjax.learning.sampling.tempering import TemperedChains
from glabcjax.learning.scarce.learner import learn_from_few
from glabcjax.learning.schedule import (
    COMPILE_SECONDS,
    FIT_SECONDS,
    LAST_FITS,
    can_go_on,
    count_rounds,
    count_scarce_rounds,
    least_fit_seconds,
    round_lag,
    round_share,
    rounds_in_time,
    scarce_share,
)
from glabcjax.learning.settings import SETTINGS
from glabcjax.model.decoding import describe
from glabcjax.model.model import Model
from glabcjax.proposals import batched
from glabcjax.proposals.families import Defensive
from glabcjax.runtime.deadline import Deadline
from glabcjax.runtime.devices import has_spare_cores, in_own_thread
from glabcjax.simulators.narrowing import require_no_underflow
from glabcjax.storage.frozen.summaries import Summaries

LOOK = 256  # simulations that show whether the outputs' variation is rounded away
# Shares of the spare time, which leave some for what follows.
SIMULATING = 0.95
TRAINING = 0.7
MOST_CLEANINGS = 3
UNHURRIED = 5.0  # seconds that a sampler may take however late it is, compiling included


class RoundState(NamedTuple):
    """All that the next round needs, besides the simulations."""

    stage: int = 0
    rounds_left: int = 0  # this one included
    proposal: Defensive | None = None
    warm_starts: dict[str, WarmStart] = {}
    resting: tuple[str, ...] = ()  # estimators that sit this round out
    summaries: Summaries | None = None
    draws: np.ndarray | None = None  # from the last round's posterior, once the end is near
    error: MeasurementError | None = None
    surprise: Surprise | None = None  # in a robust run: of the data under the last fit
    left_out: np.ndarray | None = None  # and, for the answer, which outputs count as gaps
    owed: Simulations | None = None  # rows of the round before that were still to end


class RoundsJournal(SimulationsJournal, Protocol):
    """Keeps the rounds, so that a resumed run goes on from where it stood."""

    def state(self) -> RoundState | None: ...

    def save(self, state: RoundState | None = None) -> None: ...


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
    ) -> None:
        """With `may_emulate`, a run of few simulations is learnt by `learn_from_few`."""
        self.may_emulate = may_emulate
        self.expected = runner.limit  # new simulations, which a time limit may make fewer
        self.is_robust = is_robust
        self.runner = runner
        self.model = model
        self.stream = stream
        self.journal = journal
        self.deadline = deadline.inner()
        seeds = stream.child("seeds")
        self.paid = PaidSimulations(runner, model, seeds, journal, kept, stored, any_length)
        self.kinds = list(ESTIMATORS)
        self.fit_seconds = FIT_SECONDS
        self.sampling = Sampling.of(model.space.size, len(self.observation.values))
        self.was_hurried = False  # the latest sampler, by the time limit
        self._has_fitted = False
        self._left = runner.remaining  # when the latest fit began
        self._sampled: Fit | None = None  # the last, whose shapes have been compiled

    @property
    def observation(self) -> Observation:
        return Observation.of(self.model).widened(self.paid.width)

    @property
    def is_scarce(self) -> bool:
        count = max(self.expected, self.runner.executed) + self.paid.count(STORED)
        return self.may_emulate and count < SETTINGS.scarce.budget

    def first_state(self, budget: int) -> RoundState:
        error = MeasurementError.of(self.model) if self.model.epsilon else None
        return RoundState(rounds_left=self._count_rounds(budget), error=error)

    def _count_rounds(self, budget: int) -> int:
        return count_scarce_rounds(budget) if self.is_scarce else count_rounds(budget)

    def believed(self, state: RoundState) -> Observation:
        """The data that are fitted. Suspect values have stand-ins, until some are left out."""
        observation = self.observation
        if state.left_out is not None:
            return observation.without(state.left_out)
        if state.surprise is None:
            return observation
        return observation._replace(values=state.surprise.cleaned)

    def run(self, state: RoundState, budget: int) -> RoundState:
        """All rounds, up to the last one's simulations. Its fit is left to the caller."""
        if has_spare_cores(self.runner.devices):
            in_own_thread(functools.partial(rehearse_moves, self.model.space, self.sampling))
        with self.paid.working():
            if state.owed is not None:
                self.paid.resume(state.owed, budget, self.deadline)
            try:
                state = self._run(state._replace(owed=None), budget)
            except BaseException:
                self.deadline.signalled = True  # which ends a fit in another thread
                raise
            self.paid.settle()
        return self._at_width(state)

    def _at_width(self, state: RoundState) -> RoundState:
        """Without what was fitted before the rows had columns for their lengths."""
        if state.summaries is None or len(state.summaries.transform.reference) == self.paid.width:
            return state
        self._sampled = None
        return state._replace(summaries=None, surprise=None)

    def _run(self, state: RoundState, budget: int) -> RoundState:
        paid = self.paid
        while True:
            self.runner.announce(f"round {state.stage + 1}")
            untimed = 0.0 if self._has_fitted else least_fit_seconds(paid.width)
            left = rounds_in_time(state.rounds_left, self.deadline.left - untimed, self.fit_seconds)
            share_of = scarce_share if self.is_scarce else round_share
            share = share_of(state.stage, left, budget)
            size = int(share * (budget - paid.spent + paid.count(state.stage)))
            reserve = (left - 1 + LAST_FITS) * self.fit_seconds + min(
                untimed, self.deadline.left / 2
            )
            clock = self.deadline.share(max(share, 1 / left) * SIMULATING, reserve)
            lag = round_lag(size, budget) if left > 1 else 0
            state = self.simulate(state._replace(rounds_left=left), size, clock, lag)
            state = self._at_width(state)
            if paid.was_cut:
                expected = self.runner.executed + (left - 1) * paid.count(state.stage)
                self.expected = min(expected, self.runner.limit)
                state = state._replace(rounds_left=min(left, self._count_rounds(expected)))
            if state.rounds_left == 1:
                return state

            began = time.monotonic()
            self._left = self.runner.limit - (self.runner.executed if paid.was_cut else paid.spent)
            state = paid.meanwhile(functools.partial(self.refit, state))
            seconds = time.monotonic() - began
            if not self._has_fitted:
                seconds = min(seconds, max(self.fit_seconds, seconds - COMPILE_SECONDS))
            self.fit_seconds = seconds
            self._has_fitted = state.summaries is not None
            if self.journal:
                self.journal.save(state._replace(owed=paid.owed))

    def fit(self, state: RoundState, is_last: bool, without: int | None = None) -> Learned | None:
        """To all simulations but those of the stage `without`."""
        simulations = self.paid.simulations
        if without is not None and self.paid.count(without):
            simulations = simulations.rows(simulations.stage != without)
        simulations = self.comparable(simulations, state)
        effort = Effort.of(simulations, is_last)
        if is_last and self.deadline.left < 3 * LAST_FITS * self.fit_seconds:
            effort = effort._replace(most_rows=Effort.of(simulations, False).most_rows, tilts=False)
        if not is_last and state.rounds_left <= SETTINGS.late_rounds:
            effort = effort.for_parameters(self.model.space.size, simulations.outputs.shape[1])
        share = TRAINING if is_last else 1 / state.rounds_left
        clock = self.deadline.share(share, (LAST_FITS - 2) * self.fit_seconds)
        effort = effort.within(max(clock.left, 1), simulations.outputs.shape[1])
        stream = self.stream.child("fits").child(state.stage)
        rng = stream.child("region").generator()
        region = Region.proposed(rng, self.model.space.size, state.proposal)

        effort = effort._replace(keep_going=clock.check)
        given = stream, self.model.space, simulations, self.believed(state), region

        def attempt(resting: tuple[str, ...]) -> Learned | None:
            if self.is_scarce:
                return learn_from_few(*given, effort, state.error)
            kinds = [kind for kind in self.kinds if not (kind.may_rest and kind.name in resting)]
            return learn(*given, kinds, state.warm_starts, effort, state.error)

        try:
            learned = attempt(state.resting)
            return attempt(()) if learned is None and state.resting else learned
        finally:
            clock.expire()  # after an interruption, the other threads' training must end too

    def comparable(self, rows: Simulations, state: RoundState) -> Simulations:
        """With those that are nothing like the data as failures."""
        latest = self.paid.of_stage(state.stage)
        if not latest.succeeded.any():
            latest = self.paid.simulations
        values = self.believed(state._replace(left_out=None)).values
        rows = gated(rows, latest, values[: self.model.comparison.scale.size])
        if state.left_out is None:
            return rows
        return rows._replace(outputs=np.where(state.left_out, 0 * rows.outputs, rows.outputs))

    def draw(
        self, learned: Learned, state: RoundState, count: int, power: float = 1.0
    ) -> np.ndarray:
        rng = self.stream.child("draws").child(f"{state.stage} {power}").generator()
        self._sampled = learned.fit.shaped_like(self._sampled)
        likelihood = self._sampled.given(self.believed(state).values, power)
        share = 1 / state.rounds_left if count <= self.sampling.chains else TRAINING
        clock = Deadline(max(share * self.deadline.left, UNHURRIED), self.deadline)
        space = self.model.space
        chains = TemperedChains(rng, space, likelihood, state.proposal, self.sampling, clock)
        draws = chains.draw(count, learned.guesses)
        self.was_hurried = chains.mover.was_hurried
        return draws

    def answer(self, learned: Learned, state: RoundState, count: int) -> tuple[Learned, np.ndarray]:
        """Draws from the posterior, and the fit that they are from.

        Slight flattening is undone where it would slide them down a steep prior.
        """
        draws = self.draw(learned, state, count)
        total = sum(learned.fit.exponents.values())
        if not SETTINGS.slight_flattening < total < 0.99:
            return learned, draws
        if not placement.is_held_back(self.model.space, draws):
            return learned, draws
        learned = learned._replace(fit=learned.fit.raised(1 / total))
        return learned, self.draw(learned, state, count)

    def refit(self, state: RoundState) -> RoundState:
        """The state for the next round."""
        rehearsal = self._rehearse(state)
        learned = self.fit(state, is_last=False)
        if rehearsal is not None:
            self._sampled = rehearsal.result()
        if learned is not None and self.is_robust:
            state = self.cleaned(learned, state)
        following = state._replace(stage=state.stage + 1, rounds_left=state.rounds_left - 1)
        space = self.model.space
        rng = self.stream.child("mixtures").child(state.stage).generator()
        if learned is None:
            rows = self.comparable(self.paid.simulations, state)
            proposal = placement.searching(rng, space, rows.vector[rows.succeeded])
            return following._replace(proposal=proposal)

        chains = self.sampling.chains
        posterior = functools.cache(lambda: self.answer(learned, state, chains)[1])
        tempered = functools.partial(self.draw, learned, state, chains)
        proposal, change = placement.following(
            rng,
            space,
            state.proposal,
            learned.fit,
            len(self.observation.values),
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
            if rounds_left > 2 and not self.is_scarce:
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
            draws=posterior() if rounds_left == 1 else None,
        )

    def _rehearse(self, state: RoundState) -> Future[Fit | None] | None:
        """Before a run's first fit, where compiling will be most of its time."""
        rows = self.paid.simulations
        is_small = rows.outputs.shape[1] <= SHORT and not self.is_scarce
        if self._sampled is not None or not is_small or not has_spare_cores(self.runner.devices):
            return None
        rows = self.comparable(rows, state)
        arguments = self.model.space, rows, self.believed(state), self.kinds, self.sampling
        return in_own_thread(functools.partial(rehearse, *arguments))

    def cleaned(self, learned: Learned, state: RoundState) -> RoundState:
        """Errors mask each other, so the data are judged again until no more are found."""
        rng = self.stream.child("surprises").child(state.stage).generator()
        known = 0
        if state.surprise is not None:
            known = int(np.sum(state.surprise.cleaned != self.observation.values))
        for _ in range(MOST_CLEANINGS):
            draws = describe(self.model.space, self.draw(learned, state, self.sampling.chains))
            surprise = find_surprise(rng, learned, draws, self.observation, learned.rows)
            state = state._replace(surprise=surprise)
            found = int(np.sum(surprise.cleaned != self.observation.values))
            if found <= known:
                break
            known = found
        return state

    def simulate(self, state: RoundState, size: int, clock: Deadline, lag: int = 0) -> RoundState:
        size -= size % self.paid.granule
        if size <= 0:
            self.paid.settle()
            return state
        rng = self.stream.child("proposals").child(state.stage).generator()
        parameters, ratios = batched.draw(rng, self.model.space, state.proposal, size)
        has_twins = state.stage == 0 and size >= 4 * TWINS and state.error is None
        if has_twins:
            index = np.r_[:TWINS, :TWINS, 2 * TWINS : size]
            parameters = parameters.rows(index)
            ratios = ratios[index]
        self.paid.simulate(parameters, ratios, state.stage, clock, lag)
        outputs = self.paid.of_stage(state.stage).outputs
        self.model.require_resolved(outputs[-LOOK:], state.stage == 0)
        if state.stage == 0:
            self.paid.require_variety()
            self._require_no_underflow(outputs[-LOOK:])
        return state._replace(error=error_if_noise_free(outputs)) if has_twins else state

    def _require_no_underflow(self, outputs: np.ndarray) -> None:
        """Each output counts in its own unit, so none may be lost in narrowing."""
        reach = np.fmax.reduce(abs(outputs - self.observation.values), axis=0, initial=0)
        least = reach.min(initial=1, where=reach > 0)
        require_no_underflow("An output's distance from the data", least, self.observation.dtype)


def _rests_on_rows(learned: Learned) -> bool:
    return [name for name, own in learned.fit.exponents.items() if own] == [RowDensity.name]


def _hopeless(learned: Learned) -> tuple[str, ...]:
    bar = max(learned.scores.values()) - SETTINGS.hopeless
    exponents = learned.fit.exponents
    return tuple(n for n, score in learned.scores.items() if score < bar and not exponents[n])

"""Fitting a likelihood to the simulations so far, and sampling it, in the time that is left."""

import functools
from concurrent.futures import Future

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import STORED, Simulations
from glabcjax.learning.criticism.surprise import find_surprise
from glabcjax.learning.estimators import ESTIMATORS
from glabcjax.learning.estimators.base import Estimator
from glabcjax.learning.fit import Fit
from glabcjax.learning.gaussian_process.learner import learn_from_few
from glabcjax.learning.learner import FitResult, learn
from glabcjax.learning.networks.mixture_density import SHORT
from glabcjax.learning.rounds.schedule import (
    FIT_SECONDS,
    LAST_FITS,
    least_fit_seconds,
    rows_in_time,
)
from glabcjax.learning.rounds.state import RoundState
from glabcjax.learning.rounds.store import SimulationStore
from glabcjax.learning.sampling import placement
from glabcjax.learning.sampling.moves import SamplerConfig
from glabcjax.learning.sampling.precompilation import precompile
from glabcjax.learning.sampling.tempering import TemperedChains
from glabcjax.learning.screening import screened
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.training_set import FitConfig, Observation
from glabcjax.learning.truncation import Truncation
from glabcjax.model.decoding import describe
from glabcjax.runtime.deadline import Deadline
from glabcjax.runtime.devices import has_spare_cores, in_own_thread

TRAINING = 0.7  # the share of the spare time that the last fit may take
MOST_CLEANINGS = 3
SETTLING = 3  # draws a chain, of which the last is kept
UNHURRIED = 5.0  # seconds that a sampler may take however late it is, compiling included


class RoundFitter:
    def __init__(
        self, store: SimulationStore, stream: Stream, deadline: Deadline, may_emulate: bool
    ) -> None:
        """With `may_emulate`, a run of few simulations is learnt by `learn_from_few`."""
        self.store = store
        self.model = store.model
        self.runner = store.runner
        self.stream = stream
        self.deadline = deadline
        self.may_emulate = may_emulate
        self.expected = self.runner.limit  # new simulations, which a time limit may make fewer
        self.kinds = list(ESTIMATORS)
        self.fit_seconds = FIT_SECONDS
        self.sampling = SamplerConfig.of(self.model.space.size, len(self.observation.values))
        self.was_hurried = False  # the latest sampler, by the time limit
        self.was_rough = False  # the latest fit, for want of time
        self.sampled: Fit | None = None  # the last, whose shapes have been compiled

    @property
    def observation(self) -> Observation:
        return Observation.of(self.model).widened(self.store.width)

    @property
    def is_emulated(self) -> bool:
        count = max(self.expected, self.runner.executed) + self.store.count(STORED)
        return self.may_emulate and count < SETTINGS.few.budget

    def believed(self, state: RoundState) -> Observation:
        """The data that are fitted. Suspect values have stand-ins, until some are left out."""
        observation = self.observation
        if state.left_out is not None:
            return observation.without(state.left_out)
        if state.surprise is None:
            return observation
        return observation._replace(values=state.surprise.cleaned)

    def fit(self, state: RoundState, is_last: bool, without: int | None = None) -> FitResult | None:
        """To all simulations but those of the stage `without`."""
        simulations = self.store.simulations
        if without is not None and self.store.count(without):
            simulations = simulations.rows(simulations.stage != without)
        simulations = self.comparable(simulations, state)
        share = TRAINING if is_last else 1 / state.rounds_left
        compiling = UNHURRIED if self.sampled is None else 0
        clock = self.deadline.share(share, (LAST_FITS - 2) * self.fit_seconds + compiling)
        seconds = max(clock.left, 1)
        config = self._config(simulations, state, is_last, seconds)
        affordable = [kind for kind in self.kinds if self.seconds_for(kind) <= seconds]
        self.was_rough = affordable != self.kinds
        stream = self.stream.child("fits").child(state.stage)
        rng = stream.child("region").generator()
        truncation = Truncation.proposed(rng, self.model.space.size, state.proposal)

        config = config._replace(keep_going=clock.check)
        given = stream, self.model.space, simulations, self.believed(state), truncation

        def attempt(resting: tuple[str, ...]) -> FitResult | None:
            if self.is_emulated:
                return learn_from_few(*given, config, state.error)
            kinds = [kind for kind in affordable if not (kind.may_rest and kind.name in resting)]
            return learn(*given, kinds, state.warm_starts, config, state.error)

        try:
            learned = attempt(state.resting)
            return attempt(()) if learned is None and state.resting else learned
        finally:
            clock.expire()  # after an interruption, the other threads' training must end too

    def seconds_for(self, kind: type[Estimator]) -> float:
        """The least in which a fit can afford it."""
        return kind.cost * least_fit_seconds(self.model.space.size, self.store.width)

    def _config(
        self, rows: Simulations, state: RoundState, is_last: bool, seconds: float
    ) -> FitConfig:
        size = self.model.space.size
        width = rows.outputs.shape[1]
        config = FitConfig.of(rows, is_last)
        if is_last and self.deadline.left < 3 * LAST_FITS * self.fit_seconds:
            config = config._replace(most_rows=FitConfig.of(rows, False).most_rows, tilts=False)
        if not is_last and state.rounds_left <= SETTINGS.late_rounds:
            config = config.for_parameters(size, width)
        if not is_last and state.rounds_left == 2:
            config = config.before_last(width)
        return config.within(rows_in_time(seconds, size, width), width)

    def comparable(self, rows: Simulations, state: RoundState) -> Simulations:
        """With those that are nothing like the data as failures."""
        latest = self.store.of_stage(state.stage)
        if not latest.succeeded.any():
            latest = self.store.simulations
        values = self.believed(state._replace(left_out=None)).values
        rows = screened(rows, latest, values[: self.model.comparison.scale.size])
        if state.left_out is None:
            return rows
        return rows._replace(outputs=np.where(state.left_out, 0 * rows.outputs, rows.outputs))

    def draw(
        self, learned: FitResult, state: RoundState, count: int, power: float = 1.0
    ) -> np.ndarray:
        rng = self.stream.child("draws").child(f"{state.stage} {power}").generator()
        self.sampled = learned.fit.shaped_like(self.sampled)
        likelihood = self.sampled.given(self.believed(state).values, power)
        share = min(1 / state.rounds_left, 1 if count <= self.sampling.chains else TRAINING)
        clock = Deadline(max(share * self.deadline.left, UNHURRIED), self.deadline)
        space = self.model.space
        chains = TemperedChains(rng, space, likelihood, state.proposal, self.sampling, clock)
        draws = chains.draw(count, learned.guesses)
        self.was_hurried = chains.mover.was_hurried
        return draws

    def answer(
        self, learned: FitResult, state: RoundState, count: int
    ) -> tuple[FitResult, np.ndarray]:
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

    def settled_draws(self, learned: FitResult, state: RoundState) -> np.ndarray:
        """One a chain. With many parameters, chains lag behind their target when tempering ends."""
        draws = self.answer(learned, state, SETTLING * self.sampling.chains)[1]
        return draws[SETTLING - 1 :: SETTLING]

    def precompilation(self, state: RoundState) -> Future[Fit | None] | None:
        """Before a run's first fit, where compiling will be most of its time."""
        rows = self.store.simulations
        is_small = rows.outputs.shape[1] <= SHORT and not self.is_emulated
        if self.sampled is not None or not is_small or not has_spare_cores(self.runner.devices):
            return None
        rows = self.comparable(rows, state)
        arguments = self.model.space, rows, self.believed(state), self.kinds, self.sampling
        return in_own_thread(functools.partial(precompile, *arguments))

    def cleaned(self, learned: FitResult, state: RoundState) -> RoundState:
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

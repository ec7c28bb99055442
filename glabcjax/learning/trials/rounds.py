"""Rounds of trials: each is simulated nearer to the posterior, until that stops moving."""

import time
from typing import NamedTuple, Protocol

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import STORED, Simulations
from glabcjax.learning.criticism.surprise import MOST_OUTLIERS, NAMED, gross, surprising
from glabcjax.learning.criticism.tails import p_values_of
from glabcjax.learning.rounds.controls import require_one_simulator
from glabcjax.learning.sampling.design import Design, next_design
from glabcjax.learning.sampling.potential import Potential, fed_to
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.store import SimulationsJournal
from glabcjax.learning.training_set import Role, roles
from glabcjax.learning.trials.density import TrialDensity, fit_density
from glabcjax.learning.trials.packets import TrialData, likelihoods
from glabcjax.learning.trials.store import TrialStore
from glabcjax.model.decoding import draw_prior
from glabcjax.model.host_engine import first_error
from glabcjax.model.model import Model
from glabcjax.model.trials.plates import regrouped
from glabcjax.runtime.deadline import Deadline
from glabcjax.simulators.categories import require_among
from glabcjax.training.trainer import Schedule

FEWEST_ROWS = 4000  # taken from the nearest, if the design's range holds fewer
LEAST_SUCCESSES = 100
SMALLEST_ROUND = 2000  # trials
MOST_ROUNDS = 15
SPARE_SHARE = 0.2  # of what the last round can spare, that one before it takes at most
LOOK = 512  # vectors that show a design's range
FIT_SECONDS = 4.0  # that a round's fit is taken to need until one has been timed
LAST_FITS = 4  # the last fit, its draws and its checks take about this many times as long
UNHURRIED = 5.0  # seconds that training or sampling may take however late it is


class TrialState(NamedTuple):
    """All that the next round needs, besides the trials."""

    stage: int = 0
    size: int | None = None  # in trials; None for the last round, which takes all that is left
    design: Design | None = None  # None for the prior


class TrialsJournal(SimulationsJournal, Protocol):
    def save_trial_state(self, state: TrialState) -> None: ...


class TrialFit(NamedTuple):
    density: TrialDensity
    checking: Simulations  # trials of the same design that shaped nothing


class TrialRounds:
    def __init__(
        self,
        model: Model,
        store: TrialStore,
        stream: Stream,
        journal: TrialsJournal | None,
        deadline: Deadline,
    ) -> None:
        self.model = model
        self.space = model.space
        self.trials = trials = store.trials
        self.store = store
        self.stream = stream
        self.journal = journal
        self.deadline = deadline
        self.given = trials.rows(model.observed)
        # Less any that are left out.
        self.data = TrialData(self.given, trials.covariates, trials.groups, trials.masked)
        self.is_robust = False
        self._is_cleaning = False
        self.fit_seconds = FIT_SECONDS
        require_one_simulator(store, stream.child("controls"), deadline)

    def first_state(self) -> TrialState:
        """Stored trials take the place of a round from the prior."""
        if self.store.count(STORED) >= SMALLEST_ROUND:
            return self._refit(TrialState(size=0))
        return TrialState(size=self._round_size(spent=0))

    def run(self, state: TrialState) -> TrialState:
        """All rounds, up to the last one's trials. Its fit is left to the caller."""
        while True:
            self.store.bar.set_description(f"round {state.stage + 1}")
            reserve = min(LAST_FITS * self.fit_seconds, self.deadline.left / 2)
            if state.size is None or self.deadline.left < (LAST_FITS + 3) * self.fit_seconds:
                size = self.store.limit - self.store.executed + self.store.count(state.stage)
                self.store.simulate(
                    state.design, state.stage, size, self.deadline.share(1, reserve)
                )
                return state
            clock = self.deadline.share(SPARE_SHARE, reserve)
            self.store.simulate(state.design, state.stage, state.size, clock)
            began = time.monotonic()
            state = self._refit(state)
            seconds = time.monotonic() - began
            self.fit_seconds = seconds if state.stage > 1 else max(seconds / 3, FIT_SECONDS)

    def fit(self, state: TrialState, is_last: bool, has_gaps: bool) -> TrialFit:
        settings = SETTINGS.trials
        self.data = self.data._replace(rows=self.given, withheld=self.trials.masked)
        self._is_cleaning = self.is_robust
        rows = self._near(state)
        schedule = Schedule(
            settings.round_steps,
            batch=settings.batch,
            validation=settings.validation,
            rate=settings.rate,
        )
        if is_last:
            steps = np.clip(settings.steps_a_trial * rows.size, *settings.last_steps)
            schedule = schedule._replace(steps=int(steps))
        else:
            rows = rows.rows(slice(-settings.round_trials, None))
        successes = np.isfinite(rows.outputs).sum(axis=0).min()
        if successes < LEAST_SUCCESSES:
            raise ValueError(
                f"Only {successes:,} of {rows.size:,} trials succeeded, which is too few to learn "
                "from. Check the simulator on a draw from the prior." + first_error(self.model)
            )
        role = roles(rows)
        shaping = rows.rows(role != Role.CHECK)
        clock = self.clock(0.5 if is_last else 0.1)
        try:
            density = fit_density(
                self.stream.child("fits").child(f"{state.stage} {is_last}"),
                self.trials.layout,
                shaping.vector,
                shaping.outputs,
                roles(shaping) == Role.TRAIN,
                schedule._replace(keep_going=clock.check),
                has_gaps,
            )
        finally:
            clock.expire()  # after an interruption, the other threads' training must end too
        return TrialFit(density, rows.rows(role == Role.CHECK))

    @property
    def has_gaps(self) -> bool:
        """Whether some trial has only a part of its values."""
        is_gap = np.isnan(self.given)
        return bool(np.any(is_gap.any(axis=1) & ~is_gap.all(axis=1)))

    def potential(self, density: TrialDensity) -> Potential:
        return Potential(self.trials.feed, likelihoods(density, [self.data])[0])

    def require_categories(self) -> None:
        """The data must write them as the simulator does."""
        outputs = self.trials.layout.outputs
        simulated = self.store.simulations.outputs
        for place, (label, field) in enumerate(zip(outputs.labels("observed"), outputs.each)):
            require_among(label, self.given[:, place], simulated[:, place], field.levels)

    def regroup(self, vectors: np.ndarray) -> bool:
        """Whether the groups of trials failed to hold at these vectors, and were given up."""
        before = self.trials
        self.trials = self.store.trials = regrouped(before, vectors)
        self.data = self.data._replace(groups=self.trials.groups)
        return self.trials is not before

    def leave_out(self, density: TrialDensity, vectors: np.ndarray) -> bool:
        """In a robust run, judge the trials at the best of these vectors. Has that changed any?

        Errors mask each other, so suspects are dropped until there are no more. Then only the
        gross ones stay out.
        """
        if not self._is_cleaning:
            return False
        best = vectors[[self.potential(density).table(vectors)[:, 0].argmax()]]
        params = fed_to(self.trials.feed, best)[0, self.data.groups]
        p_values = p_values_of(density, params, self.data.covariates, self.given)
        was_wrong = (np.isnan(self.data.rows) & ~np.isnan(self.given)).any(axis=1)
        is_wrong = was_wrong | surprising(p_values.ravel(), NAMED).reshape(p_values.shape).any(
            axis=1
        )
        if not was_wrong.sum() < is_wrong.sum() <= max(MOST_OUTLIERS * len(is_wrong), 1):
            self._is_cleaning = False
            is_wrong = gross(p_values.ravel()).reshape(p_values.shape).any(axis=1)
        masked = self.trials.masked
        self.data = self.data._replace(
            rows=np.where(is_wrong[:, None], np.nan, self.given),
            withheld=is_wrong if masked is None else is_wrong | masked,
        )
        return bool(np.any(is_wrong != was_wrong))

    def clock(self, share: float) -> Deadline:
        return Deadline(max(share * self.deadline.left, UNHURRIED), self.deadline)

    def _refit(self, state: TrialState) -> TrialState:
        settings = SETTINGS.trials
        self.require_categories()
        density = self.fit(state, False, self.has_gaps).density
        rng = self.stream.child("designs").child(state.stage).generator()
        power = min(settings.temper, settings.tempered_trials / self.trials.count)
        while True:
            potential = self.potential(density)
            design = next_design(rng, self.space, potential, power, state.design, self.clock(0.1))
            if not self.leave_out(density, design.points):
                break
        change = _change(self._look(state.design), self._look(design))
        is_last = change < settings.settled or state.stage + 2 >= MOST_ROUNDS
        state = TrialState(
            state.stage + 1, None if is_last else self._round_size(self.store.executed), design
        )
        if self.journal:
            self.journal.save_trial_state(state)
        return state

    def _round_size(self, spent: int) -> int | None:
        settings = SETTINGS.trials
        spare = (1 - settings.last_share) * self.store.limit - spent
        size = min(settings.round_share * self.store.limit, SPARE_SHARE * spare)
        size = max(min(size, settings.round_trials), SMALLEST_ROUND)
        granule = (
            self.store.block if size > 2 * self.store.block else 1
        )  # whole blocks compile once
        return int(size // granule * granule) if size <= spare else None

    def _look(self, design: Design | None) -> np.ndarray:
        """What a design feeds the trials, shaped (draw, group, number)."""
        rng = self.stream.child("looks").generator()
        if design is None:
            return fed_to(self.trials.feed, draw_prior(self.space, rng, LOOK))
        return fed_to(self.trials.feed, design.draw(rng, self.space, LOOK))

    def _near(self, state: TrialState) -> Simulations:
        """Trials are chosen by their parameters alone, so their likelihood needs no weights."""
        rows = self.store.simulations
        if state.design is None:
            return rows
        low, high = np.quantile(self._look(state.design), [0.005, 0.995], axis=0)
        low = low.min(axis=0)
        high = high.max(axis=0)
        params = rows.vector[:, : len(low)]
        excess = abs(params - np.clip(params, low, high)) / np.where(high > low, high - low, np.inf)
        distance = excess.max(axis=1)
        enough = np.sort(distance)[:FEWEST_ROWS][-1]
        return rows.rows(distance <= max(SETTINGS.trials.margin, enough))


def _change(old: np.ndarray, new: np.ndarray) -> float:
    """Of the parameter whose range has changed most, over all groups."""
    before, after = (np.quantile(own, [0.05, 0.5, 0.95], axis=(0, 1)) for own in (old, new))
    varies = (before[2] > before[0]) & (after[2] > after[0])
    widths = [(ends[2] - ends[0])[varies] for ends in (before, after)]
    shifts = abs(after[1] - before[1])[varies] / widths[0]
    return float(np.maximum(abs(np.log(widths[0] / widths[1])), shifts).max(initial=0))

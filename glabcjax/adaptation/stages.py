"""Warm-up's main work: fitting the proposal in stages, through falling tolerances."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from glabcjax.adaptation.multiple_importance import MultipleImportanceSample
from glabcjax.adaptation.settings import Adaptation, Tuning
from glabcjax.adaptation.tolerance import HEADROOM, affordable_epsilon, next_tolerance, tidy
from glabcjax.basics.checks import warn
from glabcjax.basics.streams import Stream
from glabcjax.chains.candidate_stream import CandidateStream
from glabcjax.chains.runner import SimulationRunner
from glabcjax.model.candidates import Candidates, effective_size, normalise
from glabcjax.model.model import Model
from glabcjax.proposals.base import Proposal
from glabcjax.proposals.families import Family, log_ratios, refit
from glabcjax.proposals.weighted import moments, resolution

USUAL_SHARE = 0.3  # of the budget, at most
LARGEST_SHARE = 0.6  # while epsilon is so far off that sampling would be in vain
FALLING_SHARE = 0.2  # after which a chosen epsilon stays put, so that the fit can settle
MOST_STAGES = 100  # a backstop: the budget ends warm-up first
LARGEST_STAGE = 2**19  # candidates held at once
SIMULATIONS_A_DRAW = 25  # the fewest that an effective draw is expected to take
FIRST_STAGES = 200  # that the budget would cover, were they all as small as the first
ARRIVED = 1.15  # a tolerance this near the final one gives much the same fit
ROUNDING = 100  # a spread within this many rounding errors is a point,
COLLAPSE = 30  # if it has fallen by this factor
WANTED_ESS = 1200  # from the chains, when epsilon is chosen
LEAST_GAIN = 1.05  # in efficiency, for which another stage is worth running


class ProposalFit(NamedTuple):
    """A proposal, with what it takes to fit it again."""

    proposal: Proposal
    key: jax.Array
    rows: Candidates
    tolerance: float


@dataclasses.dataclass
class StageState:
    """All that the next stage needs."""

    pooled: MultipleImportanceSample
    proposal: Proposal | None  # that the next stage draws from
    tuning: Tuning
    size: int  # of the next stage
    earlier: int  # simulations that had a share of the budget to themselves
    widest: np.ndarray  # each coordinate's largest spread so far
    tolerance: float = np.inf
    epsilon: float | None = None
    last: Candidates | None = None  # the last stage, once no other is to come

    @property
    def stage(self) -> int:
        return len(self.pooled.sources)


class Stages:
    """Runs stages of `fixed_size` candidates, or of a size that grows as the fit gets harder.

    Without a `family` the proposal stays as it is, and only epsilon is found.
    """

    def __init__(
        self,
        runner: SimulationRunner,
        model: Model,
        stream: Stream,
        *,
        family: Family | None,
        adaptation: Adaptation,
        budget: int,
        fixed_size: int | None,
    ) -> None:
        self.runner = runner
        self.model = model
        self.stream = stream
        self.family = family
        self.adaptation = adaptation
        self.fixed_size = fixed_size
        self._plan_for(budget)

    def _plan_for(self, budget: int) -> None:
        self.budget = budget
        self.needed = points_needed(self.model.space.size, budget)
        self.wanted = min(WANTED_ESS, budget / SIMULATIONS_A_DRAW)

    def first_state(self, proposal: Proposal | None) -> StageState:
        has_learnt = self.model.comparison.learned is not None
        has_arrived = self.model.is_exact and proposal is not None
        return StageState(
            pooled=MultipleImportanceSample(self.model),
            proposal=proposal,
            tuning=Tuning(),
            size=self._first_size,
            earlier=self.runner.executed if has_learnt else 0,
            widest=np.zeros(self.model.space.size),
            tolerance=self.model.epsilon if has_arrived else np.inf,
        )

    @property
    def _first_size(self) -> int:
        usual = min(max(2 * self.needed, self.budget / FIRST_STAGES), 8 * self.needed)
        return self.runner.charge(self.fixed_size or int(usual))

    def run(self, state: StageState) -> Iterator[ProposalFit | None]:
        """Advance `state` to its last stage, giving each stage's new fit as it ends."""
        most = self.adaptation.max_refits or MOST_STAGES
        clock = self.runner.deadline.share(LARGEST_SHARE)
        while state.last is None:
            stream = self.stream.child(state.stage)
            batch = CandidateStream(self.runner, self.model, state.proposal, stream).take(
                state.size
            )
            if self.runner.follow_workers():
                self._plan_for(int(self.runner.limit))
                state.size = self._first_size
            previous = state.tolerance
            state.pooled.add(batch, state.proposal, HEADROOM * previous)
            state.epsilon = self._epsilon(state)
            lowered = next_tolerance(
                state.pooled, previous, self.adaptation.share_alive, self._final(state), self.needed
            )
            state.tolerance = min(lowered, previous)
            fit = self._fit(state, stream)
            if fit is not None:
                state.proposal = fit.proposal
            state.tuning.note(state.tolerance, self.runner.executed, state.proposal)
            is_late = state.stage > 1 and clock.left <= 0
            if not self._plan_another(state, batch, previous) or is_late or state.stage >= most:
                state.last = batch
            yield fit
        if self.model.epsilon is None and state.tolerance == np.inf and state.pooled.rows.size:
            warn(
                "Too few simulations succeeded for the tolerance to fall, so "
                f"epsilon={state.epsilon:g} is large and the draws may be little more than the "
                "prior. Raise max_simulations."
            )

    def _own_budget(self, state: StageState) -> int:
        return self.budget - state.earlier - self.runner.forfeited

    def _epsilon(self, state: StageState) -> float:
        if self.model.epsilon is not None:
            return self.model.epsilon
        left = self.budget - self.runner.executed
        epsilon = affordable_epsilon(state.pooled, HEADROOM * state.tolerance, left, self.wanted)
        has_fallen = state.pooled.total + state.size > FALLING_SHARE * self._own_budget(state)
        if state.tolerance < np.inf and has_fallen:
            return max(epsilon, tidy(state.tolerance))
        return epsilon

    def _final(self, state: StageState) -> float:
        """The lowest tolerance to fit at."""
        if self.adaptation.final_tolerance is not None:
            return self.adaptation.final_tolerance
        assert state.epsilon is not None
        return state.epsilon

    def _fit(self, state: StageState, stream: Stream) -> ProposalFit | None:
        if self.family is None:
            return None
        key = stream.key()
        rows = state.pooled.rows
        # The time of a long run of a cheap model is the sampler's own, so early fits are quick.
        rough = self.runner.is_long_and_cheap and state.tolerance > ARRIVED * self._final(state)
        proposal = refit(self.family, key, self.model, rows, state.tolerance, rough=rough)
        return None if proposal is None else ProposalFit(proposal, key, rows, state.tolerance)

    def _plan_another(self, state: StageState, batch: Candidates, previous: float) -> bool:
        """Size the next stage, and say whether it is worth running."""
        assert state.epsilon is not None
        pooled = state.pooled
        final = self._final(state)
        left = self.budget - self.runner.executed
        points = effective_size(pooled.weights(state.tolerance))
        has_points = points >= self.needed / 2
        has_arrived = previous <= ARRIVED * final and has_points
        if has_arrived and state.stage > 1:
            least = max(LEAST_GAIN, 1 + state.size / max(left, 1))
            if _gain(pooled, batch, state.tolerance) < least:
                return False
        if self.model.epsilon is None and has_points and _has_collapsed(state):
            return False
        if self.fixed_size is None and (has_arrived or points < 1.5 * self.needed):
            state.size = max(state.size, self.runner.charge(min(pooled.total // 4, LARGEST_STAGE)))

        is_far = state.tolerance > final
        in_vain = is_far and effective_size(pooled.weights(state.epsilon)) < self.wanted / 10
        share = LARGEST_SHARE if in_vain else USUAL_SHARE
        budget = self._own_budget(state)
        return max(budget - left, pooled.total) + state.size <= share * budget


def points_needed(size: int, budget: int) -> float:
    """The effective points to fit on: enough for a covariance and to see a small mode."""
    usual = 300 + 2 * size**2
    return max(2 * size + 10, min(max(usual, min(budget / 300, 1000)), budget / 60))


def _has_collapsed(state: StageState) -> bool:
    """A simulator without noise would otherwise drive epsilon down to rounding error."""
    points = state.pooled.rows.vector.astype(float)
    mean, covariance = moments(points, state.pooled.weights(state.tolerance))
    spread = np.diag(covariance) ** 0.5
    state.widest = np.maximum(state.widest, spread)
    return bool((spread < np.minimum(ROUNDING * resolution(mean), state.widest / COLLAPSE)).any())


def _gain(pooled: MultipleImportanceSample, batch: Candidates, tolerance: float) -> float:
    """The last proposal's efficiency over the one before, on points that neither has seen."""
    weights = normalise(batch.log_weights(pooled.model, tolerance))
    seen = weights > 1e-3 * weights.max()
    if not seen.any():
        return np.inf
    rows = batch.rows(seen)
    squares = weights[seen] ** 2
    change = log_ratios(pooled.sources[-2][1], rows).astype(float) - rows.log_ratio
    return float(squares @ np.exp(change) / squares.sum())

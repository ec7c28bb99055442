"""Warm-up's main work: fitting the proposal in stages, through falling tolerances."""

from typing import NamedTuple

import numpy as np

from glabcjax.adaptation.multiple_importance import MultipleImportanceSample
from glabcjax.adaptation.settings import Adaptation, Recipe, Tuning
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
ROUNDING, COLLAPSE = 100, 30  # a spread this near rounding error, and this far down, is a point
WANTED_ESS = 1200  # from the chains, when epsilon is chosen
LEAST_GAIN = 1.05  # in efficiency, for which another stage is worth running


class AdaptedProposal(NamedTuple):
    epsilon: float
    proposal: Proposal | None
    pooled: MultipleImportanceSample
    last: Candidates  # the last stage
    tuning: Tuning


def adapt_proposal(
    runner: SimulationRunner,
    model: Model,
    stream: Stream,
    *,
    family: Family | None,
    adaptation: Adaptation,
    budget: int,
    fixed_size: int | None,
    proposal: Proposal | None,
    stages: int | None,
    recipe: Recipe,
) -> AdaptedProposal:
    """Run stages of `fixed_size` candidates, or of a size that grows as the fit gets harder.

    The first stage draws from `proposal`.
    """
    pooled, tuning = MultipleImportanceSample(model), Tuning()
    needed = _points_needed(model.space.size, budget)
    wanted = min(WANTED_ESS, budget / SIMULATIONS_A_DRAW)
    size = runner.charge(fixed_size or int(min(max(2 * needed, budget / FIRST_STAGES), 8 * needed)))
    earlier = runner.executed if model.comparison.learned is not None else 0
    budget -= earlier  # learning a distance had a share of its own
    tolerance, widest = np.inf, np.zeros(model.space.size)
    clock = runner.deadline.share(LARGEST_SHARE)
    for stage in range(stages or adaptation.max_refits or MOST_STAGES):
        batch = CandidateStream(runner, model, proposal, stream.child(stage)).take(size)
        pooled.add(batch, proposal, HEADROOM * tolerance)
        left = budget - (runner.executed - earlier)
        epsilon = model.epsilon
        if epsilon is None:
            epsilon = affordable_epsilon(pooled, HEADROOM * tolerance, left, wanted)
            if tolerance < np.inf and pooled.total + size > FALLING_SHARE * budget:
                epsilon = max(epsilon, tidy(tolerance))
        final = epsilon if adaptation.final_tolerance is None else adaptation.final_tolerance
        previous = tolerance
        tolerance = next_tolerance(pooled, previous, adaptation.share_alive, final, needed)
        tolerance = min(tolerance, previous)
        if family is not None:
            key = stream.child(stage).key()
            rough = recipe.hurries and tolerance > ARRIVED * final
            fit = refit(
                family,
                key,
                model,
                pooled.rows,
                tolerance,
                basic=recipe.basic,
                rough=rough,
                margin=recipe.margin,
            )
            proposal = fit or proposal
        tuning.note(tolerance, runner.executed, proposal)

        points = effective_size(pooled.weights(tolerance))
        arrived = previous <= ARRIVED * final and points >= needed / 2
        gain = _gain(pooled, batch, tolerance) if stage else np.inf
        if arrived and gain < max(LEAST_GAIN, 1 + size / max(left, 1)):
            break
        if model.epsilon is None and points >= needed / 2:
            # A simulator without noise would otherwise drive epsilon down to rounding error.
            mean, covariance = moments(pooled.rows.vector.astype(float), pooled.weights(tolerance))
            spread = np.diag(covariance) ** 0.5
            widest = np.maximum(widest, spread)
            if (spread < np.minimum(ROUNDING * resolution(mean), widest / COLLAPSE)).any():
                break
        if fixed_size is None and (arrived or points < 1.5 * needed):
            size = max(size, runner.charge(min(pooled.total // 4, LARGEST_STAGE)))
        in_vain = tolerance > final and effective_size(pooled.weights(epsilon)) < wanted / 10
        share = LARGEST_SHARE if in_vain else USUAL_SHARE
        if max(runner.executed - earlier, pooled.total) + size > share * budget:
            break
        if stages is None and stage and not clock.check():
            break
    if model.epsilon is None and tolerance == np.inf and pooled.rows.size:
        warn(
            f"Too few simulations succeeded for the tolerance to fall, so epsilon={epsilon:g} is "
            "large and the draws may be little more than the prior. Raise max_simulations."
        )
    return AdaptedProposal(epsilon, proposal, pooled, batch, tuning)


def _points_needed(size: int, budget: int) -> float:
    """The effective points to fit on: enough for a covariance and to see a small mode."""
    usual = 300 + 2 * size**2
    return max(2 * size + 10, min(max(usual, min(budget / 300, 1000)), budget / 60))


def _gain(pooled: MultipleImportanceSample, batch: Candidates, tolerance: float) -> float:
    """The last proposal's efficiency over the one before, on points that neither has seen."""
    weights = normalise(batch.log_weights(pooled.model, tolerance))
    seen = weights > 1e-3 * weights.max()
    if not seen.any():
        return np.inf
    rows, squares = batch.rows(seen), weights[seen] ** 2
    change = log_ratios(pooled.sources[-2][1], rows).astype(float) - rows.log_ratio
    return float(squares @ np.exp(change) / squares.sum())

"""The checks of a posterior that rests on a likelihood of named parameters."""

from collections.abc import Sequence

import numpy as np

from glabcjax.chains.outputs import Simulations
from glabcjax.learning.criticism.tails import tails_of
from glabcjax.learning.sampling.design import PosteriorDraws
from glabcjax.learning.trials.density import TrialDensity
from glabcjax.learning.trials.features import Range
from glabcjax.results.diagnostics import checks
from glabcjax.results.diagnostics.checks import Check
from glabcjax.simulators.trials.columns import Layout

UNEVEN = 2.0  # Kolmogorov's statistic, which uniform values pass once in 1,500 times
USUAL_UNEVEN = 1.6  # and once in 80
RAREST = 1e-5  # the chance that the most extreme of a data set's values may have
MOST_MISFIT = 0.5  # in a data set's own sampling errors
MOST_CHECKED = 2**15  # held-out trials
MOST_BEYOND = 0.01  # of the draws
MOST_HELD_BACK = 0.1  # of the draws under a new prior, from which there is no answer
MOST_PRIOR_BEYOND = 0.05
MOST_R_HAT = 1.05
MOST_DIVERGENT = 0.02
COVERS_ANSWER = "the simulations cover it"
COVERS_PRIOR = "the simulations cover the prior"
# The checks of whole data sets that have no counterpart here.
NOT_RUN = [
    Check("it agrees with the ABC sample", np.nan, checks.MOST_STRAY),
    Check("it agrees with fresh simulations from itself", np.nan, checks.LEAST_COVERAGE),
    Check("it has stopped changing", np.nan, 1),
    Check("another view finds nothing more", np.nan, checks.MOST_LOST),
    Check("its intervals cover on held-out simulations", np.nan, checks.LEAST_COVERAGE),
    Check("it needed little widening", np.nan, checks.LEAST_EXPONENT),
]


def with_the_rest(tests: list[Check]) -> list[Check]:
    made = {test.name for test in tests}
    return tests + [test for test in NOT_RUN if test.name not in made]


def _unevenness(levels: np.ndarray) -> tuple[float, int]:
    """Kolmogorov's distance from the uniform, and the number of values."""
    levels = np.sort(levels[~np.isnan(levels)])
    count = max(len(levels), 1)
    return abs(levels - (np.arange(len(levels)) + 0.5) / count).max(initial=0), count


def reproduces_trials(tails: np.ndarray, layout: Layout) -> Check:
    """Under the right density, the observed values' levels are uniform."""
    labels = layout.outputs.labels("y")
    figures = [gap * count**0.5 / UNEVEN for gap, count in map(_unevenness, tails[0].T)]
    rarity = np.nan_to_num(tails.min(axis=0), nan=1).clip(1e-38)
    extreme = np.log(rarity.min()) / np.log(RAREST / rarity.size)
    trial, column = np.unravel_index(rarity.argmin(), rarity.shape)
    what = f"{labels[column]} of trial {trial} lies beyond what the best fit can give"
    if max(figures) > extreme:
        what = f"{labels[int(np.argmax(figures))]} has another distribution than the best fit gives"
    message = (
        f"The model does not reproduce the data: {what}. Check the simulator, the prior and the "
        "data's units, or add a source of noise."
    )
    figure = float(max(extreme, *figures))
    return Check("the model can produce the data", figure, 1, figure <= 1, message)


def fits_held_out(
    rng: np.random.Generator,
    density: TrialDensity,
    checking: Simulations,
    layout: Layout,
    count: int,
) -> Check:
    """The density's error beyond chance, in the sampling errors of `count` trials."""
    checking = checking.rows(
        np.flatnonzero(np.isfinite(checking.outputs).all(axis=1))[-MOST_CHECKED:]
    )
    name = "the density fits held-out trials"
    if not checking.size:
        return Check(name, np.nan, MOST_MISFIT)
    params, covariates = np.split(checking.vector, [layout.params.size], axis=1)
    levels = tails_of(rng, density, params, covariates, checking.outputs)[0]
    errors = [gap - USUAL_UNEVEN / size**0.5 for gap, size in map(_unevenness, levels.T)]
    figure = float(max(*errors, 0) * count**0.5)
    message = (
        f"The learned density of {layout.outputs.labels('y')[int(np.argmax(errors))]} misses "
        f"held-out trials by enough to matter over {count:,} of them. Raise max_simulations."
    )
    return Check(name, figure, MOST_MISFIT, figure <= MOST_MISFIT, message)


def members_agree(vectors: np.ndarray, by_member: np.ndarray) -> Check:
    """The figure is the furthest that a member would move a parameter, in its spreads."""
    standard = (vectors - vectors.mean(axis=0)) / (vectors.std(axis=0) + 1e-30)
    deviations = by_member[:, 1:] - by_member[:, 1:].mean(axis=1, keepdims=True)
    deviations = np.nan_to_num(deviations - deviations.mean(axis=0))
    chance = 2 * deviations.std(axis=0) * (np.log(vectors.shape[1]) / len(vectors)) ** 0.5
    shifts = abs(standard.T @ deviations).max(axis=0) / len(vectors) - chance
    figure = float(np.mean(np.maximum(shifts, 0) ** 2) ** 0.5)
    message = (
        f"The learned likelihoods disagree by {figure:.1f} standard deviations of the posterior, "
        "so it may be off centre. Raise max_simulations."
    )
    limit = checks.MOST_DISAGREEMENT
    return Check("the networks agree", figure, limit, figure <= limit, message)


def _beyond(known: Range, params: np.ndarray, labels: Sequence[str]) -> tuple[float, str]:
    """The largest share of any group's draws outside a parameter's range, and that range."""
    shares = known.is_beyond(params).mean(axis=0).max(axis=0)
    worst = int(shares.argmax())
    where = f"{labels[worst]} from {known.low[worst]:.4g} to {known.high[worst]:.4g}"
    return float(shares[worst]), where


def is_covered(known: Range, params: np.ndarray, labels: Sequence[str]) -> Check:
    """`params` are the posterior's, shaped (draw, group, number)."""
    share, where = _beyond(known, params, labels)
    message = (
        f"The simulations do not cover the posterior, which presses against the end of what was "
        f"learnt: {where}. Learn from more simulations, or from a prior that reaches further."
    )
    return Check(COVERS_ANSWER, share, MOST_BEYOND, share <= MOST_BEYOND, message)


def prior_is_covered(known: Range, params: np.ndarray, labels: Sequence[str]) -> Check:
    share, where = _beyond(known, params, labels)
    message = (
        f"{share:.0%} of the prior lies outside what was learnt, which is {where}. The posterior "
        "is held to that range, so learn the likelihood again under a prior that covers this one."
    )
    passed = share <= MOST_PRIOR_BEYOND
    return Check(COVERS_PRIOR, share, MOST_PRIOR_BEYOND, passed, message)


def why_held_back(tests: Sequence[Check]) -> str | None:
    """If a prior has led the posterior beyond what was learnt."""
    named = {test.name: test for test in tests}
    prior = named.get(COVERS_PRIOR)
    if prior is None or prior.passed or named[COVERS_ANSWER].figure <= MOST_HELD_BACK:
        return None
    return prior.message


def has_mixed(draws: PosteriorDraws) -> list[Check]:
    """Of chains that follow gradients."""
    apart = (
        f"The chains that sampled the learned posterior disagree (R-hat {draws.r_hat:.2f}). It may "
        "have several modes, or a funnel: write a hierarchy in its other form, centred or not."
    )
    rough = (
        f"{draws.divergent:.0%} of the sampler's moves diverged, so a narrow part of the posterior "
        "may be missing. Write a hierarchy in its other form, centred or not."
    )
    is_smooth = not draws.divergent > MOST_DIVERGENT
    return [
        Check("the chains agree", draws.r_hat, MOST_R_HAT, not draws.r_hat > MOST_R_HAT, apart),
        Check("few moves diverged", draws.divergent, MOST_DIVERGENT, is_smooth, rough),
    ]

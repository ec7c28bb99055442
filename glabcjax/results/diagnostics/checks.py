"""Tests of a learned posterior. Each gives a figure, its limit and a verdict."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from glabcjax.chains.outputs import Simulations
from glabcjax.learning.criticism.surprise import ALARMING, NAMED, overall, surprising
from glabcjax.learning.regression.standardise import fit_standardiser, outlyingness, some_rows
from glabcjax.learning.truncation import Truncation
from glabcjax.model.candidates import effective_size
from glabcjax.model.decoding import draw_prior, natural_log_prior
from glabcjax.model.space import Space
from glabcjax.proposals.mixture import fit_tailed
from glabcjax.storage.frozen.summaries import Summaries

MISFIT = "The model does not reproduce the data"
NOMINAL = 0.9
# Intervals a quarter too narrow cover 78%, and those 1.6 times too wide cover 99%.
LEAST_COVERAGE = 0.78
MOST_COVERAGE = 0.992
STANDARD_ERRORS = 3.5
MOST_STRAY = 0.1  # of the draws, where the simulations or the ABC sample have nothing
# In the last round: in spreads, and as a ratio.
MOST_SHIFT = 1.0
MOST_NARROWING = 1.8
BEYOND = 1.3  # how much further out than nearly all simulations the data may lie
LEAST_EXPONENT = 0.7  # a likelihood that must be flattened more is still far from the true one
MOST_DISAGREEMENT = 0.5  # in log density: a member then typically differs by a factor of 1.6
MOST_LOST = 0.1  # nats: as if one parameter were a tenth too wide
ROWS_A_PARAMETER = 100  # under which a regression's own error nears half a spread
LEAST_ESS = 20  # of an ABC sample that is worth comparing with
MOST_NAMED = 6
RAREST = 0.001  # the share of the prior beyond an answer, under which the two conflict
PRIOR_DRAWS = 8192
FLAT = 0.1  # in log density, within which rounding may part a flat prior's values


class Check(NamedTuple):
    name: str
    figure: float  # NaN if it could not be made
    limit: float
    passed: bool = True
    message: str = ""  # what a failure means


def failures(tests: Sequence[Check]) -> list[str]:
    return [test.message for test in tests if not test.passed]


def with_one_misfit(messages: Sequence[str]) -> list[str]:
    """Two checks can see the same misfit, and then share a warning."""
    misfits = [text for text in messages if text.startswith(MISFIT)]
    joined = " ".join([*misfits[:1], *(text.removeprefix(f"{MISFIT}. ") for text in misfits[1:])])
    return [joined if text in misfits else text for text in messages if text not in misfits[1:]]


def table(checks: Sequence[Check]) -> Any:
    import pandas

    rows = [
        (
            c.figure,
            c.limit,
            "failed" if not c.passed else "not run" if np.isnan(c.figure) else "passed",
        )
        for c in checks
    ]
    names = pandas.Index([check.name for check in checks], name="check")
    return pandas.DataFrame(rows, names, ["figure", "limit", "verdict"])


def reproduces_data(
    gaps: np.ndarray, labels: Sequence[str], summaries: Summaries | None = None
) -> Check:
    """Are the observed outputs as usual as simulated ones? `gaps` are simulated less observed."""
    name = "the model can produce the data"
    gaps = some_rows(gaps[~np.isnan(gaps[:, 0])])
    if len(gaps) < 20:
        return Check(name, np.nan, BEYOND)
    rows = np.vstack([gaps, np.zeros_like(gaps[:1])]).astype(float)
    scores = outlyingness(rows, rows[:-1])
    statistics = [scores.max(axis=1), (np.minimum(scores, 10) ** 2).mean(axis=1) ** 0.5]
    if summaries is not None:
        estimates = summaries(rows.astype(gaps.dtype))
        statistics.append(outlyingness(estimates, estimates[:-1]).max(axis=1))
    if len(gaps) >= 20 * gaps.shape[1] > 20:
        statistics.append(_mahalanobis(fit_standardiser(gaps)(rows)))
    figure = max(map(_excess, statistics))
    worst = np.argsort(-scores[-1])[:MOST_NAMED]
    missed = sorted(worst[scores[-1, worst] >= 0.5 * scores[-1].max()])
    message = (
        f"{MISFIT}: they lie outside those simulated near the best "
        f"fit, most of all in {', '.join(labels[index] for index in missed)}. Check the simulator, "
        "the prior and the data's units, or add a source of noise."
    )
    return Check(name, figure, BEYOND, figure <= BEYOND, message)


class PriorSample(NamedTuple):
    log_density: np.ndarray
    quantiles: np.ndarray

    @classmethod
    def of(cls, rng: np.random.Generator, space: Space) -> "PriorSample":
        draws = draw_prior(space, rng, PRIOR_DRAWS)
        return cls(natural_log_prior(space, draws), np.quantile(draws, [0.16, 0.5, 0.84], axis=0))


def agrees_with_prior(prior: PriorSample, space: Space, draws: np.ndarray) -> Check:
    """The figure is the share of the prior that has less density than the answer usually has."""
    draws = some_rows(draws)
    usual = np.median(natural_log_prior(space, draws))
    share = float(np.mean(prior.log_density <= usual + FLAT))
    low, centre, high = prior.quantiles
    gaps = np.median(draws, axis=0) - centre
    worst = np.argmax(abs(gaps) / (np.where(gaps > 0, high - centre, centre - low) + 1e-300))
    message = (
        "The prior and the data conflict: the posterior lies far in the prior's tail, most of all "
        f"for {space.labels[worst]}. It is a compromise between the two, so check the prior."
    )
    return Check("the prior allows for the data", share, RAREST, share >= RAREST, message)


def explains_each_value(p_values: np.ndarray, name_of: Callable[[np.ndarray], str]) -> Check:
    """The figure is the p-value of the most surprising values, allowing for their number."""
    name = "the model explains each value"
    if np.isnan(p_values).all():
        return Check(name, np.nan, ALARMING)
    figure = overall(p_values)
    if figure > ALARMING:
        return Check(name, figure, ALARMING)
    message = (
        f"{MISFIT}. It cannot explain {name_of(surprising(p_values, NAMED))}: see `surprise`. If "
        "those are errors, mark them as gaps, or call infer with robust=True."
    )
    return Check(name, figure, ALARMING, False, message)


def _mahalanobis(rows: np.ndarray) -> np.ndarray:
    rows = rows - rows[:-1].mean(axis=0)
    covariance = rows[:-1].T @ rows[:-1] / len(rows) + 1e-4 * np.eye(rows.shape[1])
    return (rows * np.linalg.solve(covariance, rows.T).T).sum(axis=1) ** 0.5


def _excess(values: np.ndarray) -> float:
    """The last value, on a scale from 0 at the others' median to 1 near their largest."""
    values = np.log(values + 0.01)  # on this scale, heavy tails do not pass for a misfit
    middle, top = np.quantile(values[:-1], [0.5, 0.997], method="higher")
    few = 1 + 12 / len(values)  # the largest of few is an underestimate
    return float((values[-1] - middle) / max(few * (top - middle), 0.05))


def covers(name: str, ranks: np.ndarray | None, labels: Sequence[str]) -> Check:
    """Do 90% intervals hold the parameters that made the data? The figure is the worst share."""
    if ranks is None or len(ranks) < 10:
        return Check(name, np.nan, LEAST_COVERAGE)
    shares = (abs(ranks - 0.5) < NOMINAL / 2).mean(axis=0)
    error = (NOMINAL * (1 - NOMINAL) / len(ranks)) ** 0.5
    least = min(LEAST_COVERAGE, NOMINAL - STANDARD_ERRORS * error)
    worst = shares.argmin()
    limit = max(MOST_COVERAGE, NOMINAL + 2 * STANDARD_ERRORS * error)
    if shares[worst] >= least and shares.max() > limit:
        worst = shares.argmax()
    else:
        limit = least
    message = (
        f"On simulated data, 90% intervals for {labels[worst]} hold the truth {shares[worst]:.0%} "
        "of the time. Raise max_simulations."
    )
    return Check(name, float(shares[worst]), limit, bool(limit == least <= shares[worst]), message)


def is_confident(weights: dict[str, float]) -> Check:
    """How far did held-out simulations have to flatten the likelihood?"""
    total = sum(weights.values())
    message = (
        f"The learned likelihood was overconfident on held-out simulations, and was raised to the "
        f"power {total:.2f}. The answer is wider for it, probably too wide. Raise max_simulations."
    )
    return Check(
        "it needed little widening", total, LEAST_EXPONENT, total >= LEAST_EXPONENT, message
    )


def members_agree(disagreement: float) -> Check:
    """Networks that were trained alike differ where the simulations leave the answer open."""
    message = (
        f"The learned likelihoods disagree by {disagreement:.1f} in log density over the "
        "posterior, so its shape is still uncertain, and it may be too wide or off centre. "
        "Raise max_simulations."
    )
    passed = not disagreement > MOST_DISAGREEMENT
    return Check("the networks agree", disagreement, MOST_DISAGREEMENT, passed, message)


def lost_nothing(gain: float) -> Check:
    """The idle estimators look at the data in other ways. They would add `gain` nats."""
    message = (
        f"Another view of the data finds {gain:.2f} nats that the answer has missed, so it is too "
        "wide or off centre. Raise max_simulations."
    )
    return Check("another view finds nothing more", gain, MOST_LOST, not gain > MOST_LOST, message)


def agrees_with_abc(
    rng: np.random.Generator, draws: np.ndarray, vectors: np.ndarray, weights: np.ndarray
) -> Check:
    """The ABC sample is blurred, but never wrong about where mass can be."""
    name = "it agrees with the ABC sample"
    if effective_size(weights) < max(LEAST_ESS, 5 * vectors.shape[1]):
        return Check(name, np.nan, MOST_STRAY)
    truncation = Truncation.of(rng, fit_tailed(rng, vectors.astype(float), weights))
    share = float((truncation.depth(some_rows(draws)) < -1).mean())
    message = (
        f"{share:.0%} of the learned posterior lay where the exact ABC sample has no mass. Raise "
        "max_simulations."
    )
    return Check(name, share, MOST_STRAY, share <= MOST_STRAY, message)


def is_covered(draws: np.ndarray, rows: Simulations, truncation: Truncation, stored: int) -> Check:
    """Does the answer lie among the parameters that were simulated?

    `stored` counts the simulations, if none of them was aimed at these data.
    """
    low = rows.vector.min(axis=0)
    high = rows.vector.max(axis=0)
    outside = ((draws < low) | (draws > high)).any(axis=1)
    outside |= truncation.depth(draws) < -1
    share = float(outside.mean())
    limit = MOST_STRAY / 2 + 4 * len(low) / rows.size
    message = (
        f"The simulations do not cover the posterior: {share:.0%} of it lies beyond the parameters "
        "that were simulated. Raise max_simulations, so that more can be run there."
    )
    is_thin = rows.size < min(stored / 2, ROWS_A_PARAMETER * (1 + len(low)))
    if is_thin and share <= limit:
        share = 1 - rows.size / stored
        limit = 0.5
        message = (
            f"The simulations hardly cover the posterior: only {rows.size:,} of the {stored:,} lie "
            "near it. Raise max_simulations, so that more can be run there."
        )
    return Check("the simulations cover it", share, limit, share <= limit, message)


def has_settled(draws: np.ndarray, before: np.ndarray | None, labels: Sequence[str]) -> Check:
    """Has the last round left it much as it was? The figure is the change over what is allowed."""
    name = "it has stopped changing"
    if before is None:
        return Check(name, np.nan, 1)
    now, then = (np.quantile(part, [0.05, 0.95], axis=0) for part in (draws, before))
    widths = [np.ptp(ends.astype(float), axis=0) + 1e-300 for ends in (now, then)]
    shifts = abs(now - then).mean(axis=0) / (np.maximum(*widths) / 3.29) / MOST_SHIFT
    changes = np.maximum(shifts, abs(np.log(widths[0] / widths[1])) / np.log(MOST_NARROWING))
    worst = int(changes.argmax())
    message = (
        f"The posterior of {labels[worst]} was still changing in the last round, so more "
        "simulations would change it again. Raise max_simulations."
    )
    return Check(name, float(changes[worst]), 1, bool(changes[worst] <= 1), message)

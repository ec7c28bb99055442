"""Holding a learned posterior against its checks, and the wider answer to give if one fails."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glabcjax.chains.outputs import Simulations
from glabcjax.learning.adjustment import Adjustment, fit_adjustment
from glabcjax.learning.learner import Fit
from glabcjax.learning.standardise import some_rows
from glabcjax.model.decoding import describe
from glabcjax.model.model import Model
from glabcjax.results import export
from glabcjax.results.trust import checks
from glabcjax.results.trust.checks import Check
from glabcjax.simulators import data

WIDENED = 0.5  # the likelihood's exponent in a doubtful answer: about 1.4 times as wide
MOST_TRIES = 100


class Evidence(NamedTuple):
    """What an answer is held against."""

    abc_vectors: np.ndarray
    abc_weights: np.ndarray
    fresh: Simulations | None = None  # from the answer itself
    earlier: np.ndarray | None = None  # draws from the round before


class Verdict(NamedTuple):
    draws: np.ndarray
    tests: list[Check]
    messages: list[str]
    weights: dict[str, float]


def judge(
    rng: np.random.Generator,
    model: Model,
    fit: Fit,
    draws: np.ndarray,
    evidence: Evidence,
    draw_tempered: Callable[[float], np.ndarray],
) -> Verdict:
    labels, fresh, ranks = model.space.labels, evidence.fresh, None
    bank = describe(model.space, some_rows(draws, 1024))
    if fresh is not None and fresh.succeeded.any():
        fresh = fresh.rows(fresh.succeeded)
        weights = np.array(list(fit.weights.values()))
        ranks = fit.contrast(fresh, bank).ranks(rng, weights, fresh.natural, bank.natural)
    predictive = fresh if fresh is not None and fresh.size >= 25 else fit.rows
    outputs = data.labels(model.comparison.target, export.OBSERVED_NAME)
    grave = [
        checks.reproduces_data(predictive.gaps, outputs, fit),
        checks.agrees_with_abc(rng, draws, evidence.abc_vectors, evidence.abc_weights),
    ]
    tests = [
        *grave,
        checks.covers("it agrees with fresh simulations from itself", ranks, labels),
        checks.has_settled(draws, evidence.earlier, labels),
        checks.covers("its intervals cover on held-out simulations", fit.ranks, labels),
        checks.is_covered(draws, fit.rows, fit.region),
    ]
    failed = [test.message for test in tests if not test.passed]
    # What fails only these is probably too wide already.
    mild = [checks.is_confident(fit.weights), checks.members_agree(fit.disagreement(bank))]
    tests += mild
    if not failed:
        return Verdict(
            draws, tests, [test.message for test in mild if not test.passed], fit.weights
        )
    if all(test.passed for test in grave):
        done = "The answer has been widened, and may still be wrong."
        weights_now = {name: WIDENED * weight for name, weight in fit.weights.items()}
        return Verdict(draw_tempered(WIDENED), tests, [f"{m} {done}" for m in failed], weights_now)
    done = "The wider ABC posterior is returned, smoothed and not adjusted."
    safer = smooth(rng, model, evidence.abc_vectors, evidence.abc_weights, len(draws), fit)
    return Verdict(safer, tests, [f"{message} {done}" for message in failed], {})


def smooth(
    rng: np.random.Generator,
    model: Model,
    vectors: np.ndarray,
    weights: np.ndarray,
    count: int,
    fit: Fit | None = None,
) -> np.ndarray:
    """Distinct draws from a density fitted to a weighted sample."""
    while 1 / (weights**2).sum() < min(4 * vectors.shape[1] + 8, np.count_nonzero(weights) / 2):
        weights = weights**0.8 / (weights**0.8).sum()  # too few to show a spread, so err wide
    density = fit_adjustment(rng, vectors, vectors[:, :0], weights)
    return draw_inside(rng, model, density, np.zeros(0), count, fit)


def draw_inside(
    rng: np.random.Generator,
    model: Model,
    density: Adjustment,
    summary: np.ndarray,
    count: int,
    fit: Fit | None,
) -> np.ndarray:
    """Only where the prior has support, which integers can leave, and simulations can succeed."""
    kept = np.empty((0, model.space.size))
    for _ in range(MOST_TRIES):
        rows = describe(model.space, density.draw(rng, summary, count))
        inside = rows.log_prior > -np.inf
        if fit is not None and fit.success is not None:
            inside &= fit.success.log_chance(fit.coordinates(rows)) > -np.inf
        kept = np.concatenate([kept, rows.vector[inside]])
        if len(kept) >= count:
            return kept[:count]
    raise ValueError("The fitted density lies outside the prior's support. Raise max_simulations.")

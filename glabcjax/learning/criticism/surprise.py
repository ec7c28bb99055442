"""Which observed values the fitted model cannot explain.

A value's score is minus its log density, given the parameters and, in a series, the values before
it. Its p-value is the share of simulated values that score as high, so it holds even where the
learned density is off.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp

from glabcjax.chains.outputs import Simulations
from glabcjax.learning.estimators.base import Estimator
from glabcjax.learning.learner import FitResult
from glabcjax.learning.regression.standardise import outlyingness, some_rows
from glabcjax.learning.training_set import Observation
from glabcjax.model.decoding import Parameters
from glabcjax.storage.frozen.scaling import tame

# Rates of false discovery: for a warning; and for naming values, or setting them aside for one
# round of a robust fit, after which they are judged again.
ALARMING = 0.005
NAMED = 0.05
WRONGLY_LEFT_OUT = 0.02  # the chance that a robust answer goes without any sound value
MOST_OUTLIERS = 0.2  # of the values
SETS = 16  # of parameters, or of data, that are scored at once
CALIBRATING = (2**16, 32, 1024)  # simulated values, and the fewest and the most rows of them
TAIL = 40  # highest scores, beyond which p-values fall exponentially
MOST_PASSES = 6


class Surprise(NamedTuple):
    p_values: np.ndarray  # of each flat output; NaN for a gap
    cleaned: np.ndarray  # the outputs, with plausible values in place of the suspect ones


def surprising(p_values: np.ndarray, level: float) -> np.ndarray:
    """Benjamini and Hochberg's (1995) choice, which allows for the number of values."""
    ordered = np.sort(p_values[~np.isnan(p_values)])
    passes = ordered <= level * np.arange(1, len(ordered) + 1) / max(len(ordered), 1)
    passes[max(int(MOST_OUTLIERS * len(ordered)), 1) :] = False
    return p_values <= ordered[passes].max(initial=-1)


def gross(p_values: np.ndarray) -> np.ndarray:
    """Bonferroni's choice, for p-values under a fit that the errors no longer distort."""
    return surprising(p_values, NAMED) & (p_values * np.sum(p_values >= 0) <= WRONGLY_LEFT_OUT)


def overall(p_values: np.ndarray) -> float:
    """Simes's p-value: the least level at which some value is surprising."""
    ordered = np.sort(p_values[~np.isnan(p_values)])
    levels = ordered * len(ordered) / np.arange(1, len(ordered) + 1)
    return float(levels[: max(int(MOST_OUTLIERS * len(ordered)), 1)].min(initial=1))


def best_density(learned: FitResult) -> Estimator | None:
    """Of the estimators that give each value a density."""
    fit = learned.fit
    densities = [own for own in fit.estimators.values() if own.is_density]
    return max(
        densities, key=lambda e: (fit.exponents[e.name], learned.scores[e.name]), default=None
    )


def find_surprise(
    rng: np.random.Generator,
    learned: FitResult,
    draws: Parameters,
    observation: Observation,
    predictive: Simulations,
) -> Surprise:
    """`draws` are from the posterior, and `predictive` was simulated at or near it."""
    density = best_density(learned)
    scorer: Scorer
    if density is None:
        rows = predictive.rows(slice(-CALIBRATING[2], None))
        scorer = Marginal(rows.outputs.astype(float))
    else:
        rows = _calibrating_rows(learned)
        scorer = Conditional(density)
    is_present = np.isin(
        np.arange(len(observation.values)), np.concatenate(observation.layout, None)
    )
    tail = Tail.of(scorer(rows.parameters, rows.outputs), is_present)
    sets = draws.rows(rng.integers(len(draws.vector), size=SETS))

    def score(values: np.ndarray) -> np.ndarray:
        return np.log(SETS) - logsumexp(-scorer(sets, np.tile(values, (SETS, 1))), axis=0)

    cleaned = observation.values.copy()
    p_values = tail.p_values(score(cleaned))
    is_unseen = is_present & _never_seen(cleaned, learned.rows.outputs)
    p_values[is_unseen] = 1 / (1 + learned.rows.size)
    is_replaced = np.zeros(len(cleaned), bool)
    for _ in range(MOST_PASSES):
        is_new = scorer.earliest(surprising(p_values, NAMED) & ~is_replaced)
        if not is_new.any():
            break
        # What follows a gross error in a series is judged again, as if that had been ordinary.
        variants = np.where(is_new, rows.outputs[rng.integers(rows.size, size=SETS)], cleaned)
        chosen = np.argmin(scorer(sets, variants) - rng.gumbel(size=variants.shape), axis=0)
        cleaned = variants[chosen, np.arange(len(cleaned))]
        is_replaced |= is_new
        p_values = np.where(is_replaced | is_unseen, p_values, tail.p_values(score(cleaned)))
    return Surprise(p_values, cleaned)


def _never_seen(values: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Which differ from an output that never varies, and so has no density."""
    is_constant = outputs.min(axis=0) == outputs.max(axis=0)
    return is_constant & ~np.isclose(values, outputs[0], rtol=1e-6, atol=0)


def _calibrating_rows(learned: FitResult) -> Simulations:
    """From the inner half of the newest, where the density is at its best."""
    count = int(np.clip(CALIBRATING[0] // learned.rows.outputs.shape[1], *CALIBRATING[1:]))
    newest = learned.rows.rows(slice(-2 * count, None))
    return newest.rows(np.argsort(-learned.fit.truncation.depth(newest.vector))[:count])


class Scorer(Protocol):
    def __call__(self, parameters: Parameters, outputs: np.ndarray) -> np.ndarray:
        """Of each row of flat outputs, at its own parameters."""

    def earliest(self, is_suspect: np.ndarray) -> np.ndarray:
        """Those whose scores owe nothing to another of them."""


class Conditional(NamedTuple):
    density: Estimator

    def __call__(self, parameters: Parameters, outputs: np.ndarray) -> np.ndarray:
        log_density, log_jacobian = self.density.by_output(parameters, outputs)
        scores = np.nan_to_num(log_jacobian - log_density, nan=1e30, posinf=1e30)
        return np.where(self.density.is_scored(outputs.shape[1]), scores, 0)

    def earliest(self, is_suspect: np.ndarray) -> np.ndarray:
        return is_suspect & ~self.density.follows(is_suspect)


class Marginal(NamedTuple):
    """For data too few to have a density by value: each against its own posterior predictive."""

    predicted: np.ndarray

    def __call__(self, parameters: Parameters, outputs: np.ndarray) -> np.ndarray:
        return tame(outlyingness(outputs, some_rows(self.predicted))) ** 2 / 2

    def earliest(self, is_suspect: np.ndarray) -> np.ndarray:
        return is_suspect


class Tail(NamedTuple):
    usual: np.ndarray  # each output's mean score; NaN for a gap
    ordered: np.ndarray  # all scores, less those

    @classmethod
    def of(cls, scores: np.ndarray, is_present: np.ndarray) -> "Tail":
        usual = np.minimum(scores, np.median(scores, axis=0) + 10).mean(axis=0)
        ordered = np.sort((scores - usual)[:, is_present], axis=None)
        return cls(np.where(is_present, usual, np.nan), ordered)

    def p_values(self, scores: np.ndarray) -> np.ndarray:
        excess = scores - self.usual
        total = len(self.ordered)
        count = min(TAIL, max(total // 4, 1))
        edge = self.ordered[-count]
        scale = max(np.median(self.ordered[-count:] - edge) / np.log(2), 1)
        within = 1 - np.searchsorted(self.ordered, excess - 1e-4) / total
        beyond = count / total * np.exp(-np.clip(excess - edge, 0, 600) / scale)
        return np.where(excess <= edge + 1e-4, within, beyond)

"""Judging likelihoods on simulations that did not train them.

A held-out data set is shown its own parameters among a bank of others from the same design. Under
the true likelihood, the chance that each made it is proportional to its likelihood. That scores
any estimator, of whatever view of the data, and needs neither the design's density nor a sampler.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from glabcjax.learning.estimators.base import Estimator
from glabcjax.learning.scoring.tables import against, crossed, paired
from glabcjax.model.decoding import Parameters
from glabcjax.runtime.devices import side_by_side

MISSES = 0.01  # the share of data sets that may be misjudged outright without ruling the score
TRUST = 3.0  # how firmly the weights are held to a sum of 1, in log likelihood
LEAST_EVIDENCE = 1.0  # in log likelihood, for a lower sum: less is the held-out rows' own noise
POWERS = (1.0, 0.3, 0.1)  # at which an estimator alone is tried
CLEARLY = 2.0  # standard errors
IMMATERIAL = 0.01  # nats a data set
MATERIAL = 0.1  # the same, however few data sets show it
AS_SHARP = 0.88  # the share of the best exponents' sum that a subset's must reach
NEGLIGIBLE = 0.08  # a weight that is not worth evaluating its likelihood for


class ContrastiveScore(NamedTuple):
    """Log likelihoods of held-out data sets, shaped (estimator, data set, 1 + bank): own first."""

    table: np.ndarray
    offsets: np.ndarray | float = 0.0  # known log factors, shaped (data set, 1 + bank)

    @classmethod
    def of(
        cls, readings: Sequence[tuple[Estimator, np.ndarray]], own: Parameters, bank: Parameters
    ) -> "ContrastiveScore":
        """Each estimator comes with its values of the data sets, which the `own` rows made."""

        def table(reading: tuple[Estimator, np.ndarray]) -> np.ndarray:
            estimator, values = reading
            truths = paired(estimator, own, values)[:, None]
            return np.hstack([truths, crossed(estimator, bank, values).mean(axis=0)]) - truths

        tables = np.array(side_by_side(table, readings))
        return cls(np.clip(np.nan_to_num(tables, nan=-1e4), -1e4, 1e4).astype(np.float32))

    @classmethod
    def nearby(
        cls,
        readings: Sequence[tuple[Estimator, np.ndarray]],
        negatives: Parameters,
        log_design: np.ndarray,
    ) -> "ContrastiveScore":
        """Against each data set's own row of `negatives`, which begins with the truth."""

        def table(reading: tuple[Estimator, np.ndarray]) -> np.ndarray:
            estimator, values = reading
            return against(estimator, negatives, values).mean(axis=0)

        return cls.of_tables(np.array(side_by_side(table, readings)), log_design)

    @classmethod
    def of_tables(cls, tables: np.ndarray, log_design: np.ndarray) -> "ContrastiveScore":
        tables = np.nan_to_num(tables - tables[..., :1], nan=-1e4)
        return cls(np.clip(tables, -1e4, 1e4).astype(np.float32), log_design)

    def chances(self, weights: np.ndarray) -> np.ndarray:
        logs = np.tensordot(weights.astype(np.float32), self.table, 1) + self.offsets
        chances = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -50))
        return chances / chances.sum(axis=1, keepdims=True)

    def score(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """The information gained about the parameters, in nats a data set, and its gradient."""
        chances = self.chances(weights)
        size = self.table.shape[2]
        own = chances[:, 0].astype(float)
        floored = own + MISSES / size
        slopes = -np.einsum("kij,ij->ki", self.table, chances) * own / floored
        return float(np.log(floored * size).mean()), slopes.mean(axis=1)

    def scores(self) -> np.ndarray:
        """Of each estimator alone, flattened if that helps."""
        return self._scores_at_powers().max(axis=1)

    def _scores_at_powers(self) -> np.ndarray:
        ones = np.eye(len(self.table))
        return np.array([[self.score(power * one)[0] for power in POWERS] for one in ones])

    def best_weights(self) -> np.ndarray:
        """Exponents for the estimators' product. A sum below 1 widens an overconfident one."""
        from scipy import optimize

        size, count = self.table.shape[:2]

        def cost(weights: np.ndarray) -> tuple[float, np.ndarray]:
            (score, slope) = self.score(weights)
            slack = 1 - weights.sum()
            return TRUST / count * slack**2 - score, -2 * TRUST / count * slack - slope

        first, power = divmod(int(self._scores_at_powers().argmax()), len(POWERS))
        start = 0.9 * POWERS[power] * np.eye(size)[first]
        limit = optimize.LinearConstraint(np.ones(size), 0.05, 1)
        options = {"ftol": 1e-4, "maxiter": 25}
        found = optimize.minimize(
            cost,
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * size,
            constraints=limit,
            options=options,
        ).x
        kept = found * (found >= NEGLIGIBLE * found.sum())
        if not kept.any() or cost(found)[0] > cost(start)[0]:  # steep slopes can throw it far
            return start
        whole = kept / kept.sum()
        flattened = whole * found.sum()
        gain = self.score(flattened)[0] - self.score(whole)[0]
        return flattened if count * gain > LEAST_EVIDENCE else whole

    def best_within(self, subset: np.ndarray) -> np.ndarray:
        """The best weights that leave out all other estimators."""
        weights = np.zeros(len(self.table))
        weights[subset] = self._replace(table=self.table[subset]).best_weights()
        return weights

    def sure_gain(self, weights: np.ndarray, others: np.ndarray) -> float:
        """The score of `weights` over that of `others`, less what chance could explain."""
        gains = self._log_chances(weights) - self._log_chances(others)
        return float(gains.mean() - CLEARLY * gains.std() / len(gains) ** 0.5)

    def first_as_good(self, candidates: Iterable[np.ndarray]) -> np.ndarray:
        """The first of these weights that are not clearly worse than the best; or else those."""
        best = self.best_weights()
        for weights in candidates:
            gains = self._log_chances(best) - self._log_chances(weights)
            allowance = min(CLEARLY * gains.std() / len(gains) ** 0.5 + IMMATERIAL, MATERIAL)
            if gains.mean() <= allowance and weights.sum() >= AS_SHARP * best.sum():
                return weights
        return best

    def _log_chances(self, weights: np.ndarray) -> np.ndarray:
        return np.log(self.chances(weights)[:, 0] + MISSES / self.table.shape[2])

    def ranks(
        self, rng: np.random.Generator, weights: np.ndarray, own: np.ndarray, bank: np.ndarray
    ) -> np.ndarray:
        """Where each data set's own parameters fall in its posterior. Uniform if that is right."""
        chances = self.chances(weights)
        ranks = []
        for truth, others in zip(own.T, np.moveaxis(bank, -1, 0)):
            below = (chances[:, 1:] * (others < truth[:, None])).sum(axis=1)
            tied = chances[:, 0] + (chances[:, 1:] * (others == truth[:, None])).sum(axis=1)
            ranks.append(below + rng.random(len(truth)) * tied)
        return np.column_stack(ranks)

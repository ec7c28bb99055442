"""Choosing the estimators' exponents on tuning rows, and asking checking rows what that missed."""

from collections.abc import Mapping

import numpy as np

from glabcjax.chains.outputs import Simulations
from glabcjax.learning.estimators.base import Estimator
from glabcjax.learning.scoring.contrastive import ContrastiveScore
from glabcjax.learning.scoring.negatives import nearby_negatives
from glabcjax.learning.scoring.tables import crossed
from glabcjax.learning.training_set import TrainingSet
from glabcjax.model.decoding import Parameters
from glabcjax.model.space import Space

AMPLE_ROWS = 100  # for each output, with which a Gaussian cannot be overfitted
MOST_FOR_A_BANK = 12  # parameters, beyond which no set in a bank competes with a data set's own
TOLERABLE = 0.3  # nats that a density may trail by, and still be taken for atypical data
# With these, two answers' distance at the data is ranked among those at simulations.
NUM_SETS = 31
BANK = 128
ATYPICAL = 0.95
WRONG_SHAPE = 0.001  # nats a value, which these many held-out values show clearly:
SHAPE_VALUES = 2**15


class Stacking:
    def __init__(
        self,
        rng: np.random.Generator,
        space: Space,
        training_set: TrainingSet,
        estimators: Mapping[str, Estimator],
        bank: Parameters,
        summaries: np.ndarray,
    ) -> None:
        """`bank` is from the rows that train, and `summaries` are those of all rows."""
        self.rng = rng
        self.space = space
        self.training_set = training_set
        self.estimators = list(estimators.values())
        self.bank = bank
        self.design = (
            training_set.rows.vector[training_set.is_train],
            summaries[training_set.is_train],
        )

    def choose(self, rows: Simulations) -> tuple[np.ndarray, np.ndarray]:
        """Each estimator's exponent, and its score alone.

        Real data are never quite the model's. A whole data set may then lie outside all
        simulations, where summaries extrapolate, while each of its values is still ordinary. So
        densities of the outputs are preferred unless clearly worse, and even then if the data show
        such an extrapolation.
        """
        contrastive = self._contrastive(rows)
        is_plain = np.array([own.is_plain for own in self.estimators])
        is_direct = np.array([own.is_direct for own in self.estimators])
        direct = np.flatnonzero(is_direct)
        is_ample = self.training_set.is_train.sum() > AMPLE_ROWS * rows.outputs.shape[1]

        def best_of(subset: np.ndarray) -> np.ndarray:
            weights = contrastive.best_within(subset)
            if is_ample and not weights[~is_plain].any():
                # It is surer than the few rows that would flatten it.
                return weights / weights.sum()
            return weights

        subsets = [np.array([index]) for index in self._truest_first(direct, rows)]
        if len(direct) > 1:
            subsets.append(direct)
        weights = contrastive.first_as_good(map(best_of, subsets))
        may_trail = np.flatnonzero(is_direct & [own.may_trail for own in self.estimators])
        if may_trail.size and weights[~is_direct].any():
            safer = best_of(may_trail)
            loss = contrastive.score(weights)[0] - contrastive.score(safer)[0]
            if loss < TOLERABLE and self._part_at_the_data(rows, weights, safer):
                weights = safer
        return weights, contrastive.scores()

    def lost_information(self, rows: Simulations, weights: np.ndarray) -> float:
        """What the estimators that have no part in the answer would surely add, in nats."""
        if weights.all() or rows.size < NUM_SETS:
            return np.nan
        contrastive = self._contrastive(rows)
        own = contrastive.best_within(np.flatnonzero(weights))
        return max(contrastive.sure_gain(contrastive.best_weights(), own), 0.0)

    def _truest_first(self, direct: np.ndarray, rows: Simulations) -> list[int]:
        """In their usual order, but with the simplest density last if its shape is wrong.

        A wrong shape costs each answer too little for a contrast to show, but every value shows it.
        """
        densities = [index for index in direct if self.estimators[index].is_density][:2]
        if len(densities) < 2 or not self.training_set.config.is_last:
            return list(direct)
        rows = rows.rows(slice(max(SHAPE_VALUES // rows.outputs.shape[1], NUM_SETS)))
        simplest, other = (
            self.estimators[index].by_output(rows.parameters, rows.outputs)[0].mean(axis=1)
            for index in densities
        )
        is_wrong = np.median(other - simplest) > WRONG_SHAPE
        return sorted(direct, key=lambda index: bool(is_wrong and index == densities[0]))

    def _contrastive(self, rows: Simulations) -> ContrastiveScore:
        readings = [(own, own.read(rows.outputs)) for own in self.estimators]
        has_density = any(own.is_density for own in self.estimators)
        if not has_density and self.space.size <= MOST_FOR_A_BANK:
            return ContrastiveScore.of(readings, rows.parameters, self.bank)
        negatives = nearby_negatives(self.rng, self.space, rows.vector, *self.design)
        return ContrastiveScore.nearby(readings, *negatives)

    def _part_at_the_data(self, rows: Simulations, first: np.ndarray, second: np.ndarray) -> bool:
        """Whether two sets of exponents give answers further apart there than at simulations."""
        bank = self.bank.rows(slice(BANK))
        outputs = np.vstack([self.training_set.observation.values, rows.outputs[:NUM_SETS]])
        logs = np.zeros((2, len(outputs), len(bank.vector)))
        for estimator, *powers in zip(self.estimators, first, second):
            if any(powers):
                table = crossed(estimator, bank, estimator.read(outputs)).mean(axis=0)
                logs += np.multiply.outer(powers, np.nan_to_num(table, nan=-1e30))
        chances = np.exp(logs - logs.max(axis=2, keepdims=True))
        means = chances @ self.training_set.coordinates(bank) / chances.sum(axis=2, keepdims=True)
        distances = np.linalg.norm(means[0] - means[1], axis=1)
        return bool(distances[0] > np.quantile(distances[1:], ATYPICAL))

"""What every estimator of the likelihood is."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Either
from glabcjax.learning.training_set import Statistics, TrainingSet
from glabcjax.model.decoding import Parameters
from glabcjax.pytrees import pytree

WarmStart = dict[str, Any]  # a plain record, which the next round's fit may go on from


@pytree
class Estimator:
    """A subclass gives its `name`, `fit` and `log_prob`. Its shapes should outlast a refit."""

    name: ClassVar[str]
    is_density: ClassVar[bool] = False  # a normalised density of the raw outputs, or a log factor
    # The time that a fit must have to afford it, over the least that any fit takes.
    cost: ClassVar[float] = 0.0
    may_rest: ClassVar[bool] = True  # for a round, when far behind
    # Whether, if direct, it may lose a little on held-out rows and still be used for unusual data.
    may_trail: ClassVar[bool] = True

    statistics: Statistics

    @classmethod
    def fit(
        cls, rng: np.random.Generator, training_set: TrainingSet, previous: WarmStart | None
    ) -> Self | None:
        """None if it does not apply to these simulations."""
        raise NotImplementedError

    def log_prob(self, parameters: Parameters, values: Array) -> Array:
        """Of each row of values at its row of parameters, shaped (member of the ensemble, row).

        Either may have just one row, which then serves all the other's.
        """
        raise NotImplementedError

    def by_output(
        self, parameters: Parameters, outputs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For a density: that of each flat output, and the log Jacobian that it includes.

        Each row of `outputs` is at its own parameters. In a series a value is given those before.
        """
        raise NotImplementedError

    def is_scored(self, size: int) -> np.ndarray:
        """For a density: which of the `size` flat outputs have a term in it."""
        raise NotImplementedError

    def follows(self, is_marked: np.ndarray) -> np.ndarray:
        """Which flat outputs are given a marked one among their nearest earlier values."""
        return np.zeros_like(is_marked)

    @property
    def num_terms(self) -> int:
        """The densities that one evaluation adds up, which sets its cost."""
        return 1

    @property
    def is_direct(self) -> bool:
        """Whether it can be believed at data that are not quite the model's."""
        return self.is_density

    @property
    def is_plain(self) -> bool:
        """Whether it is one Gaussian of the outputs, which least squares alone has fitted."""
        return False

    def warm_start(self) -> WarmStart:
        return {}

    def padded(self, values: Either) -> Either:
        """The statistics' values, in the fixed shape that `log_prob` takes."""
        return values

    def read(self, outputs: Either) -> Either:
        return self.padded(self.statistics(outputs))

    @jax.jit
    def log_likelihood(self, parameters: Parameters, outputs: Array) -> Array:
        """Of one flat data set at one parameter set."""
        return self.log_prob(parameters.rows(None), self.read(outputs[None])).mean()

    def without_statistics(self) -> Self:
        """All that `log_prob` needs. The statistics' shapes change with the simulations."""
        return dataclasses.replace(self, statistics=None)  # type: ignore[arg-type]

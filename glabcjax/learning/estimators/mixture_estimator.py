"""What the estimators that learn a mixture density of a short vector share."""

from typing import Self

import numpy as np
from jax import Array

from glabcjax.basics.arrays import Either
from glabcjax.learning.estimators.base import Estimator, WarmStart
from glabcjax.learning.networks.mixture_density import (
    MixtureDensity,
    Shape,
    fit_mixture_density,
    pad,
)
from glabcjax.learning.regression.coordinates import Coordinates
from glabcjax.learning.training_set import Embedding, TrainingSet
from glabcjax.model.decoding import Parameters
from glabcjax.pytrees import pytree
from glabcjax.training.trainer import Schedule


@pytree
class MixtureEstimator(Estimator):
    coordinates: Coordinates
    density: MixtureDensity

    @classmethod
    def of(
        cls,
        rng: np.random.Generator,
        training_set: TrainingSet,
        embedding: Embedding,
        previous: WarmStart | None,
        *,
        correlated: bool,
        spare: int = 0,
    ) -> Self:
        """It keeps the last round's shape if that will do. A new one has `spare` entries.

        A simulation may have several vectors of values, along a second axis.
        """
        size = embedding.values.shape[-1]
        repeats = embedding.values[0].size // size
        shape = Shape(size + spare + (size + spare) % 2, correlated)
        previous = previous or {}
        earlier = Shape(previous.get("size", 0), previous.get("correlated", correlated))
        if earlier.correlated == correlated and size <= earlier.size <= 2 * size + 4:
            shape = earlier
        density = fit_mixture_density(
            rng,
            np.repeat(training_set.inputs, repeats, axis=0),
            embedding.values.reshape(-1, size),
            np.repeat(training_set.is_train, repeats),
            shape,
            previous.get("layers"),
            Schedule(training_set.config.steps, training_set.config.keep_going),
        )
        return cls(embedding.statistics, training_set.coordinates, density)

    def log_prob(self, parameters: Parameters, values: Array) -> Array:
        return self.density.log_prob(self.coordinates(parameters), values)

    def warm_start(self) -> WarmStart:
        return self.density.shape._asdict() | {"layers": self.density.layers}

    def padded(self, values: Either) -> Either:
        return pad(values, self.density.shape.size)

"""The likelihood of a short vector under a Gaussian process, whose own uncertainty widens it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.blocks import round_up
from glabcjax.learning.estimators.base import Estimator
from glabcjax.learning.gaussian_process.process import GaussianProcess, fit_kernels
from glabcjax.learning.gaussian_process.residuals import ResidualDensity, fit_residuals
from glabcjax.learning.regression.coordinates import Coordinates
from glabcjax.learning.regression.standardise import fit_standardiser
from glabcjax.learning.training_set import Embedding, TrainingSet
from glabcjax.model.decoding import Parameters
from glabcjax.pytrees import pytree
from glabcjax.storage.frozen.scaling import Standardiser

SLOTS = 128  # for rows, or a multiple
MOST_TUNING = 160  # rows that choose the kernels, which costs their number cubed many times
ROUGH_PASSES = 2  # that weigh down the noisier rows


@pytree
class Emulator(Estimator):
    name = "emulator"

    coordinates: Coordinates
    standard: Standardiser
    process: GaussianProcess
    residuals: ResidualDensity

    def log_prob(self, parameters: Parameters, values: Array) -> Array:
        means, variances = self.process(jnp.asarray(self.coordinates(parameters)))
        misses = (self.standard(values) - means) / jnp.sqrt(variances)
        return (self.residuals.log_density(misses) - jnp.log(variances).sum(axis=1) / 2)[None]

    def worth(self, candidates: Parameters, targets: Parameters) -> np.ndarray:
        """What a simulation at each candidate would teach about the outputs at the targets."""
        inputs = (self.coordinates(own).astype(float) for own in (candidates, targets))
        return self.process.worth(*inputs)


@pytree
class SummaryEmulator(Emulator):
    name = "summary emulator"


class Emulation(NamedTuple):
    """A fitted emulator, with what it takes to leave out a row."""

    estimator: Emulator
    process: GaussianProcess
    residuals: ResidualDensity
    outputs: np.ndarray

    @classmethod
    def of(
        cls, kind: type[Emulator], training_set: TrainingSet, embedding: Embedding
    ) -> "Emulation":
        # Rotating the inputs would hide that an output depends on only a few.
        unrotated = np.eye(len(training_set.coordinates.whiten), dtype=np.float32)
        coordinates = training_set.coordinates._replace(whiten=unrotated)
        inputs = coordinates(training_set.rows.parameters).astype(float)
        standard = fit_standardiser(embedding.values)
        outputs = standard(embedding.values).astype(float)
        some = np.linspace(0, len(inputs) - 1, min(len(inputs), MOST_TUNING)).astype(int)
        kernels = fit_kernels(inputs[some], outputs[some], training_set.config.keep_going)
        roughness = np.ones(len(inputs))
        for _ in range(1 + ROUGH_PASSES):
            process = GaussianProcess.of(kernels, inputs, outputs, roughness)
            means, variances = process.without_own(inputs[:, None])
            residuals, roughness = fit_residuals((outputs - means[:, 0]) / variances[:, 0] ** 0.5)
            roughness /= roughness.mean()
        slots = round_up(len(inputs), SLOTS)
        parts = coordinates, standard, process.in_slots(slots), residuals.in_slots(slots)
        return cls(kind(embedding.statistics, *parts), process, residuals, outputs)

    def without_own(self, negatives: Parameters) -> np.ndarray:
        """The log likelihood of each of the last rows at its negatives, had it been left out."""
        shape = negatives.log_prior.shape
        flat = Parameters(*(column.reshape(-1, *column.shape[2:]) for column in negatives))
        inputs = self.estimator.coordinates(flat).astype(float).reshape(*shape, -1)
        means, variances = self.process.without_own(inputs)
        misses = (self.outputs[-len(means) :, None] - means) / variances**0.5
        return self.residuals.without_own(misses) - np.log(variances).sum(axis=2) / 2

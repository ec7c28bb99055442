"""What the estimators that learn a density value by value share."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.blocks import map_blocks
from glabcjax.internals.programs import program
from glabcjax.learning.autoregressive.density import Networks
from glabcjax.learning.autoregressive.preparation import Prepared
from glabcjax.learning.autoregressive.sequence import PACKET, PACKETS_A_STEP, SequenceDensity
from glabcjax.learning.autoregressive.table import TableDensity
from glabcjax.learning.estimators.base import Estimator
from glabcjax.learning.regression.coordinates import Coordinates
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.summaries.coded_values import CodedValues
from glabcjax.learning.training_set import TrainingSet
from glabcjax.model.decoding import Parameters
from glabcjax.pytrees import pytree
from glabcjax.training.trainer import Schedule

SETS_AT_ONCE = 16
STEPS_A_ROW = 0.12
LATE_FACTOR = 5  # the most of what other estimators take, in the fit before the last
STEP_FACTORS = (0.6, 2)  # the least and the most of what other estimators take


def schedule_for(training_set: TrainingSet, size: int) -> Schedule:
    """For data sets of so many values."""
    steps = training_set.config.steps
    one_pass = training_set.is_train.sum() * size / (PACKET * PACKETS_A_STEP)
    if training_set.config.is_before_last:
        steps = int(np.clip(one_pass, steps, LATE_FACTOR * steps))
    if training_set.config.is_last:  # errors add up over the values, so long data need more
        wanted: float = SETTINGS.steps_a_value * size
        steps = int(steps * np.clip(wanted / SETTINGS.last_fit.steps[1], *STEP_FACTORS))
        wanted = max(STEPS_A_ROW * training_set.rows.size, one_pass)
        steps = max(steps, int(np.clip(wanted, *SETTINGS.value_steps)))
    return Schedule(steps, training_set.config.keep_going)


Product = SequenceDensity | TableDensity


@pytree
class ValueEstimator(Estimator):
    is_density = True
    cost = 2.0

    coordinates: Coordinates
    sequence: Product
    networks: Networks

    @classmethod
    def of(
        cls,
        rng: np.random.Generator,
        training_set: TrainingSet,
        prepared: Prepared,
        sequence: SequenceDensity,
    ) -> Self:
        embedding = prepared.embedding
        schedule = schedule_for(training_set, embedding.values.shape[-1])
        networks = sequence.train(
            rng,
            training_set.inputs,
            embedding.values,
            training_set.is_train,
            prepared.residuals,
            schedule,
        )
        return cls(embedding.statistics, training_set.coordinates, sequence, networks)

    @property
    def num_terms(self) -> int:
        return len(self.sequence.used)

    def log_prob(self, parameters: Parameters, values: Array) -> Array:
        inputs = jnp.asarray(self.coordinates(parameters))
        by_member = jax.vmap(self.sequence.log_prob, (0, None, None))
        if len(values) == 1:
            return by_member(self.networks, inputs, values[0])
        inputs = jnp.broadcast_to(inputs, (len(values), inputs.shape[1]))
        pairs = inputs[:, None], values
        return jax.lax.map(lambda pair: by_member(self.networks, *pair)[:, 0], pairs).T

    def by_output(
        self, parameters: Parameters, outputs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        values = self._coded(outputs)
        inputs = self.coordinates(parameters)
        size = outputs.shape[1]
        by_place = functools.partial(_by_place, *jax.device_put((self.sequence, self.networks)))
        log_density = map_blocks(by_place, inputs, values, size=SETS_AT_ONCE)
        log_jacobian = self._coded.log_jacobian(values)
        return self._coded.flat(log_density, size), self._coded.flat(log_jacobian, size)

    def is_scored(self, size: int) -> np.ndarray:
        return self._coded.flat(np.asarray(self._coded.used), size)

    def follows(self, is_marked: np.ndarray) -> np.ndarray:
        by_place = is_marked[self._coded.index] & self._coded.used
        return self._coded.flat(self.sequence.follows(by_place), len(is_marked))

    @property
    def _coded(self) -> CodedValues:
        assert isinstance(self.statistics, CodedValues)
        return self.statistics


@program
def _by_place(sequence: Product, networks: Networks, inputs: Array, values: Array) -> Array:
    """The members' mean, for each data set at its own row of inputs."""
    by_member = jax.vmap(sequence.by_place, (0, None, None))
    return jax.lax.map(lambda pair: by_member(networks, *pair).mean(axis=0), (inputs, values))

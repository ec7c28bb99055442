"""The density of one column of a trial, given the parameters, covariates and earlier columns."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import namespace
from glabcjax.learning.networks.ensemble import Layers, apply_network, log_sum, new_networks
from glabcjax.learning.regression.standardise import some_rows
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.trials.coding import IMPOSSIBLE, ColumnTransform, Transformed
from glabcjax.learning.trials.features import Inputs
from glabcjax.learning.trials.johnson import Johnson, first_heads
from glabcjax.learning.trials.trend import TrialTrend
from glabcjax.pytrees import pytree, static
from glabcjax.training.trainer import Schedule, train

LOG_IMPOSSIBLE = -100.0  # finite, so that one such value leaves a posterior to warn about
LOOKED_AT = 8192  # rows that choose the scale
# What each must gain, in nats a value. A trend bends an edge that would else move in a line.
TREND_GAIN = 0.7
LOG_GAIN = 0.35


class ColumnForm(NamedTuple):
    num_kinds: int
    has_others: bool
    is_grid: bool

    def log_prob(self, heads: Array, reading: Transformed) -> Array:
        """`heads` has a first axis of its own, and else broadcasts against the reading."""
        logits, mixture = jnp.split(heads, [self.num_kinds])
        logits -= log_sum(logits, 0)
        total = jnp.full(reading.kind.shape, LOG_IMPOSSIBLE, heads.dtype)
        for kind in range(self.num_kinds):
            total = jnp.where(reading.kind == kind, logits[kind], total)
        if not self.has_others:
            return total
        position, log_extent, end = map(jnp.asarray, reading[1:])
        if self.is_grid:
            density = Johnson.of(mixture).log_cell(position, log_extent, end)
        else:
            density = Johnson.of(mixture).log_density(position) + log_extent
        return total + jnp.where(reading.kind == self.num_kinds - 1, density, 0)


@pytree
class ColumnDensity:
    coding: ColumnTransform
    trend: TrialTrend
    layers: Layers  # of an ensemble

    @property
    def form(self) -> ColumnForm:
        return ColumnForm(self.coding.num_kinds, self.coding.has_others, self.coding.is_grid)

    def log_prob(self, inputs: Inputs, reading: Transformed) -> Array:
        """At n rows of inputs, of values shaped (any, n). Shaped (member, any, n)."""
        heads = self._heads(inputs)[:, :, None]
        return jax.vmap(self.form.log_prob, (0, None))(heads, self.residual(inputs, reading))

    def residual(self, inputs: Inputs, reading: Transformed) -> Transformed:
        if not self.coding.has_others:
            return reading
        mean, log_scale = self.trend(inputs)
        position = (reading.position - mean) * namespace(mean).exp(-log_scale)
        return reading._replace(position=position, log_extent=reading.log_extent - log_scale)

    def sample(self, key: Array, inputs: Inputs) -> Array:
        """A value for each of n rows of inputs."""
        member_key, kind_key, value_key = jax.random.split(key, 3)
        heads = self._heads(inputs)
        member = jax.random.randint(member_key, (1, 1, heads.shape[2]), 0, len(heads))
        logits, mixture = jnp.split(jnp.take_along_axis(heads, member, 0)[0], [self.form.num_kinds])
        kind = jax.random.categorical(kind_key, logits, axis=0)
        if not self.coding.has_others:
            return self.coding.write(kind, jnp.zeros(kind.shape))
        mean, log_scale = self.trend(inputs)
        position = mean + jnp.exp(log_scale) * Johnson.of(mixture).sample(value_key)
        return self.coding.write(kind, position)

    def tails(self, inputs: Inputs, reading: Transformed, shares: Array) -> Array:
        """The chances of a lower and of a higher value, for n values that are no gaps.

        Each value's own chance is divided between the two by its `shares`, which if they are
        uniform makes the result uniform too (Dunn and Smyth 1996).
        """
        reading = self.residual(inputs, reading)

        def of_member(heads: Array) -> Array:
            logits, mixture = jnp.split(heads, [self.form.num_kinds])
            chances = jax.nn.softmax(logits.at[self.coding.gap].set(-jnp.inf), axis=0)
            kinds = jnp.arange(len(chances))[:, None]
            below, own, above = (
                jnp.sum(chances * is_so, axis=0)
                for is_so in (kinds < reading.kind, kinds == reading.kind, kinds > reading.kind)
            )
            parts = jnp.stack([shares, 1 - shares])
            if self.coding.has_others:
                others = self._tails_of_others(Johnson.of(mixture), reading, shares)
                parts = jnp.where(reading.kind == self.coding.other, others, parts)
            return jnp.stack([below, above]) + own * parts

        tails = jax.vmap(of_member)(self._heads(inputs)).mean(axis=0)
        return jnp.where(reading.kind == IMPOSSIBLE, jnp.array([[0], [1]]), tails)

    def _tails_of_others(self, mixture: Johnson, reading: Transformed, shares: Array) -> Array:
        position = jnp.asarray(reading.position)
        if not self.coding.is_grid:
            return jnp.stack(mixture.tails(position))
        half = jnp.exp(reading.log_extent) / 2
        low = jnp.stack(mixture.tails(jnp.where(reading.end < 0, -jnp.inf, position - half)))
        high = jnp.stack(mixture.tails(jnp.where(reading.end > 0, jnp.inf, position + half)))
        return (1 - shares) * low + shares * high

    def _heads(self, inputs: Inputs) -> Array:
        """Shaped (member, head, n)."""
        return apply_network(self.layers, jnp.asarray(inputs.tamed).T)


class TrainingRun(NamedTuple):
    """A column whose networks are yet to be trained, and their examples."""

    untrained: ColumnDensity
    examples: np.ndarray  # the inputs, and then the reading's residual

    @classmethod
    def of(
        cls, coding: ColumnTransform, inputs: Inputs, values: np.ndarray, num_params: int
    ) -> "TrainingRun":
        column = ColumnDensity(coding, TrialTrend.flat(inputs, num_params), [])
        if coding.has_others:
            column = _with_best_scale(column, inputs, values, num_params)
        residual = column.residual(inputs, column.coding.read(values))
        return cls(column, np.column_stack([inputs.tamed, *residual]).astype(np.float32))

    def member(self, rng: np.random.Generator, training: np.ndarray, schedule: Schedule) -> Layers:
        form = self.untrained.form
        kind, position, *_ = self.examples[:, -len(Transformed._fields) :].T
        bias = np.log([np.mean(kind == own) + 1e-7 for own in range(form.num_kinds)])
        if form.has_others:
            others = some_rows(position[kind == form.num_kinds - 1])
            bias = np.concatenate([bias, first_heads(rng, others)])
        size = self.examples.shape[1] - len(Transformed._fields)
        start = new_networks(rng, size, bias[None], SETTINGS.trials.width)
        return train(rng, _Loss(form), start, self.examples, training, schedule)

    def trained(self, members: list[Layers]) -> ColumnDensity:
        layers = jax.tree.map(lambda *parts: np.concatenate(parts), *members)
        return dataclasses.replace(self.untrained, layers=layers)


def _with_best_scale(
    column: ColumnDensity, inputs: Inputs, values: np.ndarray, num_params: int
) -> ColumnDensity:
    """On its own scale or its logarithm's, and with a trend or without, by a Laplace's score."""
    others = np.flatnonzero(column.coding.read(values).kind == column.coding.other)

    def option(rows: np.ndarray, is_logged: bool, has_trend: bool) -> ColumnDensity:
        coding = column.coding.standardised(some_rows(values[rows], LOOKED_AT), is_logged)
        trend = column.trend
        if has_trend:
            trend = TrialTrend.fit(
                inputs.rows(rows), coding.read(values[rows]).position, num_params
            )
        return ColumnDensity(coding, trend, [])

    def score(choice: tuple[bool, bool]) -> float:
        few = some_rows(others, LOOKED_AT)
        fitted = option(few[::2], *choice)
        residual = fitted.residual(inputs.rows(few[1::2]), fitted.coding.read(values[few[1::2]]))
        log_size = np.log(np.mean(np.minimum(np.abs(residual.position), 10)) + 1e-30)
        return float(residual.log_extent.mean() - log_size - np.dot(choice, (LOG_GAIN, TREND_GAIN)))

    scales = {False, column.coding.can_be_logged}
    trends = {False, len(others) > 20 * inputs.linear.shape[1]}
    choices = sorted((is_logged, has_trend) for is_logged in scales for has_trend in trends)
    return option(others, *max(choices, key=score))


@pytree
class _Loss:
    form: ColumnForm = static()

    def __call__(self, layers: Layers, examples: Array) -> Array:
        inputs, reading = jnp.split(examples, [len(examples) - len(Transformed._fields)])
        return -self.form.log_prob(apply_network(layers, inputs), Transformed(*reading))

"""Gaussian mixtures about a quadratic trend, set by an ensemble of networks.

Short vectors get several components with full covariances. Long ones get one component with
independent entries, which is the usual curve plus noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Either, Numbers, matmul, namespace
from glabcjax.learning.networks.ensemble import Layers, apply_network, fits, log_sum, new_networks
from glabcjax.learning.regression.radial_basis import MOST_INPUTS, RadialBasis
from glabcjax.learning.regression.standardise import whitening
from glabcjax.learning.regression.trend import Trend
from glabcjax.learning.settings import SETTINGS
from glabcjax.pytrees import pytree, static
from glabcjax.training.trainer import Schedule, train

JITTER = 0.01  # of the residual spread, added so that no component can collapse on tied values
FLOOR = 1e-3  # of the total spread: what a deterministic direction is taken to vary by
LOG_SPREADS = 6.0  # either way from the residual spread
SHORT = 4  # entries, which are quicker written out than as matrices, and get most components


class Shape(NamedTuple):
    """Of the mixture. Entries past those in use are masked, so that one program serves."""

    size: int
    correlated: bool

    @property
    def components(self) -> int:
        if not self.correlated:
            return 1
        if self.size <= SHORT:
            return 8
        return 3 if self.size <= 12 else 2

    @property
    def pairs(self) -> tuple[np.ndarray, ...]:
        return np.tril_indices(self.size if self.correlated else 0, -1)

    def log_density(self, outputs: Array, values: Array, used: Numbers) -> Array:
        """For each column of `values`, under its own column of a network's outputs or the only one.

        A component has a logit, means, log spreads, and couplings of each entry to earlier ones.
        """
        parts = outputs.reshape(self.components, -1, outputs.shape[-1])
        logits, means, logs, couplings = jnp.split(parts, [1, 1 + self.size, 1 + 2 * self.size], 1)
        logs = LOG_SPREADS * jnp.tanh(logs / LOG_SPREADS)
        log_weights = logits[:, 0] - log_sum(logits, 0)
        if self.size <= SHORT and outputs.shape[-1] == 1:
            entries = [
                (values[at] - means[:, at]) * jnp.exp(-logs[:, at]) for at in range(self.size)
            ]
            coupled = list(entries)
            for at, (row, column) in enumerate(zip(*self.pairs)):
                coupled[row] += couplings[:, at] * entries[column]
            squares = sum(own**2 * used[at] for at, own in enumerate(coupled))
            return log_sum(log_weights - (logs * used[:, None]).sum(axis=1) - 0.5 * squares, 0)
        white = (values - means) * jnp.exp(-logs)
        if couplings.shape[1] and outputs.shape[-1] == 1:
            slots = np.zeros((self.size, self.size), int)  # the first slot holds a zero
            slots[self.pairs] = 1 + np.arange(couplings.shape[1])
            white += jnp.pad(couplings[..., 0], ((0, 0), (1, 0)))[:, slots] @ white
        elif couplings.shape[1]:
            rows, columns = (np.eye(self.size, dtype=np.float32)[index] for index in self.pairs)
            white += rows.T @ (couplings * (columns @ white))
        return log_sum(log_weights - ((0.5 * white**2 + logs) * used[:, None]).sum(axis=1), 0)


@pytree
class MixtureDensity:
    shape: Shape = static()
    trend: Trend
    whiten: Numbers  # a matrix, or one factor an entry
    used: Numbers  # 1 for each entry in use
    layers: Layers
    radial_basis: RadialBasis | None = None

    @property
    def is_plain(self) -> bool:
        """Whether it is one Gaussian about the trend."""
        return _is_plain(self.layers)

    def log_prob(self, inputs: np.ndarray, values: Array) -> Array:
        """Up to a constant, shaped (member, row). One row of either serves all the other's."""
        means = self.trend(inputs) + (0 if self.radial_basis is None else self.radial_basis(inputs))
        residuals = _white(values - means, self.whiten).T
        outputs = apply_network(self.layers, jnp.asarray(inputs).T)
        return jax.vmap(self.shape.log_density, (0, None, None))(outputs, residuals, self.used)


@pytree
class _Loss:
    shape: Shape = static()
    used: Numbers

    def __call__(self, layers: Layers, examples: Array) -> Array:
        inputs, residuals = jnp.split(examples, [len(examples) - self.shape.size])
        return -self.shape.log_density(apply_network(layers, inputs), residuals, self.used)


def fit_mixture_density(
    rng: np.random.Generator,
    inputs: np.ndarray,
    values: np.ndarray,
    training: np.ndarray,
    shape: Shape,
    previous: Layers | None,
    schedule: Schedule,
) -> MixtureDensity:
    """The density of `values` given `inputs`, going on from `previous` networks if they fit."""
    size = values.shape[1]
    trend, left_out = Trend.fit(inputs[training], values[training])
    residuals = values - trend(inputs)
    radial_basis = None
    if shape.correlated and inputs.shape[1] <= MOST_INPUTS:
        radial_basis, left_out = RadialBasis.fit(inputs[training], left_out)
        residuals -= radial_basis(inputs)
        radial_basis = radial_basis._replace(
            coefficients=pad(np.asarray(radial_basis.coefficients), shape.size)
        )
    floor = FLOOR * values[training].std(axis=0) + 1e-9
    if shape.correlated:
        whiten = whitening(left_out, FLOOR)
    else:
        whiten = 1 / np.hypot(left_out.std(axis=0), floor)
    residuals[training] = left_out
    residuals = _white(residuals + floor * rng.standard_normal(values.shape, np.float32), whiten)
    residuals += JITTER * rng.standard_normal(values.shape, np.float32)

    start = new_networks(rng, inputs.shape[1], _first_outputs(rng, shape))
    if previous is not None and fits(previous, start):
        start = [*previous[:-1], start[-1]]
        if _is_plain(previous):  # its components coincide, and no gradient would part them
            previous = None
    else:
        previous = None
    used = (np.arange(shape.size) < size).astype(np.float32)
    examples = np.hstack([inputs, pad(residuals, shape.size)]).astype(np.float32)
    # One Gaussian, if it does as well, is far surer in the tails, where real data often lie.
    plain = [*start[:-1], (start[-1][0], np.zeros_like(start[-1][1]))]
    layers = train(rng, _Loss(shape, used), start, examples, training, schedule, previous, plain)
    trend = Trend(*(pad(np.asarray(part), shape.size) for part in trend))
    whiten = np.pad(whiten, (0, shape.size - size)).astype(np.float32)
    return MixtureDensity(shape, trend, whiten, used, layers, radial_basis)


def pad(values: Either, size: int) -> Either:
    """With zeros after the last axis's entries, in 32 bits."""
    widths = [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])]
    return namespace(values).pad(values, widths).astype(np.float32)


def _is_plain(layers: Layers) -> bool:
    return not any(np.any(part) for part in layers[-1])


def _first_outputs(rng: np.random.Generator, shape: Shape) -> np.ndarray:
    """Components that lie apart, so that they can specialise, yet together are nearly normal."""
    lead = SETTINGS.members, shape.components
    outputs = np.zeros((*lead, 1 + 2 * shape.size + len(shape.pairs[0])))
    offsets = rng.normal(size=(*lead, 2 * shape.size)) / shape.size**0.5
    outputs[:, :, 1 : 1 + 2 * shape.size] = 0.15 * (offsets - offsets.mean(1, keepdims=True))
    return outputs.reshape(SETTINGS.members, -1)


def _white(values: Either, whiten: Numbers) -> Either:
    return matmul(values, whiten) if whiten.ndim == 2 else values * whiten

"""A learned likelihood: Gaussian mixtures about a quadratic trend, set by an ensemble of networks.

Short vectors get several components with full covariances. Long ones get one component with
independent entries, which is the usual curve plus noise.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from glabcjax.basics.arrays import namespace
from glabcjax.learning.coordinates import Trend
from glabcjax.learning.likelihood.ensemble import (
    MEMBERS,
    Layers,
    new_networks,
    predict,
    train_networks,
)
from glabcjax.learning.standardise import whitening

JITTER = 0.01  # of the residual spread, added so that no component can collapse on tied values
FLOOR = 1e-3  # of the total spread: what a deterministic direction is taken to vary by
LOG_SPREADS = 6.0  # either way from the residual spread
CROSSED_AT_ONCE = 2**17  # log densities, which then stay in the cache


class Shape(NamedTuple):
    """Of the mixture. Entries past those in use are masked, so that one program serves."""

    size: int
    correlated: bool

    @property
    def components(self) -> int:
        return 1 if not self.correlated else 8 if self.size <= 4 else 3 if self.size <= 12 else 2

    @property
    def pairs(self) -> tuple[np.ndarray, ...]:
        return np.tril_indices(self.size * self.correlated, -1)

    def unpack(self, outputs: Any) -> tuple[Any, Any, Any, Any]:
        """Log weights, means, log spreads and couplings: (member, component, entry, example)."""
        xp, size = namespace(outputs), self.size
        parts = outputs.reshape(len(outputs), self.components, -1, outputs.shape[-1])
        logits, means, logs, couplings = xp.split(parts, [1, 1 + size, 1 + 2 * size], axis=2)
        logs = LOG_SPREADS * xp.tanh(logs / LOG_SPREADS)
        return logits[:, :, 0] - _log_sum(logits), means, logs, couplings

    def log_density(self, outputs: Any, values: Any, used: Any) -> Any:
        """Shaped (member, example), for `values` and `used` shaped (member, entry, example)."""
        xp, (weights, means, logs, couplings) = namespace(outputs), self.unpack(outputs)
        white = (values[:, None] - means) * xp.exp(-logs)
        if couplings.shape[2]:
            rows, columns = (np.eye(self.size, dtype=np.float32)[index] for index in self.pairs)
            white = white + rows.T @ (couplings * (columns @ white))
        return _log_sum(weights - (used[:, None] * (0.5 * white**2 + logs)).sum(axis=2))


class MixtureDensity(NamedTuple):
    shape: Shape
    trend: Trend
    whiten: np.ndarray  # a matrix, or one factor an entry
    layers: Layers

    def log_likelihood(self, inputs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The members' mean log density of each row of `values`, or of one, at each of `inputs`."""
        return self.by_member(inputs, values).mean(axis=0)

    def by_member(self, inputs: np.ndarray, values: np.ndarray) -> np.ndarray:
        residuals, used = _padded(self._white(values - self.trend(inputs)), self.shape.size)
        return self.shape.log_density(predict(self.layers, inputs), residuals.T[None], used.T[None])

    def crossed(self, inputs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The same for every row of `values` at every row of `inputs`, shaped (value, input)."""
        size, values = values.shape[1], self._white(values).astype(float)
        outputs = predict(self.layers, inputs).astype(float)
        weights, means, logs, couplings = self.shape.unpack(outputs)
        means = means[:, :, :size].swapaxes(2, 3) + self._white(self.trend(inputs))
        logs = logs[:, :, :size].swapaxes(2, 3)
        # A log density is linear in the values and their products, so one matrix product serves.
        if self.shape.correlated:
            roots = np.tile(np.eye(self.shape.size), (*logs.shape[:3], 1, 1))
            rows, columns = self.shape.pairs
            roots[..., rows, columns] = couplings.swapaxes(2, 3)
            roots = roots[..., :size, :size] * np.exp(-logs)[..., None, :]
            precisions = roots.mT @ roots
            pulls = (precisions @ means[..., None])[..., 0]
            products = (values[:, None] * values[:, :, None]).reshape(len(values), -1)
            precisions = precisions.reshape(*logs.shape[:3], -1)
        else:
            precisions, products = np.exp(-2 * logs), values**2
            pulls = precisions * means
        heights = weights - (logs + 0.5 * pulls * means).sum(axis=3)
        slopes = np.concatenate([pulls, -0.5 * precisions, heights[..., None]], axis=3)
        terms = np.column_stack([values, products, np.ones(len(values))])

        def at(slopes: np.ndarray) -> np.ndarray:
            members = [_log_sum((terms @ own.mT).astype(np.float32)[None])[0] for own in slopes]
            return np.mean(members, axis=0)

        width = max(CROSSED_AT_ONCE // (len(terms) * self.shape.components), 1)
        return np.hstack([*map(at, np.split(slopes, range(width, len(inputs), width), axis=2))])

    def _white(self, values: np.ndarray) -> np.ndarray:
        return values @ self.whiten if self.whiten.ndim == 2 else values * self.whiten


def fit_mixture_density(
    rng: np.random.Generator,
    inputs: np.ndarray,
    values: np.ndarray,
    training: np.ndarray,
    *,
    correlated: bool,
    previous: Layers | None,
    shape: Shape | None,
    spare: int,
    steps: int,
    keep_going: Callable[[], bool],
) -> MixtureDensity:
    """The density of `values` given `inputs`.

    It keeps the last round's `shape` if that will do. A new one has `spare` entries to grow into.
    """
    size = values.shape[1]
    if shape is None or shape.correlated != correlated or not size <= shape.size <= 2 * size + 4:
        shape = Shape(size + spare + (size + spare) % 2, correlated)
    trend, own = Trend.fit(inputs[training], values[training])
    floor = FLOOR * values.std(axis=0) + 1e-9
    whiten = whitening(own, FLOOR) if correlated else 1 / np.hypot(own.std(axis=0), floor)
    density = MixtureDensity(shape, trend, whiten, [])
    residuals = values - trend(inputs)
    residuals[training] = own
    residuals = density._white(residuals + floor * rng.standard_normal(values.shape, np.float32))
    residuals += JITTER * rng.standard_normal(values.shape, np.float32)

    bias = np.zeros((MEMBERS, shape.components, 1 + 2 * shape.size + len(shape.pairs[0])))
    if shape.components > 1:  # apart, so that they can specialise, yet together nearly normal
        for start in (1, 1 + shape.size):
            offsets = rng.normal(size=(MEMBERS, shape.components, shape.size)) / shape.size**0.5
            bias[:, :, start : start + shape.size] = 0.15 * (
                offsets - offsets.mean(1, keepdims=True)
            )
    fresh = new_networks(rng, inputs.shape[1], bias.reshape(MEMBERS, -1))
    columns = inputs, np.hstack(_padded(residuals, shape.size))
    layers = train_networks(
        rng, _loss(shape), fresh, previous, columns, training, steps, keep_going
    )
    return density._replace(layers=layers)


@functools.cache
def _loss(shape: Shape) -> Any:
    def loss(outputs: Any, targets: Any) -> Any:
        return -shape.log_density(outputs, targets[:, : shape.size], targets[:, shape.size :])

    return loss


def _padded(values: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    padded, used = np.zeros((2, len(values), size), np.float32)
    padded[:, : values.shape[1]], used[:, : values.shape[1]] = values, 1
    return padded, used


def _log_sum(terms: Any) -> Any:
    """Over the second axis."""
    xp, top = namespace(terms), terms.max(axis=1)
    top = top if xp is np else jax.lax.stop_gradient(top)
    return top + xp.log(xp.exp(xp.maximum(terms - top[:, None], -50)).sum(axis=1))

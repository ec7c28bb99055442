"""A weighted sum of Gaussians: the density behind the mixture, KDE and Gaussian families."""

import dataclasses
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from glabcjax.basics.arrays import Numbers, matmul, namespace
from glabcjax.proposals.components import ALL, Index
from glabcjax.pytrees import pytree

# One vector, or for many points a list with an array for each coordinate.
Coordinates: TypeAlias = Array | list[Array]

WRITTEN_OUT = 8  # dimensions, up to which a product with a triangular matrix is spelt out


@pytree
class Gaussians:
    """Components with a covariance each, or one for all. Unused slots have zero weight."""

    cumulative: Numbers  # weights
    log_heights: Numbers  # of each weighted component, at its mean
    centre: Numbers
    means: Numbers
    whitened_means: Numbers  # about the centre
    factors: Numbers  # Cholesky factors, shaped (components or 1, size, size)
    inverses: Numbers  # of the factors

    @classmethod
    def of(cls, weights: Numbers, means: Numbers, covariances: Numbers) -> "Gaussians":
        xp = namespace(weights)
        real = jnp.result_type(float)
        weights = weights / weights.sum()
        factors = xp.linalg.cholesky(covariances)
        inverses = xp.linalg.inv(factors)
        log_volumes = xp.log(xp.diagonal(factors, axis1=1, axis2=2) * (2 * xp.pi) ** 0.5).sum(1)
        log_weights = xp.where(weights > 0, xp.log(xp.where(weights > 0, weights, 1)), -xp.inf)
        # The density must be about the rounded means that draws use, however far off the origin.
        centre = matmul(weights, means).astype(real)
        means = means.astype(real)
        gaps = means.astype(inverses.dtype) - centre
        return cls(
            cumulative=weights.cumsum().astype(real),
            log_heights=(log_weights - log_volumes).astype(real),
            centre=centre,
            means=means,
            whitened_means=(inverses * gaps[:, None]).sum(axis=2).astype(real),
            factors=factors.astype(real),
            inverses=inverses.astype(real),
        )

    def first(self, count: int) -> "Gaussians":
        """Without the later slots, which must be unused."""
        cut = jax.tree.map(lambda table: table[:count], self)
        return dataclasses.replace(cut, centre=self.centre)

    def sample(self, key: Array) -> Array:
        normal = jax.random.normal(key, (len(self.centre) + 1,), self.centre.dtype)
        mark = jax.scipy.special.ndtr(normal[0]) * self.cumulative[-1]
        index = jnp.sum(self.cumulative[:-1] < mark)
        return jnp.asarray(self.place(index, normal[1:]))

    def log_prob(self, vector: Array) -> Array:
        return jax.nn.logsumexp(self.log_heights - self.half_squares(vector))

    def place(self, index: Array, white: Coordinates) -> Coordinates:
        """The point of one component at standard coordinates `white`."""
        mean = jnp.asarray(self.means).at[index].get(mode="clip")
        factor = jnp.asarray(self.factors).at[index].get(mode="clip")  # there may be one for all
        if isinstance(white, list):
            return [mean[row] + _row_times(factor, row, white) for row in range(len(white))]
        return mean + (factor * white).sum(axis=1)

    def half_squares(self, vector: Coordinates, index: Index = ALL) -> Array:
        """Half the squared Mahalanobis distance to each component, or to those at `index`."""
        size = len(self.centre)
        inverses = self.inverses[index]
        whitened_means = self.whitened_means[index]
        if size > WRITTEN_OUT:
            product = jnp.matmul(inverses, jnp.asarray(vector) - self.centre, precision="highest")
            return 0.5 * jnp.sum((product - whitened_means) ** 2, axis=-1)
        gaps = [vector[row] - self.centre[row] for row in range(size)]
        white = [_row_times(inverses, row, gaps) - whitened_means[..., row] for row in range(size)]
        return 0.5 * _total([coordinate**2 for coordinate in white])


def _row_times(triangle: Numbers, row: int, vector: list[Array]) -> Array:
    """One entry of a lower triangular matrix times a vector. Spelt out, it fuses into one pass."""
    return _total([vector[column] * triangle[..., row, column] for column in range(row + 1)])


def _total(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])

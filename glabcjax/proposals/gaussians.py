"""A weighted sum of Gaussians: the density behind the mixture, KDE and Gaussian families."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from glabcjax.basics.arrays import matmul, namespace
from glabcjax.pytrees import pytree


@pytree
class Gaussians:
    """Components with a covariance each, or one for all. Unused slots have zero weight."""

    cumulative: Any
    log_heights: Any
    centre: Any
    means: Any
    whitened_means: Any
    factors: Any  # Cholesky factors, shaped (components or 1, size, size)
    inverses: Any

    @classmethod
    def of(cls, weights: Any, means: Any, covariances: Any) -> "Gaussians":
        xp = namespace(weights)
        weights = weights / weights.sum()
        factors = xp.linalg.cholesky(covariances)
        inverses, centre = xp.linalg.inv(factors), matmul(weights, means)
        log_volumes = xp.log(xp.diagonal(factors, axis1=1, axis2=2) * (2 * xp.pi) ** 0.5).sum(1)
        log_weights = xp.where(weights > 0, xp.log(xp.where(weights > 0, weights, 1)), -xp.inf)
        whitened = (inverses * (means - centre)[:, None]).sum(axis=2)
        parts = (weights.cumsum(), log_weights - log_volumes, centre, means, whitened)
        return cls(*(part.astype(jnp.result_type(float)) for part in (*parts, factors, inverses)))

    def first(self, count: int) -> "Gaussians":
        """Without the later slots, which must be unused."""
        cut = jax.tree.map(lambda table: table[:count], self)
        return dataclasses.replace(cut, centre=self.centre)

    def sample(self, key: Array) -> Array:
        normal = jax.random.normal(key, (len(self.centre) + 1,), self.centre.dtype)
        return self.place(normal[0], normal[1:])

    def log_prob(self, vector: Array) -> Array:
        return jax.nn.logsumexp(self.log_heights - self.half_squares(vector))

    def place(self, normal: Array, white: Array) -> Array:
        """The point at `white` in the component that one normal draw picks."""
        mark = jax.scipy.special.ndtr(normal) * self.cumulative[-1]
        index = jnp.sum(self.cumulative[:-1] < mark)
        factor = jnp.asarray(self.factors)[index % len(self.factors)]
        return jnp.asarray(self.means)[index] + (factor * white).sum(axis=1)

    def half_squares(self, vector: Array) -> Array:
        """Half the squared Mahalanobis distance to each component."""
        gap = vector - self.centre
        if len(gap) > 8:
            product = jnp.matmul(self.inverses, gap, precision="highest")
            return 0.5 * jnp.sum((product - self.whitened_means) ** 2, axis=1)
        total = jnp.zeros_like(self.log_heights)
        for row in range(len(gap)):  # written out, this fuses into one pass over the components
            white = sum(self.inverses[:, row, column] * gap[column] for column in range(row + 1))
            total += 0.5 * (white - self.whitened_means[:, row]) ** 2
        return total

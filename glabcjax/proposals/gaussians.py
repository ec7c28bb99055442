"""A weighted sum of Gaussians: the density behind the mixture, KDE and Gaussian families."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from glabcjax.pytrees import namespace, pytree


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
        inverses, centre = xp.linalg.inv(factors), weights @ means
        log_volumes = xp.log(xp.diagonal(factors, axis1=1, axis2=2) * (2 * xp.pi) ** 0.5).sum(1)
        log_weights = xp.where(weights > 0, xp.log(xp.where(weights > 0, weights, 1)), -xp.inf)
        whitened = (inverses * (means - centre)[:, None]).sum(axis=2)
        parts = (weights.cumsum(), log_weights - log_volumes, centre, means, whitened)
        return cls(*(part.astype(jnp.result_type(float)) for part in (*parts, factors, inverses)))

    def sample(self, key: Array) -> Array:
        normal = jax.random.normal(key, (len(self.centre) + 1,), self.centre.dtype)
        mark = jax.scipy.special.ndtr(normal[0]) * self.cumulative[-1]
        index = jnp.sum(self.cumulative[:-1] < mark)
        factor = jnp.asarray(self.factors)[index % len(self.factors)]
        return jnp.asarray(self.means)[index] + (factor * normal[1:]).sum(axis=1)

    def log_prob(self, vector: Array) -> Array:
        gap = vector - self.centre
        if len(gap) <= 8:  # written out, all of this fuses into one pass over the components
            whitened = [
                sum(self.inverses[:, row, column] * gap[column] for column in range(row + 1))
                for row in range(len(gap))
            ]
            squares = sum((z - mean) ** 2 for z, mean in zip(whitened, self.whitened_means.T))
        else:
            product = jnp.matmul(self.inverses, gap, precision="highest")
            squares = jnp.sum((product - self.whitened_means) ** 2, axis=1)
        return jax.nn.logsumexp(self.log_heights - 0.5 * squares)

"""Three two-parameter posteriors with awkward shapes."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from glabcjax.model.model import Model
from glabcjax.model.space import Position


def _mixture(key: Array, params: Position) -> Array:
    return jnp.abs(params["theta"]) + 0.05**0.5 * jax.random.normal(key, (2,))


def _moon(key: Array, params: Position) -> Array:
    first, second = params["theta"]
    return second + first**2 + 0.1 * jax.random.normal(key)


def _wave(key: Array, params: Position) -> Array:
    first, second = params["theta"]
    return first - 0.5 * jnp.sin(3 * second) + 0.1 * jax.random.normal(key)


def _normal(*scales: float) -> dict[str, dist.Distribution]:
    return {"theta": dist.Normal(np.zeros(2), np.array(scales))}


def mixture(epsilon: float | None = 0.05) -> Model:
    """theta ~ N(0, I), x ~ N(abs(theta), 0.05 I), y = (1.5, 1.5).

    At the default epsilon there are four equal modes, each abs(theta) has mean 1.4252 and standard
    deviation 0.2233, and log E[K] = -6.794.
    """
    return Model(_normal(1, 1), _mixture, [1.5, 1.5], epsilon=epsilon)


def moon(epsilon: float | None = 0.05) -> Model:
    """theta ~ N(0, diag(1, 4)), x ~ N(theta[1] + theta[0]^2, 0.01), y = 0.

    At the default epsilon the means are 0 and -0.578, the standard deviations 0.761 and 0.719.
    """
    return Model(_normal(1, 2), _moon, 0.0, epsilon=epsilon)


def wave(epsilon: float | None = 0.05) -> Model:
    """theta ~ N(0, I), x ~ N(theta[0] - 0.5 sin(3 theta[1]), 0.01), y = 0.

    At the default epsilon the means are 0, the standard deviations 0.361 and 1.000.
    """
    return Model(_normal(1, 1), _wave, 0.0, epsilon=epsilon)

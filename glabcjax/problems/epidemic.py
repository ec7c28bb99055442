"""A stochastic SIR model of the 1978 boarding-school influenza outbreak."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from glabcjax.model.model import Model
from glabcjax.model.space import Position
from glabcjax.problems.binomial import binomial

# Boys in bed on days 1 to 14, from "Influenza in a boarding school", BMJ 1978; 1:587.
IN_BED = (3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4)
BOYS = 763
STEPS_A_DAY = 4


def _outbreak(key: Array, params: Position) -> Array:
    def step(counts: Array, uniforms: Array) -> tuple[Array, Array]:
        susceptible, infected = counts
        rates = jnp.stack([params["beta"] * infected / BOYS, params["gamma"]])
        chances = -jnp.expm1(-rates / STEPS_A_DAY)
        infections, recoveries = binomial(uniforms, counts, chances, BOYS)
        infected += infections - recoveries
        return jnp.stack([susceptible - infections, infected]), infected

    uniforms = jax.random.uniform(key, (len(IN_BED) * STEPS_A_DAY, 2))
    _, infected = jax.lax.scan(step, jnp.array([BOYS - 1.0, 1.0]), uniforms)
    return infected[STEPS_A_DAY - 1 :: STEPS_A_DAY]


def influenza(epsilon: float | None = 0.5) -> Model:
    """Infection rate `beta` and recovery rate `gamma`, per day, from 14 daily counts.

    Counts are compared by the root mean square of their square roots. At the default epsilon,
    beta is 1.930 ± 0.213, gamma 0.514 ± 0.050 and beta / gamma 3.79 ± 0.55 (mean ± standard
    deviation), and log E[K] = -7.075.
    """
    prior = {"beta": dist.LogNormal(0.5, 0.5), "gamma": dist.LogNormal(-0.7, 0.5)}
    return Model(prior, _outbreak, IN_BED, summary=jnp.sqrt, distance="rms", epsilon=epsilon)

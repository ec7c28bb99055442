"""Influenza within households: a chain-binomial model of the 1977-78 Tecumseh study."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from glabcjax.model.model import Model
from glabcjax.model.space import Position

# Households of 1 to 5 susceptibles, by the number infected. From Addy, Longini and Haber,
# Biometrics 1991.
COUNTS = ((66, 13), (87, 14, 4), (25, 15, 4, 4), (22, 9, 9, 3, 1), (4, 4, 1, 1, 1, 0))


def final_sizes(qc: Array, qh: Array) -> list[Array]:
    """For each size of household, the chances that 0, 1, ... of its members are infected."""
    everyone = [jnp.ones_like(qc)]
    rows = []
    for size in range(1, len(COUNTS) + 1):
        some = [math.comb(size, j) * everyone[j] * (qc * qh**j) ** (size - j) for j in range(size)]
        everyone.append(jnp.maximum(1 - sum(some), 0))
        rows.append(jnp.stack([*some, everyone[-1]]))
    return rows


def _survey(key: Array, params: Position) -> Array:
    sizes = [sum(row) for row in COUNTS]
    uniforms = jnp.split(jax.random.uniform(key, (sum(sizes),)), np.cumsum(sizes)[:-1])
    tallies = []
    for own, chances in zip(uniforms, final_sizes(params["qc"], params["qh"])):
        at_most = (own[:, None] < jnp.cumsum(chances)[None, :-1]).sum(axis=0)
        tallies.append(jnp.diff(at_most, prepend=0, append=len(own)))
    return jnp.concatenate(tallies)


def households(epsilon: float | None = None) -> Model:
    """The chances of escaping infection from the community, `qc`, and from a housemate, `qh`.

    The data are the 20 raw counts. The exact posterior has qc 0.854 ± 0.015 and qh 0.855 ± 0.030
    (mean ± standard deviation).
    """
    prior = {"qc": dist.Uniform(0.0, 1.0), "qh": dist.Uniform(0.0, 1.0)}
    return Model(prior, _survey, np.concatenate(COUNTS), epsilon=epsilon)

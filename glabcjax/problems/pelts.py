"""Lotka-Volterra cycles in the Hudson's Bay Company's pelts, as in Carpenter's Stan case study."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from glabcjax.basics.checks import whole
from glabcjax.model.model import Model
from glabcjax.model.space import Position

# Thousands of pelts, 1900 to 1920.
# fmt: off
HARE = (30, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22, 25.4, 27.1,
        40.3, 57, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7)
LYNX = (4, 6.1, 9.8, 35.2, 59.4, 41.7, 19, 13, 8.3, 9.1, 7.4,
        8, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6)
# fmt: on
STEPS_A_YEAR = 10  # of Runge-Kutta: near the posterior its error is a ten-thousandth of the noise
LOG_LIMIT = 20.0  # keeps the prior's wildest cycles within 32 bits


def log_populations(params: Position, years: int = len(HARE)) -> Array:
    """Shaped (year, species)."""

    def slope(logs: Array) -> Array:
        hare, lynx = jnp.exp(jnp.minimum(logs, LOG_LIMIT))
        return jnp.stack(
            [params["alpha"] - params["beta"] * lynx, params["delta"] * hare - params["gamma"]]
        )

    def step(logs: Array, _: None) -> tuple[Array, Array]:
        first = slope(logs) / STEPS_A_YEAR
        second = slope(logs + first / 2) / STEPS_A_YEAR
        third = slope(logs + second / 2) / STEPS_A_YEAR
        change = (first + 2 * second + 2 * third + slope(logs + third) / STEPS_A_YEAR) / 6
        return jnp.clip(logs + change, -3 * LOG_LIMIT, LOG_LIMIT), logs

    start = jnp.log(jnp.stack([params["hare0"], params["lynx0"]]))
    return jax.lax.scan(step, start, length=(years - 1) * STEPS_A_YEAR + 1)[1][::STEPS_A_YEAR]


def _pelts(key: Array, params: Position, years: int = len(HARE)) -> Array:
    sigmas = jnp.stack([params["sigma_hare"], params["sigma_lynx"]])[None]
    logs = log_populations(params, years) + sigmas * jax.random.normal(key, (years, 2))
    return jnp.exp(jnp.minimum(logs, 3 * LOG_LIMIT))


def prior() -> dict[str, dist.Distribution]:
    rate = dist.TruncatedNormal(1.0, 0.5, low=0.0)
    coupling = dist.TruncatedNormal(0.05, 0.05, low=0.0)
    start = dist.LogNormal(np.log(10), 1.0)
    noise = dist.LogNormal(-1.0, 1.0)
    return {
        "alpha": rate,
        "beta": coupling,
        "gamma": rate,
        "delta": coupling,
        "hare0": start,
        "lynx0": start,
        "sigma_hare": noise,
        "sigma_lynx": noise,
    }


def lynx_hare(epsilon: float | None = None, *, years_ahead: int = 0) -> Model:
    """Four rates, two starting populations and two noise levels, from 21 years of both species.

    The exact posterior has alpha 0.548 ± 0.064, beta 0.0277 ± 0.0042, gamma 0.799 ± 0.091, delta
    0.0241 ± 0.0036, hare0 34.0 ± 2.9, lynx0 5.95 ± 0.52, sigma_hare 0.248 ± 0.043 and sigma_lynx
    0.251 ± 0.044 (mean ± standard deviation). `years_ahead` adds that many rows of gaps, for
    `impute` to forecast.
    """
    observed = np.column_stack([HARE, LYNX])
    if not whole("years_ahead", years_ahead, 0):
        return Model(prior(), _pelts, observed, epsilon=epsilon)
    observed = np.pad(observed, ((0, years_ahead), (0, 0)), constant_values=np.nan)
    simulator = functools.partial(_pelts, years=len(observed))
    return Model(prior(), simulator, observed, epsilon=epsilon, missing="ignore")

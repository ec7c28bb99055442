"""The paper's stochastic Van der Pol oscillator, driven by two noisy harmonics."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from glabcjax.model.model import Model
from glabcjax.model.space import Position

DURATION = 40
STEPS_A_UNIT = 10
TRUTH = {"epsilon": 1.0, "mu": 0.5, "sigma": 0.1, "omega_c": np.pi / 5, "sigma_c": 0.01}
START = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0  # x and the two harmonics, and then their speeds

State = tuple[Array, ...]


def advance(params: Position, state: State, normals: Array, time: Array | float = 1.0) -> State:
    """The state after `time`, from standard normals shaped (step, 2).

    Each step is half a drift, a kick, and half a drift. The kick solves the damping exactly,
    so stiff corners of the prior stay finite.
    """
    h = time / len(normals)
    stiffness = params["omega_c"] ** 2
    spread = params["sigma_c"] * h**0.5

    def step(state: State, normal: Array) -> tuple[State, None]:
        x, first, second = (place + h / 2 * speed for place, speed in zip(state[:3], state[3:]))
        rate = h * params["mu"] * (1 - params["epsilon"] * x**2)
        growth = jnp.expm1(rate)
        push = h * (first + second - x) * jnp.where(rate == 0, 1, growth / rate)
        speeds = (
            state[3] * (1 + growth) + push,
            state[4] - h * stiffness * first + spread * normal[0],
            state[5] - h * 4 * stiffness * second + spread * normal[1],
        )
        return (*(p + h / 2 * speed for p, speed in zip((x, first, second), speeds)), *speeds), None

    return jax.lax.scan(step, state, normals)[0]


def trajectory(params: Position, normals: Array) -> Array:
    """x at times 0 to 40, from standard normals shaped (40, steps in a unit of time, 2)."""

    def unit(state: State, normals: Array) -> tuple[State, Array]:
        state = advance(params, state, normals)
        return state, state[0]

    start = tuple(jnp.array(START, normals.dtype))
    return jnp.concatenate([start[0][None], jax.lax.scan(unit, start, normals)[1]])


def _observe(params: Position, normals: Array) -> Array:
    forcing = normals[DURATION + 1 :].reshape(DURATION, STEPS_A_UNIT, 2)
    return trajectory(params, forcing) + params["sigma"] * normals[: DURATION + 1]


NUM_NORMALS = DURATION + 1 + DURATION * STEPS_A_UNIT * 2


def _oscillate(key: Array, params: Position) -> Array:
    return _observe(params, jax.random.normal(key, (NUM_NORMALS,)))


def van_der_pol(epsilon: float | None = 0.2) -> Model:
    """Five parameters from 41 noisy positions, compared by their root mean square.

    The parameters are the damping's `epsilon` and `mu`, the measurement noise `sigma`, and the
    forcing's frequency `omega_c` and noise `sigma_c`. The data are made at `TRUTH`.
    """
    shapes_and_rates = [(5.0, 1.0), (3.0, 5.0), (5.0, 15.0), (5.0, 10.0), (2.0, 15.0)]
    prior = {name: dist.Gamma(*pair) for name, pair in zip(TRUTH, shapes_and_rates)}
    normals = jnp.asarray(np.random.RandomState(0).normal(size=NUM_NORMALS))
    observed = np.asarray(jax.jit(_observe)(TRUTH, normals))
    return Model(prior, _oscillate, observed, distance="rms", epsilon=epsilon)

"""Estimates of the gradient of the log ABC likelihood, in unconstrained coordinates."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import matmul
from glabcjax.basics.modes import lenient
from glabcjax.kernels.base import count
from glabcjax.model.distances import LARGE, SMALL
from glabcjax.model.model import Model, Simulation
from glabcjax.simulators.batching import map_rows
from glabcjax.simulators.data import flatten


def _mean(model: Model, simulations: Simulation) -> Array:
    return jax.nn.logsumexp(model.log_kernel(simulations.point.distance))


def _max(model: Model, simulations: Simulation) -> Array:
    return jnp.max(model.log_kernel(simulations.point.distance))


def _factorises(model: Model) -> bool:
    return model.comparison.name == "euclidean" and model.weighting == "gaussian"


def _gaussian(model: Model, simulations: Simulation) -> Array:
    """The likelihood of a normal fitted to each summary, or else to the distance."""
    comparison = model.comparison
    distance = simulations.point.distance[:, None]
    gaps = distance
    if _factorises(model):
        gaps = (simulations.summary - flatten(comparison.target)) / comparison.scale
        gaps = jnp.where(distance < jnp.inf, gaps, jnp.nan)
    # In units near epsilon, whose square could underflow. The gradient is the same in any.
    unit = jnp.where((model.width > 0) & (model.width < jnp.inf), model.width, 1)
    unit = jnp.where((unit < SMALL) | (unit > LARGE), unit, 1)
    gaps = gaps / unit
    variance = jnp.var(gaps, axis=0, ddof=1) + (model.width / unit) ** 2
    return -0.5 * jnp.sum(jnp.log(variance) + jnp.mean(gaps, axis=0) ** 2 / variance)


class GradientEstimator(NamedTuple):
    log_likelihood: Callable[[Model, Simulation], Array]
    common_seeds: bool


ESTIMATORS = {
    "random": GradientEstimator(_mean, False),
    "crn_max": GradientEstimator(_max, True),
    "crn_mean": GradientEstimator(_mean, True),
    "gaussian": GradientEstimator(_gaussian, False),
    "gaussian_crn": GradientEstimator(_gaussian, True),
    "autodiff": GradientEstimator(_gaussian, True),
}


def _axes(model: Model, columns: Sequence[int] | None) -> np.ndarray:
    """A unit vector for each continuous coordinate among `columns`, or among all."""
    wanted = model.space.continuous
    if columns is not None:
        wanted = wanted & np.isin(np.arange(model.space.size), columns)
    return np.eye(model.space.size, dtype=model.space.dtype)[wanted]


def gradient_cost(
    model: Model, method: str, num_simulations: int, columns: Sequence[int] | None = None
) -> int:
    each = _evaluations(model.as_target(), num_simulations)
    return each * (1 if method == "autodiff" else 2 * len(_axes(model, columns)))


def _evaluations(model: Model, num_simulations: int) -> int:
    """For one estimate of the likelihood. An exact model's takes at least one whole weight."""
    if not model.num_particles:
        return num_simulations
    assert model.weight is not None
    return max(num_simulations // model.num_particles, 1) if model.weight.is_random else 1


@lenient()
def estimate_gradient(
    model: Model,
    key: Array,
    vector: Array,
    method: str,
    num_simulations: int,
    delta: Any,
    active: Any = True,
    columns: Sequence[int] | None = None,
) -> tuple[Array, Array, Array]:
    """The gradient, the simulations run and those that failed. Integer coordinates get zero.

    Differences are taken only along `columns`, if those are given.
    """
    estimator = ESTIMATORS[method]
    if model.num_particles and estimator.log_likelihood is _gaussian:  # a weight needs no fit
        estimator = estimator._replace(log_likelihood=_mean)
    num_simulations = _evaluations(model, num_simulations)
    whole = estimator.log_likelihood is _gaussian and _factorises(model)

    def log_likelihood(vector: Array, key: Array) -> tuple[Array, tuple[Array, Array]]:
        keys = jax.random.split(key, num_simulations)
        run = functools.partial(model.evaluate, vector=vector, active=active, whole=whole)
        runs = map_rows(run, model.simulation_batch, keys)
        executed = jnp.broadcast_to(runs.executed, (num_simulations,))
        return estimator.log_likelihood(model, runs), (count(executed), count(runs.failed))

    if method == "autodiff":  # forward mode passes through while loops, but not Diffrax's solves
        reverse = not model.engine.skips and model.engine.fn.is_reverse_only
        differentiate: Any = jax.grad if reverse else jax.jacfwd
        gradient, (executed, failed) = differentiate(log_likelihood, has_aux=True)(vector, key)
        return gradient, executed, failed

    axes = _axes(model, columns)
    shifted = vector + delta * np.concatenate([axes, -axes])
    keys = jnp.repeat(key[None], len(shifted))
    if not estimator.common_seeds:
        keys = jax.random.split(key, len(shifted))
    limit = max(1, model.simulation_batch // num_simulations)
    values, (executed, failed) = map_rows(log_likelihood, limit, shifted, keys)
    slopes = (values[: len(axes)] - values[len(axes) :]) / (2 * delta)
    return matmul(slopes, axes), count(executed), count(failed)

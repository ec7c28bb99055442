"""A learned likelihood that stands in for the ABC likelihood, to guide or to screen a move.

It aims at ε = 0, so it is raised to a power that makes it about as wide as the ABC likelihood. That
power is the one that best predicts which of the likelihood's own examples fall near the data.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_softmax, logsumexp, softmax

from glabcjax.internals.tracing import Traced, trace_function
from glabcjax.model.model import Model
from glabcjax.model.space import Space
from glabcjax.model.weightings import log_kernel
from glabcjax.pytrees import pytree, static

FLOOR = 0.05  # the prior's share of prior × surrogate, as far as draws from the prior show
CAUTION = 0.75  # of the best power: a screen that is too narrow costs more than one too wide
FEWEST_NEAR = 32  # effective examples that the power is judged on
PRIOR_DRAWS = 1024
HALVINGS = 2.0 ** (-np.arange(64, dtype=np.float32) / 4)
LOWEST = -1e30


class Examples(NamedTuple):
    """Parameter sets that a likelihood was learnt from, each with a data set."""

    levels: Array  # the log likelihood of the observed data at each
    summaries: Array  # flat, as the model compares them
    epsilon: float = 0.0  # that the likelihood was learnt under, and whose noise those have


@pytree
class Surrogate:
    log_likelihood: Callable[[Array], Array]  # of an unconstrained vector; a pytree
    examples: Examples | None  # None if the power is given
    prior_levels: Array  # the log likelihood at some draws from the prior
    power: Any
    log_floor: Any
    caution: float = static()

    @classmethod
    def of(
        cls, name: str, likelihood: Any, model: Model, power: Any, is_cautious: bool
    ) -> "Surrogate":
        """From a `Likelihood`, or from a function of the position."""
        if hasattr(likelihood, "_for_model"):
            log_likelihood, examples = likelihood._for_model(model)
        elif callable(likelihood):
            position = {site.name: model.space.example[site.name] for site in model.space.sites}
            log_likelihood = OfPosition(model.space, trace_function(name, likelihood, position))
            if getattr(log_likelihood.fn.shapes, "shape", None) != ():
                raise ValueError(f"{name} must return one number, got {log_likelihood.fn.shapes}.")
            examples = None
        else:
            raise TypeError(
                f"{name} must be a Likelihood, from glabcjax.learn_likelihood, or a function from "
                f"a position to a log likelihood; got {type(likelihood).__name__}."
            )
        return cls(
            log_likelihood=log_likelihood,
            examples=examples if power is None else None,
            prior_levels=_at_prior_draws(model.space, log_likelihood),
            power=1.0 if power is None else power,
            log_floor=0.0,
            caution=CAUTION if is_cautious else 1.0,
        ).fitted_to(model)

    def fitted_to(self, model: Model) -> "Surrogate":
        """For this model's epsilon, scale and distance."""
        power = self.power
        if self.examples is not None:
            best = 1.0 if model.is_exact else _best_power(model, self.examples)
            power = self.caution * best
        log_floor = _log_floor(self.prior_levels, power)
        return dataclasses.replace(self, power=power, log_floor=log_floor)

    def widened(self, vector: Array) -> Array:
        return self.power * self.log_likelihood(vector)

    def floored(self, vector: Array) -> Array:
        widened = self.widened(vector)
        return jnp.logaddexp(jnp.where(jnp.isfinite(widened), widened, -jnp.inf), self.log_floor)


@pytree
class OfPosition:
    space: Space
    fn: Traced

    def __call__(self, vector: Array) -> Array:
        return self.fn(self.space.decode(vector).position)


@jax.jit
def _at_prior_draws(space: Space, log_likelihood: Callable[[Array], Array]) -> Array:
    keys = jax.random.split(jax.random.key(0), PRIOR_DRAWS)
    return jax.lax.map(lambda key: log_likelihood(space.sample(key)), keys, batch_size=64)


def _finite(levels: Array) -> Array:
    return jnp.where(jnp.isfinite(levels), levels, LOWEST)


@jax.jit
def _log_floor(levels: Array, power: Array) -> Array:
    log_floor = logsumexp(power * _finite(levels)) + math.log(FLOOR / len(levels))
    return jnp.where(jnp.isfinite(levels).any(), log_floor, 0)


@jax.jit
def _best_power(model: Model, examples: Examples) -> Array:
    """Judged at the least tolerance that has enough examples, and carried down to epsilon.

    The widening in variance, 1 / power - 1, goes as the square of the tolerance.
    """
    distances = _distances(model, examples.summaries)
    count = len(distances)
    enough = min(FEWEST_NEAR, count // 2)
    epsilon = jnp.nan_to_num(model.width, posinf=jnp.inf)
    epsilon = jnp.sqrt(jnp.maximum(epsilon**2 - examples.epsilon**2, 0))
    tolerances = jnp.maximum(jnp.sort(distances)[2 * enough - 1] * HALVINGS, epsilon)
    weights = softmax(log_kernel(model.weighting, distances, tolerances[:, None]), axis=1)
    has_enough = 1 / jnp.sum(weights**2, axis=1) >= enough
    least = jnp.maximum(has_enough.sum() - 1, 0)

    log_shares = log_softmax(HALVINGS[:, None] * _finite(examples.levels), axis=1)
    log_shares = jnp.logaddexp(log_shares + math.log(1 - FLOOR), math.log(FLOOR / count))
    power = jnp.asarray(HALVINGS)[jnp.argmax(jnp.sum(log_shares * weights[least], axis=1))]
    shrinking = jnp.where(tolerances[least] > epsilon, epsilon / tolerances[least], 1)
    return 1 / (1 + (1 / power - 1) * shrinking**2)


def _distances(model: Model, summaries: Any) -> Array:
    comparison = model.comparison
    if comparison.name is None and not isinstance(comparison.distance, Traced):
        comparison = dataclasses.replace(comparison, name="euclidean")  # the user's is NumPy code
    distances = jax.lax.map(lambda row: comparison.compare(row)[0], summaries, batch_size=256)
    return jnp.where(jnp.isnan(distances), jnp.inf, distances)

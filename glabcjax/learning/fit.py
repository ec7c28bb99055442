"""A learned likelihood: a product of estimators, each raised to its exponent."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Either, Numbers
from glabcjax.learning.estimators.base import Estimator
from glabcjax.learning.networks.validity import ValidityClassifier
from glabcjax.learning.regression.coordinates import Coordinates
from glabcjax.learning.truncation import Truncation
from glabcjax.model.decoding import Parameters
from glabcjax.pytrees import pytree


@pytree
class Fit:
    """The likelihood falls outside the region, whatever the estimators say."""

    estimators: dict[str, Estimator]
    exponents: dict[str, float]
    coordinates: Coordinates
    tilt: Numbers  # coefficients on the coordinates
    truncation: Truncation
    validity: ValidityClassifier | None
    can_fail: bool  # whether `validity` applies, or only keeps its place

    @jax.jit
    def log_likelihood(self, parameters: Parameters, outputs: Array) -> Array:
        """Of one flat data set at one parameter set."""
        return self.given(outputs)(parameters.rows(None))[0]

    @property
    def is_density(self) -> bool:
        """Whether it rests on densities of the raw outputs alone."""
        return all(self.estimators[name].is_density for name, on in self.exponents.items() if on)

    def raised(self, power: float) -> "Fit":
        exponents = {name: power * own for name, own in self.exponents.items()}
        return dataclasses.replace(self, exponents=exponents)

    def given(self, outputs: Either, power: float = 1.0) -> "Conditioned":
        """As a function of the parameters alone, with the estimators raised to a further power."""
        values: dict[str, Numbers] = {
            name: own.read(outputs[None]) for name, own in self.estimators.items()
        }
        bare = {name: own.without_statistics() for name, own in self.estimators.items()}
        return Conditioned(dataclasses.replace(self, estimators=bare), values, power)

    def shaped_like(self, earlier: "Fit | None") -> "Fit":
        """The same likelihood, with idle parts where `earlier` has parts that it lacks.

        An estimator that is idle for a round then costs no compilation. A new idle one is dropped.
        """
        known = {} if earlier is None else earlier.estimators
        estimators = known | {
            name: own
            for name, own in self.estimators.items()
            if earlier is None or self.exponents[name]
        }
        return dataclasses.replace(
            self,
            estimators=estimators,
            exponents={name: self.exponents.get(name, 0.0) for name in estimators},
            validity=self.validity or (None if earlier is None else earlier.validity),
        )

    def can_succeed(self, parameters: Parameters) -> np.ndarray:
        """Which rows are not ruled out by the simulator's failures."""
        if self.validity is None or not self.can_fail:
            return np.ones(len(parameters.vector), bool)
        return self.validity.logits(self.coordinates(parameters)) > self.validity.edge


@pytree
class Conditioned:
    """A fit at one data set. Its shapes do not depend on the statistics'."""

    fit: Fit
    values: dict[str, Numbers]
    power: float

    def __call__(self, parameters: Parameters) -> Array:
        """At rows of parameters."""
        fit = self.fit
        inputs = fit.coordinates(parameters)
        total = jnp.sum(inputs * fit.tilt, axis=1)
        idle = functools.partial(jnp.zeros_like, total)
        for name, exponent in fit.exponents.items():
            term = functools.partial(self._term, name, parameters)
            total += exponent * jax.lax.cond(exponent > 0, term, idle)
        total = self.power * total + jax.vmap(fit.truncation.log_penalty)(parameters.vector)
        if fit.validity is not None:
            total += jnp.where(fit.can_fail, fit.validity.log_chance(inputs), 0)
        return total

    def _term(self, name: str, parameters: Parameters) -> Array:
        by_member = self.fit.estimators[name].log_prob(parameters, jnp.asarray(self.values[name]))
        return by_member.mean(axis=0).astype(jnp.float32)

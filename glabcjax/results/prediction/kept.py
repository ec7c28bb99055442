"""What a posterior keeps of its learning: the likelihood at its data, and the prior."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.modes import lenient
from glabcjax.learning.estimators.base import Estimator
from glabcjax.learning.fit import Conditioned, Fit
from glabcjax.learning.regression.adjustment import Adjustment, fit_adjustment
from glabcjax.learning.truncation import Truncation
from glabcjax.model.decoding import Parameters, describe, draw_prior
from glabcjax.model.model import Model
from glabcjax.model.space import Space
from glabcjax.proposals.mixture import fit_tailed
from glabcjax.pytrees import pytree
from glabcjax.results.likelihood import parts, stored_prior
from glabcjax.simulators.batching import map_rows
from glabcjax.storage.outline import Record

LogLikelihood = Callable[[Parameters], Array]  # of rows; a pytree
AT_ONCE = 2**20  # values whose densities are worked out together


class KeptLikelihood(Protocol):
    """`space` is always that of the prior that it was learnt under."""

    def function(self, space: Space, model: Model | None) -> LogLikelihood: ...

    def share_beyond(self, space: Space, model: Model | None, vectors: np.ndarray) -> float:
        """Of these vectors, outside what was learnt."""

    def pointwise(
        self, space: Space, model: Model | None, vectors: np.ndarray
    ) -> dict[str, np.ndarray] | np.ndarray | None:
        """Each value's log density at each vector: flat, or by name. None if it has none."""

    def to_record(self) -> Record: ...


class KeptPrior:
    """A prior, or what could be stored of one."""

    def __init__(self, space: Space | None, record: Record | None = None) -> None:
        self._space = space
        self._record = record

    @functools.cached_property
    def space(self) -> Space | None:
        if self._space is None and self._record is not None:
            return stored_prior.from_record(self._record)
        return self._space

    @lenient()
    def to_record(self) -> Record | None:
        return self._record if self._space is None else stored_prior.to_record(self._space)


class KeptFit(NamedTuple):
    """That of `infer` on whole data sets."""

    conditioned: Conditioned
    density: Estimator | None  # by value, if one was good enough
    outputs: np.ndarray

    @classmethod
    def of(
        cls, fit: Fit, outputs: np.ndarray, power: float, density: Estimator | None
    ) -> "KeptFit":
        exponents = {name: own for name, own in fit.exponents.items() if own}
        estimators = {name: fit.estimators[name] for name in exponents}
        active = dataclasses.replace(fit, estimators=estimators, exponents=exponents)
        return cls(active.given(outputs, power), density, outputs)

    @classmethod
    def from_record(cls, record: Record) -> "KeptFit":
        conditioned, density = parts.from_record((record["conditioned"], record["density"]))
        return cls(conditioned, density, record["outputs"])

    def function(self, space: Space, model: Model | None) -> LogLikelihood:
        return self.conditioned

    def share_beyond(self, space: Space, model: Model | None, vectors: np.ndarray) -> float:
        truncation = self.conditioned.fit.truncation
        if truncation.level > -np.inf:
            return float(np.mean(truncation.depth(vectors) < 0))
        design = draw_prior(space, np.random.default_rng(0), 2048)
        is_beyond = (vectors < design.min(axis=0)) | (vectors > design.max(axis=0))
        return float(is_beyond.any(axis=1).mean())

    def pointwise(
        self, space: Space, model: Model | None, vectors: np.ndarray
    ) -> np.ndarray | None:
        if self.density is None:
            return None
        parameters = describe(space, vectors)
        size = len(self.outputs)
        blocks = np.array_split(np.arange(len(vectors)), 1 + len(vectors) * size // AT_ONCE)
        tables = [
            self.density.by_output(parameters.rows(at), np.tile(self.outputs, (len(at), 1)))[0]
            for at in blocks
        ]
        return np.where(self.density.is_scored(size), np.concatenate(tables), np.float32(np.nan))

    def to_record(self) -> Record:
        return {
            "of": "a fit",
            "conditioned": parts.to_record(self.conditioned),
            "density": parts.to_record(self.density),
            "outputs": self.outputs,
        }


@pytree
class TrueLikelihood:
    """That of a model in JAX whose weight is not random. It is never stored."""

    space: Space
    model: Model

    def __call__(self, parameters: Parameters) -> Array:
        def one(vector: Array) -> Array:
            decoded = self.space.decode(vector)
            return self.model.log_likelihood(jax.random.key(0), decoded.position | decoded.derived)

        return map_rows(one, self.model.simulation_batch, parameters.vector)


@pytree
class Smoothed:
    """For draws that no learned likelihood gave: a density fitted to them, over the prior."""

    density: Adjustment
    truncation: Truncation

    @classmethod
    def of(cls, vectors: np.ndarray) -> "Smoothed":
        rng = np.random.default_rng(0)
        weights = np.full(len(vectors), 1 / len(vectors))
        truncation = Truncation.of(rng, fit_tailed(rng, vectors.astype(float), weights))
        return cls(fit_adjustment(rng, vectors, vectors[:, :0], weights), truncation)

    @classmethod
    def from_record(cls, record: Record) -> "Smoothed":
        return cls(*parts.from_record((record["density"], record["region"])))

    def __call__(self, parameters: Parameters) -> Array:
        return self.density.over_prior(parameters, jnp.zeros((1, 0)))

    def function(self, space: Space, model: Model | None) -> LogLikelihood:
        return self

    def share_beyond(self, space: Space, model: Model | None, vectors: np.ndarray) -> float:
        return float(np.mean(self.truncation.depth(vectors) < 0))

    def pointwise(self, space: Space, model: Model | None, vectors: np.ndarray) -> None:
        return None

    def to_record(self) -> Record:
        density, truncation = parts.to_record((self.density, self.truncation))
        return {"of": "draws", "density": density, "region": truncation}

"""Calls of a simulator as they were stored, and making them again."""

import contextlib
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.streams import wrap
from glabcjax.chains.outputs import as_outputs
from glabcjax.internals.tracing import Traced
from glabcjax.model.model import Model
from glabcjax.model.space import Position, Space
from glabcjax.model.trials.trials import HostTrial
from glabcjax.simulators import data, lengths
from glabcjax.simulators.host import HostSimulator

# What a call's outputs are. These words are part of the stored format.
SUMMARIES = "summaries"
DISTANCES = "distances"  # where a run kept nothing more
TRIALS = "trials"

UNSEEDED = -1  # the number of a call whose seed is not known


class StoredCalls(NamedTuple):
    """A row for each simulation. The rows of one call of a batched simulator share its number."""

    kind: str
    inputs: np.ndarray  # the prior's sites in the alphabet's order, or all that a trial was given
    outputs: np.ndarray  # NaN for a failure
    seeds: np.ndarray
    number: np.ndarray

    @classmethod
    def join(cls, pieces: Sequence["StoredCalls"]) -> "StoredCalls":
        kinds, inputs, outputs, seeds, numbers = zip(*pieces)
        return cls(
            kinds[0],
            np.concatenate(inputs),
            lengths.join(outputs),
            np.concatenate(seeds),
            np.concatenate(numbers),
        )

    @property
    def size(self) -> int:
        return len(self.inputs)

    def rows(self, index: np.ndarray) -> "StoredCalls":
        return StoredCalls(self.kind, *(column[index] for column in self[1:]))


def flat_sites(space: Space, params: Mapping[str, np.ndarray]) -> np.ndarray:
    """Rows of named parameters as the inputs of calls."""
    names = sorted(site.name for site in space.sites)
    columns = [params[name].reshape(len(params[name]), -1) for name in names]
    return np.hstack(columns, dtype=float)


def host_of(model: Model, kind: str) -> HostSimulator | None:
    """What makes calls of this kind, unless JAX does."""
    if kind != TRIALS:
        return model.engine.simulator if model.engine.skips else None
    assert model.trials is not None
    simulator = model.trials.simulator
    return simulator.simulator if isinstance(simulator, HostTrial) else None


def labels_of(model: Model, kind: str) -> tuple[list[str], list[str]]:
    """Of the columns of the inputs, and of the outputs."""
    if kind == TRIALS:
        assert model.trials is not None
        layout = model.trials.layout
        return layout.inputs.labels("the covariate"), layout.outputs.labels("y")
    inputs = data.labels(_sites(model.space), "")
    if kind == DISTANCES:
        return inputs, ["the distance from the data"]
    unnamed = "y" if model.comparison.summary is None else "summary"
    return inputs, lengths.labels(model.comparison.target, unnamed)


class Caller:
    """Runs a model's simulator at stored inputs, outside any budget and any journal.

    Fixed parameters and deterministic sites are worked out anew, so a change to one shows.
    """

    def __init__(self, model: Model, calls: StoredCalls) -> None:
        self.model = model
        self.kind = calls.kind
        self.width = calls.outputs.shape[1]
        self.host = host_of(model, calls.kind)
        self.seconds = math.inf  # of the quickest call so far

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """Keep any workers from one call to the next."""
        with contextlib.nullcontext() if self.host is None else self.host.working():
            yield

    def __call__(self, seeds: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Rows of outputs, as wide as the stored ones."""
        if self.host is None and len(seeds) > 1:  # one shape, so one compilation
            return np.concatenate([self(*row) for row in zip(seeds[:, None], inputs[:, None])])
        outputs = np.zeros((len(seeds), self.width))

        def keep(index: np.ndarray, rows: np.ndarray) -> None:
            own = rows[:, : self.width]
            outputs[index, : own.shape[1]] = np.where(np.isfinite(own), own, np.nan)

        params = {} if self.kind == TRIALS else self._params(inputs)
        began = time.monotonic()
        if self.kind == TRIALS:
            assert self.model.trials is not None
            self.model.trials.simulator(seeds, inputs, keep)
        else:
            keep(np.arange(len(seeds)), self._simulate(seeds, params))
        self.seconds = min(self.seconds, time.monotonic() - began)
        return outputs

    def can_repeat(self, calls: StoredCalls) -> bool:
        """Whether the simulator can be given again just what this one call gave it."""
        if calls.number[0] == UNSEEDED:
            return False
        if self.host is not None and calls.size > (self.host.batch_size or calls.size):
            return False
        if self.kind == TRIALS or not self.model.space.derived:
            return True
        space = self.model.space
        # Deterministic sites need a way back from the values, which rounding to a bound can cut.
        return all(_derived(space, _position(space, row))[1] for row in calls.inputs)

    def _params(self, inputs: np.ndarray) -> dict[str, np.ndarray]:
        space = self.model.space
        params = _position(space, inputs)
        if space.derived:
            rows = [_derived(space, _position(space, row))[0] for row in inputs]
            params |= {name: np.stack([row[name] for row in rows]) for name in space.derived}
        return params

    def _simulate(self, seeds: np.ndarray, params: dict[str, np.ndarray]) -> np.ndarray:
        model = self.model
        if self.kind == DISTANCES:
            return np.asarray(model.engine.call(_distances, model, seeds, params))[:, None]
        if self.host is None:
            return as_outputs(model, np.asarray(_summaries(model, seeds, params)))

        pieces: list[tuple[np.ndarray, np.ndarray]] = []
        comparison = model.comparison
        any_length = comparison.absent is None and not isinstance(comparison.summary, Traced)

        def keep(index: np.ndarray, summaries: np.ndarray, raw: np.ndarray) -> None:
            pieces.append((index, summaries))

        with self.host.working() as dispatch:
            order = model.engine.order(seeds, params, model, False, keep, any_length)
            dispatch.wait(lambda: order.is_done)
        places, summaries = zip(*pieces)
        return as_outputs(model, lengths.join(summaries)[np.argsort(np.concatenate(places))])


def _sites(space: Space) -> dict[str, Any]:
    return {site.name: space.example[site.name] for site in space.sites}


def _position(space: Space, inputs: np.ndarray) -> dict[str, np.ndarray]:
    sites = _sites(space)
    named = data.unflatten(inputs, sites)
    return {name: named[name].astype(like.dtype) for name, like in sites.items()}


@jax.jit
def _derived(space: Space, position: Position) -> tuple[Position, Array]:
    """And whether they hold for this position."""
    decoded = space.decode(space.encode(position, jax.random.key(0)))
    return decoded.derived, decoded.log_prior > -jnp.inf


@jax.jit
def _summaries(model: Model, seeds: Array, params: Position) -> Array:
    def one(key: Array, params: Position) -> Array:
        simulated = model.engine.generate(key, params, None)
        return jnp.where(model.comparison.complete(simulated), model.summarize(simulated), jnp.nan)

    return jax.vmap(one)(wrap(seeds), params)


@jax.jit
def _distances(model: Model, seeds: Array, params: Position) -> Array:
    def one(key: Array, params: Position) -> Array:
        if model.num_particles and model.weight is not None:
            distance = -model.weight.log_weight(key, params, model.observed, model.num_particles)
            return jnp.where(jnp.isfinite(distance), distance, jnp.nan)
        return model.engine.compare(key, params, True, model, False)[0]

    return jax.vmap(one)(wrap(seeds), params)

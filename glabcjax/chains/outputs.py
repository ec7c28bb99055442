"""Simulations kept whole, for learning from, where the chains keep only a distance."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.streams import wrap
from glabcjax.chains.runner import SimulationRunner
from glabcjax.model.decoding import BatchDecoder, Parameters
from glabcjax.model.model import Model
from glabcjax.runtime.devices import ROWS, WHOLE, spread
from glabcjax.simulators import data


class Simulations(NamedTuple):
    """One row for each simulation."""

    vector: np.ndarray
    log_prior: np.ndarray
    natural: np.ndarray
    gaps: np.ndarray  # the flat summary less the observed one; NaN for a failure
    log_ratio: np.ndarray  # log prior - log proposal
    stage: np.ndarray  # the round that proposed it

    @classmethod
    def join(cls, pieces: Sequence["Simulations"]) -> "Simulations":
        return pieces[0] if len(pieces) == 1 else cls(*map(np.concatenate, zip(*pieces)))

    @property
    def size(self) -> int:
        return len(self.vector)

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.vector, self.log_prior, self.natural)

    @property
    def succeeded(self) -> np.ndarray:
        return ~np.isnan(self.gaps[:, 0])

    def rows(self, index: Any) -> "Simulations":
        return Simulations(*(column[index] for column in self))


def simulate_outputs(
    runner: SimulationRunner,
    model: Model,
    decoder: BatchDecoder,
    vectors: np.ndarray,
    keys: np.ndarray,
    keep_raw: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Gaps, and flat raw outputs if they are to be kept. A JAX simulator takes whole blocks."""
    if model.engine.skips:
        summaries, raw = model.engine.outputs(keys, decoder(vectors), model, keep_raw)
    else:
        fn = spread(
            _with_raw if keep_raw else _without_raw, runner.devices, (WHOLE, ROWS, ROWS), ROWS
        )
        cuts = range(runner.block, len(vectors), runner.block)
        blocks = [fn(model, *block) for block in zip(np.split(keys, cuts), np.split(vectors, cuts))]
        summaries, raw = map(np.concatenate, zip(*jax.device_get(blocks)))
    gaps = model.comparison.gaps(summaries)
    runner.record(len(gaps), np.isnan(gaps[:, 0]).sum())
    return gaps, raw


def _with_raw(model: Model, keys: Array, vectors: Array) -> tuple[Array, Array]:
    def one(key: Array, vector: Array) -> tuple[Array, Array]:
        decoded = model.space.decode(vector)
        simulated = model.engine.generate(key, decoded.position | decoded.derived, None)
        raw = data.flatten(data.each(lambda part: part.astype(model.space.dtype), simulated))
        return jnp.where(
            model.comparison.complete(simulated), model.summarize(simulated), jnp.nan
        ), raw

    return jax.vmap(one)(wrap(keys), vectors)


def _without_raw(model: Model, keys: Array, vectors: Array) -> tuple[Array, Array]:
    summaries, raw = _with_raw(model, keys, vectors)
    return summaries, raw[:, :0]

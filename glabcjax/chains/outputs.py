"""Simulations kept whole, for learning from, where the chains keep only a distance."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.streams import wrap
from glabcjax.chains.runner import SimulationRunner
from glabcjax.model.decoding import Parameters
from glabcjax.model.model import Model
from glabcjax.runtime.devices import ROWS, WHOLE, spread
from glabcjax.simulators import data, lengths

STORED = -1  # the stage of rows that came from the user
CONTROL = -1000  # and of rows that test those; each test of a checkpoint's takes the next below


def fresh_stage(stage: int) -> int:
    """That of the rows drawn from the answer which the round `stage` gave."""
    return STORED - 1 - stage


class Simulations(NamedTuple):
    """One row for each simulation."""

    vector: np.ndarray
    log_prior: np.ndarray
    natural: np.ndarray
    outputs: np.ndarray  # the flat summary, in the precision that it came in; NaN for a failure
    log_ratio: np.ndarray  # log prior - log proposal
    stage: np.ndarray  # the round that proposed it
    number: np.ndarray  # its place in that round

    @classmethod
    def none(cls, model: Model) -> "Simulations":
        vectors = np.zeros((0, model.space.size), model.space.dtype)
        outputs = as_outputs(model, np.zeros((0, model.comparison.scale.size)))
        whole = np.zeros(0, np.int16)
        return cls(vectors, vectors[:, 0], vectors, outputs, np.zeros(0), whole, whole)

    @classmethod
    def join(cls, pieces: Sequence["Simulations"]) -> "Simulations":
        if len(pieces) == 1:
            return pieces[0]
        columns = zip(*pieces)
        return cls(
            *(lengths.join(own) if own[0].ndim > 1 else np.concatenate(own) for own in columns)
        )

    @property
    def size(self) -> int:
        return len(self.vector)

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.vector, self.log_prior, self.natural)

    @property
    def succeeded(self) -> np.ndarray:
        return ~np.isnan(self.outputs[:, 0])

    @property
    def order(self) -> np.ndarray | slice:
        """The rows as they were proposed, which workers need not have ended them in."""
        times = np.where(self.stage < STORED, STORED - 1 - self.stage + 0.5, self.stage)
        times = np.where(self.stage <= CONTROL, STORED + 0.5, times)
        order = np.lexsort((self.number, self.stage, times))
        return slice(None) if np.array_equal(order, np.arange(self.size)) else order

    def rows(self, index: np.ndarray | slice) -> "Simulations":
        return Simulations(*(column[index] for column in self))


def as_outputs(model: Model, summaries: np.ndarray) -> np.ndarray:
    """Flat summaries as they are learnt from: 0 where the data have a gap, and NaN for a failure.

    A host simulator's keep their double precision, so that no origin costs them digits.
    """
    with np.errstate(over="ignore"):
        outputs = summaries.astype(float if model.engine.skips else model.space.dtype)
        outputs[:, np.flatnonzero(~model.comparison.present)] = 0
        is_finite = np.isfinite(outputs.astype(model.space.dtype, copy=False)).all(axis=1)
    outputs[~is_finite] = np.nan
    return outputs


def simulate_blocks(
    runner: SimulationRunner, model: Model, vectors: np.ndarray, keys: np.ndarray, keep_raw: bool
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For a JAX simulator and whole blocks of rows: each one's index, summaries and raw outputs."""
    program = _with_raw if keep_raw else _without_raw
    simulate = spread(program, runner.devices, (WHOLE, ROWS, ROWS), ROWS)
    blocks = np.arange(len(vectors)).reshape(-1, runner.block)
    launched = [simulate(model, keys[index], vectors[index]) for index in blocks]
    for index, outcome in zip(blocks, launched):
        summaries, raw = jax.device_get(outcome)
        yield index, summaries, raw


def _with_raw(model: Model, keys: Array, vectors: Array) -> tuple[Array, Array]:
    def one(key: Array, vector: Array) -> tuple[Array, Array]:
        decoded = model.space.decode(vector)
        simulated = model.engine.generate(key, decoded.position | decoded.derived, None)
        raw = data.flatten(data.each(lambda part: part.astype(model.space.dtype), simulated))
        is_complete = model.comparison.complete(simulated)
        return jnp.where(is_complete, model.summarize(simulated), jnp.nan), raw

    return jax.vmap(one)(wrap(keys), vectors)


def _without_raw(model: Model, keys: Array, vectors: Array) -> tuple[Array, Array]:
    summaries, raw = _with_raw(model, keys, vectors)
    return summaries, raw[:, :0]

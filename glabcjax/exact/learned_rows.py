"""A filter for a process whose measurement can only be simulated: one row's density is learnt.

A row is a trial, whose inputs are what `observe` reads of the state, the parameters and the row.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from glabcjax.basics.streams import Stream, wrap
from glabcjax.chains.outputs import Simulations
from glabcjax.internals.jaxprs import PyTree
from glabcjax.internals.tracing import Traced
from glabcjax.learning.trials.density import TrialDensity, fit_density
from glabcjax.model.model import Model
from glabcjax.model.space import Position
from glabcjax.model.trials.trials import MOST_COLUMNS, MOST_INPUTS
from glabcjax.model.weights.particle_filter import FEWEST_PARTICLES, ParticleFilter, Weighed
from glabcjax.model.weights.state_space import Process
from glabcjax.pytrees import Closure
from glabcjax.simulators import data
from glabcjax.simulators.trials.columns import Columns, Layout
from glabcjax.training.trainer import Schedule

FILTERS_AT_ONCE = 64
KEPT = 16  # of a filter's particles at each row
HELD_OUT = 0.1  # of the filters, to stop training, and as many to check it


class Rows(NamedTuple):
    """Shaped (filter, row and particle, number)."""

    inputs: np.ndarray
    outputs: np.ndarray


def layout_of(process: Process) -> Layout | None:
    """None if a row is too large to be learnt as a trial, or `observe` reads nothing."""
    measure = process.measure
    read = _read(process, *measure.program.inputs[1:])
    inputs = Columns.like(read)
    outputs = Columns.like({f"{at}": part for at, part in enumerate(data.parts(measure.shapes))})
    fits = 0 < inputs.size <= MOST_INPUTS and outputs.size <= MOST_COLUMNS
    return Layout(inputs, Columns(), outputs) if fits else None


def filtered(model: Model, process: Process, density: TrialDensity | None) -> Model:
    """The model under a filter with this density. With none, the particles ignore the data."""
    measure = process.measure
    like = data.each(lambda part: np.zeros(part.shape), measure.shapes)
    source = Closure.of(functools.partial(_by_value, process, density))
    by_value = Traced.of(source, *measure.program.inputs[1:], like)
    whole_axes = (0,) * len(data.parts(like))
    process = dataclasses.replace(process, by_value=by_value, whole_axes=whole_axes)
    return model.with_weight(ParticleFilter.of(process, model.observed))


def simulate_rows(model: Model, vectors: np.ndarray, stream: Stream) -> Rows:
    """Measure some particles of a filter at each vector: the states that a density must weigh."""
    blocks = np.arange(len(vectors)).reshape(-1, FILTERS_AT_ONCE)
    keys = stream.keys(0, len(vectors))
    pieces = [_rows(model, keys[own], vectors[own]) for own in blocks]
    return Rows(*(np.concatenate(column, dtype=float) for column in zip(*pieces)))


def learn_rows(
    stream: Stream, layout: Layout, rows: Rows, schedule: Schedule, has_gaps: bool
) -> tuple[TrialDensity, Simulations]:
    """The density, and rows that it has not seen."""
    filters, each = rows.inputs.shape[:2]
    places = np.repeat(np.arange(filters) / filters, each)
    inputs, outputs = (column.reshape(filters * each, -1) for column in rows)
    is_usable = np.isfinite(inputs).all(axis=1)
    shaping = is_usable & (places >= HELD_OUT)
    training = places[shaping] >= 2 * HELD_OUT
    density = fit_density(
        stream, layout, inputs[shaping], outputs[shaping], training, schedule, has_gaps
    )
    checking = is_usable & ~shaping
    blank = np.zeros(checking.sum())
    return density, Simulations(inputs[checking], blank, blank, outputs[checking], *[blank] * 3)


def _read(process: Process, state: PyTree, params: Position, row: Any) -> dict[str, Any]:
    given = {"state": state, "params": params, "row": row}
    flags = jax.tree.leaves(dict(zip(given, process.measure.reads()[1:])))
    return {
        jax.tree_util.keystr(path): leaf
        for (path, leaf), is_read in zip(jax.tree.leaves_with_path(given), flags, strict=True)
        if is_read
    }


def _inputs(process: Process, state: PyTree, params: Position, row: Any) -> Array:
    read = _read(process, state, params, row).values()
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in read])


def _by_value(
    process: Process,
    density: TrialDensity | None,
    state: PyTree,
    params: Position,
    row: Any,
    values: Any,
) -> Any:
    """The row's log density, shared evenly among its values."""
    flat = data.flatten(values)
    is_seen = ~jnp.isnan(flat)
    total = jnp.zeros(())
    if density is not None:
        inputs = _inputs(process, state, params, row)[None]
        total = _log_prob(density, inputs, flat[None])[0]
    return data.unflatten(jnp.where(is_seen, total / is_seen.sum(), 0), values)


@custom_vmap
def _log_prob(density: TrialDensity, inputs: Array, values: Array) -> Array:
    count = len(inputs)
    return density.log_prob(inputs, jnp.zeros((count, 0)), values, jnp.ones(count, bool))


@_log_prob.def_vmap
def _as_more_rows(
    size: int, is_batched: list[Any], density: TrialDensity, *arrays: Array
) -> tuple[Array, bool]:
    """The networks are laid out for rows, and are several times as slow under a plain `vmap`."""
    spread = (jnp.broadcast_to(own, (size, *own.shape[-2:])) for own in arrays)
    rows = (own.reshape(-1, own.shape[-1]) for own in spread)
    return _log_prob(density, *rows).reshape(size, -1), True


@jax.jit
def _rows(model: Model, keys: Array, vectors: Array) -> tuple[Array, Array]:
    own = model.weight
    assert isinstance(own, ParticleFilter)

    def one(key: Array, vector: Array) -> tuple[Array, Array]:
        decoded = model.space.decode(vector)
        params = decoded.position | decoded.derived
        filter_key, rows_key = jax.random.split(key)

        def measured(key: Array, state: PyTree, row: Any) -> tuple[Array, Array]:
            drawn = data.flatten(own.process.measure(key, state, params, row))
            return _inputs(own.process, state, params, row), drawn

        def keep(weighed: Weighed) -> tuple[Array, Array]:
            keys = jax.random.split(jax.random.fold_in(rows_key, weighed.number), KEPT)
            places = np.arange(KEPT) * len(weighed.weights) // KEPT
            some = functools.partial(jax.tree.map, lambda leaf: leaf[places])
            row = weighed.row
            row = row | {"previous": some(row["previous"])} if own.fills_gaps else row
            return jax.vmap(measured, (0, 0, own.row_axes(row)))(keys, some(weighed.states), row)

        kept = own.run(filter_key, params, model.observed, FEWEST_PARTICLES, keep)[1]
        return jax.tree.map(lambda part: part.reshape(-1, part.shape[-1]), kept)

    return jax.vmap(one)(wrap(keys), vectors)

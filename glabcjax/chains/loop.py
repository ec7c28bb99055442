"""The compiled loop that advances all chains. The speed tricks are here and in `chains`.

One coin an iteration serves all chains, so a branch that is not taken is not run. The coin does
not depend on any state, so each chain is still the paper's chain. Global candidates have been
simulated beforehand, which leaves a comparison with a threshold as the whole of a global step.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.streams import wrap
from glabcjax.kernels.base import Kernel
from glabcjax.kernels.importance import log_weight
from glabcjax.kernels.multiple_try import accept_persistently, weigh_batch
from glabcjax.model.model import Model, Point
from glabcjax.proposals.base import Proposal
from glabcjax.proposals.mixture import Tailed
from glabcjax.runtime.devices import COLUMNS, ROWS, WHOLE, Devices, spread
from glabcjax.simulators.batching import map_rows

# A chain is one row: its unconstrained vector, then these three. An unknown weight is NaN.
LOG_PRIOR, DISTANCE, LOG_WEIGHT = -3, -2, -1
# What a step reports for each chain.
SIMULATIONS, FAILED, IS_GLOBAL = range(3)
FEW_CHAINS = 16  # too few for the compiler to gain much by vectorising
SMALL_BYTES = 512  # a CPU hands a step from thread to thread unless no array in it is larger


class Moves(NamedTuple):
    """A kernel taken apart. Mixture weights and batch sizes are left out, so they never compile."""

    model: Model
    proposals: tuple[Proposal | None, ...]  # of the moves prepared in bulk
    stepped: tuple[Kernel, ...]  # the moves that depend on the state


class LoopInputs(NamedTuple):
    """What is known in advance of each iteration, shaped (iteration, chain, ...)."""

    keys: Any
    winners: Any
    thresholds: Any  # or the batches' log totals, given `Memories.uniforms`; -inf for no winner


class Memories(NamedTuple):
    """What each chain carries besides its row."""

    stepped: tuple[Any, ...]
    uniforms: Any  # None unless the one prepared move is persistent


def compiled_loop(devices: Devices, num_chains: int, is_cheap: bool) -> Any:
    inputs = (WHOLE, WHOLE, WHOLE, COLUMNS, ROWS, ROWS)
    few = num_chains <= FEW_CHAINS
    return spread(_advance, devices, inputs, (ROWS, COLUMNS, COLUMNS), few, few and is_cheap)


def trimmed(proposal: Any, num_chains: int) -> Any:
    """The default proposal with few empty slots, if a local step then holds only small arrays."""
    core = proposal.fitted.core
    slots = SMALL_BYTES // (core.centre.itemsize * max(num_chains, core.centre.size**2))
    if np.isfinite(core.log_heights[slots:]).any():
        return proposal
    fitted = Tailed(core.first(slots), proposal.fitted.tails.first(slots))
    return dataclasses.replace(proposal, fitted=fitted)


def _advance(
    moves: Moves, count: Array, choices: Array, inputs: LoopInputs, rows: Array, memories: Any
) -> tuple[Any, Array, Array]:
    """Run `count` iterations. `choices` index the proposals, then the stepped kernels."""
    model = moves.model
    # With one proposal a chain's weight changes only when another move is made, so it is kept.
    keeps_weight = len(moves.proposals) == 1
    nothing = jnp.zeros((len(rows), 3), jnp.int32)

    def reweigh(index: int, rows: Array) -> Array:
        weigh = functools.partial(log_weight, model, moves.proposals[index])
        return rows.at[:, LOG_WEIGHT].set(jax.vmap(weigh)(unpack(rows)))

    def prepared(index: int, keys: Array, rows: Array, memories: Any) -> Any:
        return rows if keeps_weight else reweigh(index, rows), memories, nothing

    def stepped(index: int, keys: Array, rows: Array, memories: Any) -> Any:
        kernel = moves.stepped[index]
        point, memory, info = map_rows(
            lambda key, point, memory: kernel.transition(wrap(key), point, memory, True),
            max(1, int(model.simulation_batch // kernel.cost)),
            keys,
            unpack(rows),
            memories.stepped[index],
        )
        rows = jnp.column_stack([*point, rows[:, LOG_WEIGHT]])
        report = jnp.column_stack([info.num_simulations, info.num_failed, info.is_global])
        own = memories.stepped
        memories = memories._replace(stepped=(*own[:index], memory, *own[index + 1 :]))
        return reweigh(0, rows) if keeps_weight else rows, memories, report.astype(jnp.int32)

    branches = [functools.partial(prepared, i) for i in range(len(moves.proposals))]
    branches += [functools.partial(stepped, i) for i in range(len(moves.stepped))]

    offered, chains = inputs.winners[..., LOG_WEIGHT], jnp.arange(len(rows))
    totals, losers = weigh_batch(offered, inputs.thresholds)

    def compare(t: Array, weights: Array, uniforms: Any) -> tuple[Array, Any]:
        if uniforms is None:
            return weights < _at(inputs.thresholds, t), None
        return accept_persistently(weights, _at(totals, t), _at(losers, t), uniforms)

    def global_step(own: Any) -> Any:
        t, weights, uniforms, source, sources = own
        moved, uniforms = compare(t, weights, uniforms)
        weights, source = jnp.where(moved, _at(offered, t), weights), jnp.where(moved, t, source)
        return t + 1, weights, uniforms, source, _put(sources, t, source)

    def iteration(carry: Any) -> Any:
        t, rows, table, sources, memories, reports = carry
        uniforms = memories.uniforms
        if keeps_weight:
            # A run of global steps needs no switch, and notes only which row of the table each
            # chain is at. A loop that touches so little is compiled as one kernel on a CPU.
            t, _, uniforms, source, sources = jax.lax.while_loop(
                lambda own: (own[0] < count - 1) & (_at(choices, own[0]) == 0),
                global_step,
                (t, rows[:, LOG_WEIGHT], uniforms, jnp.full(len(rows), t - 1), sources),
            )
            rows = table[source, chains]
        rows, memories, report = jax.lax.switch(
            _at(choices, t), branches, _at(inputs.keys, t), rows, memories
        )
        if moves.proposals:
            moved, uniforms = compare(t, rows[:, LOG_WEIGHT], uniforms)
            rows = jnp.where(moved[:, None], _at(inputs.winners, t), rows)
        table, sources = _put(table, t, rows), _put(sources, t, jnp.full(len(rows), t))
        memories = memories._replace(uniforms=uniforms)
        return t + 1, rows, table, sources, memories, _put(reports, t, report)

    if keeps_weight:  # a known weight stays to the last digit, so that cuts change no draw
        rows = jnp.where(jnp.isnan(rows[:, LOG_WEIGHT:]), reweigh(0, rows), rows)
    table = jnp.concatenate([inputs.winners, rows[None]])  # the start is that of iteration -1
    reports = jnp.zeros((len(choices), *nothing.shape), jnp.int32)
    start = jnp.zeros_like(count), rows, table, reports[..., 0], memories, reports
    *_, table, sources, memories, reports = jax.lax.while_loop(
        lambda own: own[0] < count, iteration, start
    )
    return memories, table[sources, chains] if keeps_weight else table[:-1], reports


def _at(array: Array, t: Array) -> Array:
    """`array[t]`, without the checks of the index, which cost more than a global step."""
    return jax.lax.dynamic_index_in_dim(array, t, keepdims=False, allow_negative_indices=False)


def _put(array: Array, t: Array, value: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, value, t, 0, allow_negative_indices=False)


def unpack(rows: Any) -> Point:
    return Point(rows[:, :LOG_PRIOR], rows[:, LOG_PRIOR], rows[:, DISTANCE])

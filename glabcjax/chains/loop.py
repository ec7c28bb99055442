"""The compiled loop that advances all chains. The speed tricks are here and in `chains`.

One coin an iteration serves all chains, so a branch that is not taken is not run. The coin does
not depend on any state, so each chain is still the paper's chain. Global candidates have been
simulated beforehand, which leaves a comparison with a threshold as the whole of a global step.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Numbers
from glabcjax.basics.streams import wrap
from glabcjax.internals.jaxprs import PyTree
from glabcjax.kernels.importance import log_weight
from glabcjax.kernels.multiple_try import accept_persistently, weigh_batch
from glabcjax.kernels.transition import Transition
from glabcjax.model.model import Model, Point
from glabcjax.proposals.base import Proposal
from glabcjax.proposals.families import Defensive
from glabcjax.proposals.tailed import Tailed
from glabcjax.runtime.devices import COLUMNS, ROWS, WHOLE, Devices, spread
from glabcjax.simulators.batching import map_rows

# A chain is one row: its unconstrained vector, then these three. An unknown weight is NaN.
LOG_PRIOR, DISTANCE, LOG_WEIGHT = range(-3, 0)
# What a step reports for each chain.
SIMULATIONS, FAILED, IS_GLOBAL = range(3)
FEW_CHAINS = 16  # too few for the compiler to gain much by vectorising
SMALL_BYTES = 512  # a CPU hands a step from thread to thread unless no array in it is larger


class Moves(NamedTuple):
    """A kernel taken apart. Mixture weights and batch sizes are left out, so they never compile."""

    model: Model
    proposals: tuple[Proposal | None, ...]  # of the moves prepared in bulk
    stepped: tuple[Transition, ...]  # the moves that depend on the state


class LoopInputs(NamedTuple):
    """What is known in advance of each iteration, shaped (iteration, chain, ...)."""

    keys: Numbers
    winners: Numbers
    thresholds: Numbers  # or with `Memories.uniforms` the batches' log totals; -inf for no winner


class Memories(NamedTuple):
    """What each chain carries besides its row."""

    stepped: tuple[PyTree, ...]
    uniforms: Numbers | None  # None unless the one prepared move is persistent


class _Progress(NamedTuple):
    """The state of the loop before iteration `t`."""

    t: Array
    rows: Array
    table: Array  # rows that a chain may be at: each iteration's winner, or what it ended at
    sources: Array  # for each iteration and chain, the iteration of the table that it ended at
    memories: Memories
    reports: Array


class _GlobalRun(NamedTuple):
    """The little that a run of global steps changes."""

    t: Array
    weights: Array
    uniforms: Numbers | None
    source: Array
    sources: Array


def compiled_loop(
    devices: Devices, num_chains: int, is_cheap: bool
) -> Callable[..., tuple[Memories, Array, Array]]:
    inputs = (WHOLE, WHOLE, WHOLE, COLUMNS, ROWS, ROWS)
    outputs = (ROWS, COLUMNS, COLUMNS)
    few = num_chains <= FEW_CHAINS
    return spread(_advance, devices, inputs, outputs, lightly=few, one_core=few and is_cheap)


def trimmed(proposal: Proposal | None, num_chains: int) -> Defensive:
    """The default proposal with few empty slots, if a local step then holds only small arrays."""
    assert isinstance(proposal, Defensive) and isinstance(proposal.fitted, Tailed)
    core = proposal.fitted.core
    slots = SMALL_BYTES // (core.centre.itemsize * max(num_chains, core.centre.size**2))
    if np.isfinite(core.log_heights[slots:]).any():
        return proposal
    fitted = Tailed(core.first(slots), proposal.fitted.tails.first(slots))
    return dataclasses.replace(proposal, fitted=fitted)


def _advance(
    moves: Moves, count: Array, choices: Array, inputs: LoopInputs, rows: Array, memories: Memories
) -> tuple[Memories, Array, Array]:
    """Run `count` iterations. `choices` index the proposals, then the stepped kernels."""
    loop = _Loop(moves, count, choices, inputs)
    if loop.keeps_weight:  # a known weight stays to the last digit, so that cuts change no draw
        rows = jnp.where(jnp.isnan(rows[:, LOG_WEIGHT:]), loop.reweigh(0, rows), rows)
    start = _Progress(
        t=jnp.zeros_like(count),
        rows=rows,
        table=jnp.concatenate([inputs.winners, rows[None]]),  # the start is that of iteration -1
        sources=jnp.zeros((len(choices), len(rows)), jnp.int32),
        memories=memories,
        reports=jnp.zeros((len(choices), len(rows), 3), jnp.int32),
    )
    end = jax.lax.while_loop(lambda progress: progress.t < count, loop.iterate, start)
    path = end.table[end.sources, jnp.arange(len(rows))] if loop.keeps_weight else end.table[:-1]
    return end.memories, path, end.reports


class _Loop:
    def __init__(self, moves: Moves, count: Array, choices: Array, inputs: LoopInputs) -> None:
        self.moves = moves
        self.count = count
        self.choices = choices
        self.inputs = inputs
        # With one proposal a chain's weight changes only when another move is made, so it is kept.
        self.keeps_weight = len(moves.proposals) == 1
        self.offered = jnp.asarray(inputs.winners[..., LOG_WEIGHT])
        self.totals, self.losers = weigh_batch(self.offered, jnp.asarray(inputs.thresholds))

    def iterate(self, progress: _Progress) -> _Progress:
        if self.keeps_weight:
            progress = self._run_global_steps(progress)
        t = progress.t
        branches = [functools.partial(self._prepared, i) for i in range(len(self.moves.proposals))]
        branches += [functools.partial(self._stepped, i) for i in range(len(self.moves.stepped))]
        keys = _at(self.inputs.keys, t)
        rows, stepped, report = jax.lax.switch(
            _at(self.choices, t), branches, keys, progress.rows, progress.memories.stepped
        )
        uniforms = progress.memories.uniforms
        if self.moves.proposals:
            moved, uniforms = self._compare(t, rows[:, LOG_WEIGHT], uniforms)
            rows = jnp.where(moved[:, None], _at(self.inputs.winners, t), rows)
        return _Progress(
            t=t + 1,
            rows=rows,
            table=_put(progress.table, t, rows),
            sources=_put(progress.sources, t, jnp.full(len(rows), t)),
            memories=Memories(stepped, uniforms),
            reports=_put(progress.reports, t, report),
        )

    def reweigh(self, index: int, rows: Array) -> Array:
        weigh = functools.partial(log_weight, self.moves.model, self.moves.proposals[index])
        return rows.at[:, LOG_WEIGHT].set(jax.vmap(weigh)(unpack(rows)))

    def _run_global_steps(self, progress: _Progress) -> _Progress:
        """They need no switch, and note only which row of the table each chain is at.

        A loop that touches so little is compiled as one kernel on a CPU.
        """

        def is_global(run: _GlobalRun) -> Array:
            return (run.t < self.count - 1) & (_at(self.choices, run.t) == 0)

        def step(run: _GlobalRun) -> _GlobalRun:
            moved, uniforms = self._compare(run.t, run.weights, run.uniforms)
            weights = jnp.where(moved, _at(self.offered, run.t), run.weights)
            source = jnp.where(moved, run.t, run.source)
            sources = _put(run.sources, run.t, source)
            return _GlobalRun(run.t + 1, weights, uniforms, source, sources)

        num_chains = len(progress.rows)
        start = _GlobalRun(
            t=progress.t,
            weights=progress.rows[:, LOG_WEIGHT],
            uniforms=progress.memories.uniforms,
            source=jnp.full(num_chains, progress.t - 1),
            sources=progress.sources,
        )
        run = jax.lax.while_loop(is_global, step, start)
        return progress._replace(
            t=run.t,
            rows=progress.table[run.source, jnp.arange(num_chains)],
            sources=run.sources,
            memories=progress.memories._replace(uniforms=run.uniforms),
        )

    def _compare(
        self, t: Array, weights: Array, uniforms: Numbers | None
    ) -> tuple[Array, Array | None]:
        """Which chains move to the winners of iteration `t`, and their next uniforms."""
        if uniforms is None:
            return weights < _at(self.inputs.thresholds, t), None
        total = _at(self.totals, t)
        return accept_persistently(weights, total, _at(self.losers, t), jnp.asarray(uniforms))

    def _prepared(
        self, index: int, keys: Array, rows: Array, memories: tuple[PyTree, ...]
    ) -> tuple[Array, tuple[PyTree, ...], Array]:
        """All that is left of such a move is the comparison, which needs the chains' weights."""
        if not self.keeps_weight:
            rows = self.reweigh(index, rows)
        return rows, memories, jnp.zeros((len(rows), 3), jnp.int32)

    def _stepped(
        self, index: int, keys: Array, rows: Array, memories: tuple[PyTree, ...]
    ) -> tuple[Array, tuple[PyTree, ...], Array]:
        kernel = self.moves.stepped[index]
        point, memory, info = map_rows(
            lambda key, point, memory: kernel.transition(wrap(key), point, memory, True),
            max(1, int(self.moves.model.simulation_batch // max(kernel.cost, 1))),
            keys,
            unpack(rows),
            memories[index],
        )
        rows = jnp.column_stack([*point, rows[:, LOG_WEIGHT]])
        if self.keeps_weight:
            rows = self.reweigh(0, rows)
        report = jnp.column_stack([info.num_simulations, info.num_failed, info.is_global])
        return rows, (*memories[:index], memory, *memories[index + 1 :]), report.astype(jnp.int32)


def _at(array: Numbers, t: Array) -> Array:
    """`array[t]`, without the checks of the index, which cost more than a global step."""
    return jax.lax.dynamic_index_in_dim(array, t, keepdims=False, allow_negative_indices=False)


def _put(array: Array, t: Array, value: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, value, t, 0, allow_negative_indices=False)


def unpack(rows: Numbers) -> Point:
    return Point(rows[:, :LOG_PRIOR], rows[:, LOG_PRIOR], rows[:, DISTANCE])

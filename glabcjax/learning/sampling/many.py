"""The posteriors of many data sets at once: tempering in one compiled loop, under `vmap`.

Global moves come from a Student distribution fitted to the chains, and local ones are a random
walk. That serves a posterior with one mode, and says when it has not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from glabcjax.basics.arrays import matmul
from glabcjax.basics.streams import wrap
from glabcjax.internals.jaxprs import PyTree
from glabcjax.learning.sampling.potential import Potential
from glabcjax.model.space import Space

POPULATION = 512
SNAPSHOTS = 4
MOST_SWEEPS = 100
GLOBAL = 0.85  # the share of moves
FREEDOM = 10.0
MOVES_A_STAGE = 0.7  # accepted global ones, by each chain on average
MOVES_A_DRAW = 1.1
BISECTIONS = 14


class BatchedChains(NamedTuple):
    vector: Array
    log_prior: Array
    by_member: Array  # the log likelihood, and then each member's


class _State(NamedTuple):
    chains: BatchedChains
    progress: Array
    made: Array  # moves since the last stage or snapshot
    taken: Array  # snapshots
    snapshots: Array
    sweep: Array


class Sampled(NamedTuple):
    vectors: Array  # shaped (snapshot, chain, number)
    last: BatchedChains
    is_done: Array


@jax.jit
def draw_many(space: Space, potential: Potential, packed: PyTree, keys: Array) -> Sampled:
    """`packed` has the data of each likelihood along a first axis, as the potential's takes it."""

    def one(data: PyTree, key: Array) -> Sampled:
        return _draw(space, Potential(potential.feed, potential.likelihood.at(data)), key)

    return jax.vmap(one)(packed, wrap(keys))


def _draw(space: Space, potential: Potential, key: Array) -> Sampled:
    first_key, key = jax.random.split(key)

    def weigh(vectors: Array) -> BatchedChains:
        log_prior = jax.vmap(space.decode)(vectors).log_prior
        logs = potential.by_member(vectors)
        return BatchedChains(vectors, log_prior, jnp.where(jnp.isnan(logs), -jnp.inf, logs))

    def sweep(state: _State) -> _State:
        choosing, proposing, accepting = jax.random.split(jax.random.fold_in(key, state.sweep), 3)
        state = _next_stage(choosing, state)
        old = state.chains
        vectors, log_ratio, is_global = _propose(proposing, old.vector)
        new = weigh(vectors)
        log_ratio += new.log_prior - old.log_prior
        log_ratio += state.progress * (new.by_member[:, 0] - old.by_member[:, 0])
        moved = jnp.log(jax.random.uniform(accepting, log_ratio.shape)) < log_ratio
        chains = BatchedChains(*(jnp.where(moved, own.T, kept.T).T for own, kept in zip(new, old)))
        made = state.made + jnp.mean(moved & is_global)
        is_due = (state.progress == 1) & (made >= MOVES_A_DRAW)
        snapshots = state.snapshots.at[state.taken].set(chains.vector)
        made = jnp.where(is_due, 0, made)
        return _State(
            chains, state.progress, made, state.taken + is_due, snapshots, state.sweep + 1
        )

    chains = weigh(jax.vmap(space.sample)(jax.random.split(first_key, POPULATION)))
    zero = jnp.zeros((), chains.vector.dtype)
    snapshots = jnp.zeros((SNAPSHOTS, *chains.vector.shape), chains.vector.dtype)
    state = _State(chains, zero, zero + MOVES_A_STAGE, jnp.array(0), snapshots, jnp.array(0))
    state = jax.lax.while_loop(
        lambda state: (state.taken < SNAPSHOTS) & (state.sweep < MOST_SWEEPS), sweep, state
    )
    return Sampled(state.snapshots, state.chains, state.taken == SNAPSHOTS)


def _next_stage(key: Array, state: _State) -> _State:
    """Once the chains have moved enough, the longest step that leaves half of them effective."""
    gains = state.chains.by_member[:, 0]
    gains -= gains.max()
    left = 1 - state.progress

    def is_safe(step: Array) -> Array:
        weights = jnp.exp(step * gains)
        return weights.sum() ** 2 / jnp.sum(weights**2) > jnp.isfinite(gains).sum() / 2

    log_step = jax.lax.fori_loop(
        0,
        BISECTIONS,
        lambda index, at: at + jnp.where(is_safe(jnp.exp(at)), 16, -16) * 0.5**index,
        jnp.full_like(left, -32),
    )
    step = jnp.where(is_safe(left), left, jnp.minimum(jnp.exp(log_step), left))
    cumulative = jnp.cumsum(jax.nn.softmax(step * gains))
    levels = (jnp.arange(POPULATION) + jax.random.uniform(key)) / POPULATION
    survivors = jnp.minimum(jnp.searchsorted(cumulative, levels), POPULATION - 1)
    is_due = (left > 0) & (state.made >= MOVES_A_STAGE)
    index = jnp.where(is_due, survivors, jnp.arange(POPULATION))
    return state._replace(
        chains=BatchedChains(*(part[index] for part in state.chains)),
        progress=jnp.where(
            is_due, jnp.where(step == left, 1, state.progress + step), state.progress
        ),
        made=jnp.where(is_due, 0, state.made),
    )


def _propose(key: Array, vectors: Array) -> tuple[Array, Array, Array]:
    """New vectors, the log ratio of the proposal's densities, and which moves are global."""
    count, size = vectors.shape
    coin_key, noise_key, radius_key = jax.random.split(key, 3)
    centre = vectors.mean(axis=0)
    unit = vectors.std(axis=0) + jnp.finfo(vectors.dtype).tiny
    standard = (vectors - centre) / unit
    factor = jnp.linalg.cholesky(matmul(standard.T, standard) / count + 1e-6 * jnp.eye(size))
    white = jax.scipy.linalg.solve_triangular(factor, standard.T, lower=True).T

    is_global = jax.random.uniform(coin_key, (count,)) < GLOBAL
    noise = jax.random.normal(noise_key, vectors.shape, vectors.dtype)
    exponentials = jax.random.exponential(radius_key, (int(FREEDOM) // 2, count, 1), vectors.dtype)
    jumped = noise / jnp.sqrt(exponentials.mean(axis=0))
    moved = jnp.where(is_global[:, None], jumped, white + noise / size**0.5)

    def log_student(points: Array) -> Array:
        return -(FREEDOM + size) / 2 * jnp.log1p(jnp.sum(points**2, axis=1) / FREEDOM)

    log_ratio = jnp.where(is_global, log_student(white) - log_student(moved), 0)
    return centre + unit * matmul(moved, factor.T), log_ratio, is_global

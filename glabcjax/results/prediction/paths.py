"""Hidden states and gaps, given the data: at each draw, one ancestral line of a new filter.

A line's bias falls as one over the particles, and goes with the variance of the log weight. So
these filters have several times the particles that the posterior itself needed.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from glabcjax.basics.blocks import map_blocks
from glabcjax.basics.checks import warn
from glabcjax.basics.modes import is_on_cpu
from glabcjax.basics.streams import Stream, wrap
from glabcjax.exact.particles import COLLAPSE, POINTS, REPEATS, rounded
from glabcjax.internals import xla
from glabcjax.internals.jaxprs import PyTree
from glabcjax.model.model import Model
from glabcjax.model.space import Position
from glabcjax.model.weights.base import Path
from glabcjax.model.weights.hindsight import taken
from glabcjax.results.prediction.predictive import Samples, spaced
from glabcjax.simulators import data

EFFORT = 8  # particles of a path, for each of a weight's
FEWEST_PARTICLES = 8
MOST_HISTORY = 2**22  # particles times values, which one filter holds
LARGEST_BLOCK = 128
BRIEF_NANOSECONDS = 5e8  # of work, which is less than that of compiling it well
LONG_NANOSECONDS = 2e10  # and which repays compiling it in full
MOST_LOST = 0.02  # of the draws, to filters that collapse


def has_states(model: Model | None) -> bool:
    return model is not None and model.weight is not None and model.weight.has_states


def at_draws(
    fn: Callable[..., PyTree], model: Model, stream: Stream, draws: PyTree, each: int, *others: Any
) -> PyTree:
    """`fn(model, key, draw, *others)` at every draw, in blocks. One takes `each` simulations."""
    assert model.weight is not None
    count = len(jax.tree.leaves(draws)[0])
    keys = stream.keys(0, count)
    lanes = min(model.simulation_batch, MOST_HISTORY // data.size(model.observed))
    calls = math.ceil(count / np.clip(lanes // each, 1, LARGEST_BLOCK))
    work = count * each * model.weight.nanoseconds()
    run = _compiled(fn, work < BRIEF_NANOSECONDS, work > LONG_NANOSECONDS)

    def of_block(keys: np.ndarray, draws: PyTree) -> PyTree:
        return jax.device_get(model.call(run, model, keys, draws, *others))

    return map_blocks(of_block, keys, draws, size=math.ceil(count / calls))


@functools.cache
def _compiled(fn: Callable[..., PyTree], is_brief: bool, is_long: bool) -> Callable[..., PyTree]:
    def at_block(model: Model, keys: Array, draws: PyTree, *others: PyTree) -> PyTree:
        return jax.vmap(lambda key, draw: fn(model, key, draw, *others))(wrap(keys), draws)

    options = xla.HASTILY if is_brief else xla.QUICK_TO_COMPILE
    return xla.Jitted(at_block, options if is_on_cpu() and not is_long else {})


def draw_paths(
    stream: Stream, model: Model, samples: Samples, count: int, num_particles: int | None
) -> tuple[Samples, Path]:
    """Draws of the parameters, and a path for each. `num_particles` are an exact run's."""
    assert model.weight is not None
    particles = filters = 1
    if model.weight.is_random and not _is_repeatable(stream.child("twice"), model, samples):
        particles = num_particles or enough_particles(stream.child("noise"), model, samples)
        particles = EFFORT * max(particles, FEWEST_PARTICLES)
        filters = min(rounded(particles * data.size(model.observed) / MOST_HISTORY), EFFORT)
    draws = spaced(samples, count)
    repeated = taken(draws, np.arange(count).repeat(filters))
    each = particles // filters
    paths = at_draws(_path_by(each), model, stream.child("filters"), repeated, each)
    rng = stream.child("choice").generator()
    logs = np.nan_to_num(paths.log_weight, nan=-np.inf, neginf=-np.inf).reshape(count, filters)
    best = (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
    kept = _with_stand_ins(rng, logs.max(axis=1) > -np.inf)
    return taken(draws, kept), taken(paths, kept * filters + best[kept])


def enough_particles(stream: Stream, model: Model, samples: Samples) -> int:
    """For a posterior that was learnt: as many as give the log weight a variance of about 1."""
    weight = model.weight
    assert weight is not None
    usual = weight.usual_particles
    repeated = taken(spaced(samples, POINTS), np.arange(POINTS).repeat(REPEATS))
    logs = at_draws(_path_by(usual), model, stream, repeated, usual).log_weight.reshape(POINTS, -1)
    with np.errstate(invalid="ignore"):
        wanted = usual * np.median(np.nan_to_num(logs.var(axis=1, ddof=1), nan=COLLAPSE**2))
    if wanted > weight.most_particles:
        warn(
            f"The filter is noisy even with {weight.most_particles:,} particles, so its paths "
            "follow the data less closely than they should."
        )
    return rounded(np.clip(wanted, weight.fewest_particles, weight.most_particles // EFFORT))


def _is_repeatable(stream: Stream, model: Model, samples: Samples) -> bool:
    """Only running a host simulator shows whether it has randomness of its own."""
    if not model.engine.skips or has_states(model):
        return False
    repeated = taken(spaced(samples, POINTS), np.arange(POINTS).repeat(2))
    first, second = at_draws(_path_by(1), model, stream, repeated, 1).log_weight.reshape(-1, 2).T
    return np.allclose(first, second, rtol=1e-6, atol=1e-3)


@functools.cache
def _path_by(num_particles: int) -> Callable[..., Path]:
    def path(model: Model, key: Array, params: Position) -> Path:
        assert model.weight is not None
        return model.weight.path(key, model._one_set(key, params), model.observed, num_particles)

    return path


def _with_stand_ins(rng: np.random.Generator, is_alive: np.ndarray) -> Any:
    """The places of the draws. One whose filters all collapsed gives way to another."""
    if not is_alive.any():
        raise ValueError("No path of the model gives these data, at any of the posterior's draws.")
    if (lost := 1 - is_alive.mean()) > MOST_LOST:
        warn(f"The filter collapsed at {lost:.0%} of the draws, and others stand in for those.")
    others = rng.choice(np.flatnonzero(is_alive), len(is_alive))
    return np.where(is_alive, np.arange(len(is_alive)), others)

"""Each observed value under its predictive distribution, given the rows before it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp

from glabcjax.basics.streams import Stream
from glabcjax.learning.criticism.surprise import CALIBRATING, SETS, Tail
from glabcjax.model.model import Model
from glabcjax.model.space import Position
from glabcjax.model.weights.base import Predicted
from glabcjax.model.weights.hindsight import taken
from glabcjax.model.weights.particle_filter import ParticleFilter
from glabcjax.results.diagnostics.checks import MOST_NAMED, Check
from glabcjax.results.prediction.axes import as_group, as_text, axes_of, entries
from glabcjax.results.prediction.criticism import Criticism
from glabcjax.results.prediction.paths import at_draws
from glabcjax.results.prediction.predictive import Samples, spaced
from glabcjax.simulators import data
from glabcjax.storage.outline import Record

COLLAPSES = "The filter collapses at"
FEWEST_PARTICLES = 64
REPLICATES = (4, 16)  # the fewest and the most, at each set of parameters
HIGHEST_SCORE = 1e4  # of a value that no particle can give
ROUNDING = 1e-3  # of a log weight, by which precisions and solvers may differ
MOST_CHANGE = 6  # times the noise of a log weight
FEWEST_SURVIVORS = 1.5  # effective particles


def particles_for(model: Model, num_particles: int | None) -> int:
    weight = model.weight
    assert weight is not None
    least = 1 if model.engine.skips else FEWEST_PARTICLES
    return max(num_particles or weight.usual_particles, least) if weight.is_random else 1


def cost_of_criticism(model: Model, num_particles: int | None) -> int:
    return SETS * (particles_for(model, num_particles) + _replicates(model))


def criticise(
    stream: Stream, model: Model, samples: Samples, num_particles: int | None
) -> tuple[Criticism, list[Check]]:
    """The p-values, and for a filter the check that it does not collapse.

    A value's score is minus its log density. Its p-value is the share of replicates that score as
    high.
    """
    observed = model.observed
    replicates = _replicates(model)
    count = particles_for(model, num_particles)
    fn = _predicted_by(count, replicates)
    draws = spaced({site.name: samples[site.name] for site in model.space.sites}, SETS)
    found = at_draws(fn, model, stream, draws, count + replicates)
    log_densities = logsumexp(_by_entry(found.alone, observed, 1), axis=0) - np.log(SETS)
    others = _by_entry(found.replicates, observed, 2).reshape(SETS * replicates, -1)
    tail = Tail.of(np.minimum(-others, HIGHEST_SCORE), ~np.isnan(data.flatten(observed)))
    p_values = tail.p_values(np.minimum(-log_densities, HIGHEST_SCORE))
    p_values[np.isnan(data.flatten(observed))] = np.nan
    survivors = _by_entry(found.survivors, observed, 1)
    tests = [] if np.isnan(survivors).all() else [_keeps_particles(model, survivors)]
    weighed = {"draws": draws, "particles": count, "logs": _totals(found.in_turn)}
    return Criticism.of(model, p_values, None)._replace(weighed=weighed), tests


def require_same_weights(model: Model, weighed: Record) -> None:
    """Refuse a model whose weights differ from the stored ones far more than from each other."""
    advice = "Give the model that was fitted. To simulate from another, pass it to predict."
    if model.weight is None:
        raise ValueError(f"This posterior is exact, and model has no likelihood. {advice}")
    count = weighed["particles"]

    def again(name: str) -> np.ndarray:
        stream = Stream((0,)).child(name)
        return _totals(at_draws(_in_turn_by(count), model, stream, weighed["draws"], count))

    stored = weighed["logs"]
    first = again("first")
    change = np.median(abs(first - stored))
    rounding = ROUNDING * (1 + np.median(abs(stored)))
    if change > rounding and change > MOST_CHANGE * np.median(abs(first - again("second"))):
        raise ValueError(
            f"model's log likelihood differs from this posterior's by {change:.3g}. {advice}"
        )


def pointwise(model: Model, samples: Samples, num_particles: int | None) -> dict[str, np.ndarray]:
    """Each value's log density, given those before, at every draw. NaN for a gap."""
    draws = spaced(samples, int(np.prod(next(iter(samples.values())).shape[:2])))
    table = np.hstack([own.reshape(len(own), -1) for own in draws.values()])
    _, first, copies = np.unique(table, axis=0, return_index=True, return_inverse=True)
    count = particles_for(model, num_particles)
    found = at_draws(_in_turn_by(count), model, Stream((0,)), taken(draws, first), count)

    def with_gaps(logs: np.ndarray, part: np.ndarray) -> np.ndarray:
        is_gap = np.isnan(part).all(axis=tuple(range(logs.ndim - 1, part.ndim)))
        return np.where(is_gap, np.float32(np.nan), logs)[copies.ravel()]

    return as_group(data.each(with_gaps, found, model.observed))


def _totals(in_turn: Any) -> np.ndarray:
    """The log weight at each draw. A weight of zero is only very small."""
    sums = (part.reshape(len(part), -1).sum(axis=1, dtype=float) for part in data.parts(in_turn))
    return np.fmax(sum(sums), -1e30)


def _replicates(model: Model) -> int:
    wanted = 0 if model.engine.skips else CALIBRATING[0] // (SETS * data.size(model.observed))
    return int(np.clip(wanted, *REPLICATES))


@functools.cache
def _predicted_by(num_particles: int, num_replicates: int) -> Callable[..., Predicted]:
    def predicted(model: Model, key: Array, params: Position) -> Predicted:
        assert model.weight is not None
        keys = jax.random.split(key, 1 + num_replicates)
        params = model._one_set(key, params)
        if isinstance(model.weight, ParticleFilter):  # which draws its own, and only counts these
            replicates = np.zeros(num_replicates)
        else:
            replicates = jax.vmap(model.simulate, (0, None))(keys[1:], params)
        return model.weight.predicted(keys[0], params, model.observed, num_particles, replicates)

    return predicted


@functools.cache
def _in_turn_by(num_particles: int) -> Callable[..., Any]:
    return lambda *arguments: _predicted_by(num_particles, 0)(*arguments).in_turn


def _by_entry(by_value: Any, observed: Any, lead: int) -> np.ndarray:
    """Flat after `lead` axes. The entries of a vector that is drawn as one share its figure."""

    def spread(own: np.ndarray, part: np.ndarray) -> np.ndarray:
        own = own.reshape(own.shape + (1,) * (lead + part.ndim - own.ndim))
        return np.broadcast_to(own, own.shape[:lead] + part.shape).reshape(*own.shape[:lead], -1)

    return np.concatenate(data.parts(data.each(spread, by_value, observed)), -1).astype(float)


def _keeps_particles(model: Model, survivors: np.ndarray) -> Check:
    """The figure is the effective particles that most filters have at the worst row."""
    name = "the filter does not collapse"
    usual = np.nan_to_num(np.median(survivors, axis=0), nan=np.inf)
    figure = float(usual.min())
    if figure >= FEWEST_SURVIVORS:
        return Check(name, figure, FEWEST_SURVIVORS)
    is_impossible = survivors.max(axis=0) == 0
    where = _rows(model, is_impossible if is_impossible.any() else usual < FEWEST_SURVIVORS)
    message = (
        f"{COLLAPSES} {where}: hardly any particle can give the data there. If those "
        "are errors, mark them as gaps. If not, allow for more noise in step or in observe."
    )
    return Check(name, figure, FEWEST_SURVIVORS, False, message)


def _rows(model: Model, is_chosen: np.ndarray) -> str:
    """The first few, by the data's own labels."""
    axes = axes_of(model.names, model.observed)
    if isinstance(model.weight, ParticleFilter):
        part = data.parts(data.unflatten(is_chosen, model.observed))[0]
        rows = np.flatnonzero(part.reshape(len(part), -1).any(axis=1))
        ticks = next((own[0][1] for own in axes.values() if own[0][1] is not None), None)
        names = [f"row {row}" for row in rows] if ticks is None else as_text(ticks[rows])
    else:
        order, labels = entries(axes, model.observed)
        names = as_text([labels[place] for place in np.flatnonzero(is_chosen[order])])
    more = len(names) - MOST_NAMED
    return ", ".join(names[:MOST_NAMED]) + f" and {more:,} more" * (more > 0)

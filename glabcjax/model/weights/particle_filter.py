"""The bootstrap particle filter: move by the step, weigh by the measurement, and resample.

The product of the rows' mean weights is an unbiased estimate of the likelihood, for any number of
particles.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import is_traced
from glabcjax.internals.jaxprs import PyTree
from glabcjax.internals.measures import nanoseconds
from glabcjax.internals.particle_keys import over_particles, particle_key
from glabcjax.model.space import Position
from glabcjax.model.weights import measurement
from glabcjax.model.weights.base import Path, Predicted, log_mean_exp
from glabcjax.model.weights.hindsight import predicted, taken
from glabcjax.model.weights.resampling import ancestors
from glabcjax.model.weights.state_space import Process
from glabcjax.pytrees import pytree, static
from glabcjax.simulators import data
from glabcjax.simulators.cost import UNKNOWN_TRIPS

USUAL_PARTICLES = 512
FEWEST_PARTICLES = 64
RESAMPLING_NANOSECONDS = 10.0


class Weighed(NamedTuple):
    """The particles at one row, before they are resampled."""

    states: PyTree
    row: dict[str, Any]  # whose "previous" is each particle's own, if the filter fills gaps
    values: Any  # the row's data
    weights: Array  # over the largest
    log_mean: Array  # the log likelihood of the row, given those before
    parents: Array  # of the next row's particles
    number: Any = None  # of the row


@pytree
class ParticleFilter:
    process: Process
    is_random: bool = static()
    fills_gaps: bool = static()  # each particle draws them, since the next row reads them
    has_states = True
    most_particles = 2**15

    @classmethod
    def of(cls, process: Process, observed: Any) -> "ParticleFilter | None":
        """None if the measurement can only be simulated."""
        return None if process.by_value is None else cls(process, True, True).for_data(observed)

    def for_data(self, observed: Any) -> "ParticleFilter":
        process = self.process
        measurement.require_whole_gaps("observe", process.whole_axes, observed)
        start, step, measure = (fn.reads() for fn in (process.start, process.step, process.measure))
        reads_previous = any(jax.tree.leaves([step[-1]["previous"], measure[-1]["previous"]]))
        has_gaps = (
            self.fills_gaps if is_traced(observed) else np.isnan(data.flatten(observed)).any()
        )
        fills_gaps = bool(reads_previous and has_gaps)
        return ParticleFilter(process, start[0] or step[0] or fills_gaps, fills_gaps)

    @property
    def usual_particles(self) -> int:
        return USUAL_PARTICLES if self.is_random else 1

    @property
    def fewest_particles(self) -> int:
        return FEWEST_PARTICLES if self.is_random else 1

    def log_weight(self, key: Array, params: Position, observed: Any, num_particles: int) -> Array:
        return self.run(key, params, observed, num_particles, lambda weighed: None)[0]

    def nanoseconds(self) -> float:
        process = self.process
        assert process.by_value is not None
        each = sum(nanoseconds(fn, UNKNOWN_TRIPS) for fn in (process.step, process.by_value))
        return process.count * (each + RESAMPLING_NANOSECONDS)

    def run(
        self,
        key: Array,
        params: Position,
        observed: Any,
        num_particles: int,
        keep: Callable[[Weighed], PyTree],
    ) -> tuple[Array, PyTree]:
        """The log likelihood, and whatever `keep` takes of each row. Nothing else is held."""
        process = self.process
        count = num_particles if self.is_random else 1
        start_key, rows_key = jax.random.split(particle_key(key))
        states = over_particles(process.first_state, start_key, count, (None,))(params)
        previous = process.nothing_before
        if self.fills_gaps:
            previous = data.each(lambda part: part[None].repeat(count, 0), previous)

        def advance(carry: Any, given: Any) -> tuple[Any, PyTree]:
            number, states, previous, total = carry
            row, values = given
            key = jax.random.fold_in(rows_key, number)
            step_key, resampling_key, gap_key = jax.random.split(key, 3)
            row = row | {"previous": previous}
            weighed = self._weigh(step_key, resampling_key, states, params, row, values, count)
            previous = self._filled(gap_key, weighed, params)
            states = _taken(weighed.states, weighed.parents)
            kept = keep(weighed._replace(number=number))
            return (number + 1, states, previous, total.plus(weighed.log_mean)), kept

        first = jnp.uint32(0), states, previous, _Total(jnp.zeros(()), jnp.zeros(()))
        (*_, total), kept = jax.lax.scan(advance, first, (process.rows, observed))
        return total.value, kept

    def path(self, key: Array, params: Position, observed: Any, num_particles: int) -> Path:
        """The line of one of the last particles. It holds every row's particles meanwhile."""
        filter_key, choice_key, gap_key = jax.random.split(key, 3)

        def keep(weighed: Weighed) -> PyTree:
            return weighed.states, weighed.row["previous"], weighed.parents

        def back(child: Array, kept: PyTree) -> tuple[Array, PyTree]:
            states, previous, parents = kept
            own = parents[child]
            return own, (taken(states, own), taken(previous, own) if self.fills_gaps else previous)

        log_weight, history = self.run(filter_key, params, observed, num_particles, keep)
        last = jax.random.randint(choice_key, (), 0, history[2].shape[1], history[2].dtype)
        states, previous = jax.lax.scan(back, last, history, reverse=True)[1]
        keys = jax.random.split(gap_key, self.process.count)
        rows = self.process.rows | {"previous": previous}
        fill = jax.vmap(self.process.fill, (0, 0, None, 0, 0))
        filled = fill(keys, states, params, rows, observed)
        if self.fills_gaps:  # as the next row read them
            filled = data.each(lambda own, read: own.at[:-1].set(read[1:]), filled, previous)
        return Path(log_weight, states, filled)

    def predicted(
        self, key: Array, params: Position, observed: Any, num_particles: int, replicates: Any
    ) -> Predicted:
        process = self.process
        filter_key, drawing_key = jax.random.split(key)
        count = len(data.parts(replicates)[0])
        size = num_particles if self.is_random else 1
        authors = np.arange(count) * size // count  # far apart, since neighbours are kin

        def keep(weighed: Weighed) -> Predicted:
            row = weighed.row
            axes = self.row_axes(row)
            own = row | {"previous": taken(row["previous"], authors)} if self.fills_gaps else row
            measure = jax.vmap(process.measure, (0, 0, None, axes))
            keys = jax.random.split(jax.random.fold_in(drawing_key, weighed.number), count)
            drawn = measure(keys, taken(weighed.states, authors), params, own)

            def by_value(values: Any) -> Any:
                assert process.by_value is not None
                each = jax.vmap(process.by_value, (0, None, axes, None))
                return each(weighed.states, params, row, values)

            return predicted(by_value, weighed.values, drawn, authors)

        found = self.run(filter_key, params, observed, num_particles, keep)[1]
        return found._replace(replicates=data.each(lambda x: x.swapaxes(0, 1), found.replicates))

    def row_axes(self, row: dict[str, Any]) -> dict[str, int | None]:
        """For `vmap` over particles."""
        return dict.fromkeys(row) | {"previous": 0 if self.fills_gaps else None}

    def _weigh(
        self,
        step_key: Array,
        resampling_key: Array,
        states: PyTree,
        params: Position,
        row: Any,
        values: Any,
        count: int,
    ) -> Weighed:
        by_value = self.process.by_value
        assert by_value is not None

        def move(key: Array, state: PyTree, row: Any) -> tuple[PyTree, Array]:
            state = self.process.next_state(key, state, params, row)
            return state, measurement.total(by_value(state, params, row, values))

        move_all = over_particles(move, step_key, count, (0, self.row_axes(row)))
        states, log_weights = move_all(states, row)
        if count == 1:
            return Weighed(states, row, values, jnp.ones(1), log_weights[0], jnp.zeros(1, np.int32))
        log_mean, weights = log_mean_exp(log_weights)
        parents = ancestors(weights, jax.random.uniform(resampling_key))
        return Weighed(states, row, values, weights, log_mean, parents)

    def _filled(self, key: Array, weighed: Weighed, params: Position) -> Any:
        """The next row's `"previous"`."""
        process = self.process
        if not self.fills_gaps:
            return process.as_previous(weighed.values)
        keys = jax.random.split(key, len(weighed.weights))
        fill = jax.vmap(process.fill, (0, 0, None, self.row_axes(weighed.row), None))
        filled = fill(keys, weighed.states, params, weighed.row, weighed.values)
        return _taken(process.as_previous(filled), weighed.parents)


class _Total(NamedTuple):
    """Kahan's sum, so that a long series adds no more rounding than a short one."""

    value: Array
    lost: Array

    def plus(self, term: Array) -> "_Total":
        term = term - self.lost
        value = self.value + term
        return _Total(value, jnp.where(jnp.isfinite(value), (value - self.value) - term, 0))


def _taken(particles: PyTree, parents: Array) -> PyTree:
    if len(parents) == 1:
        return particles
    options = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return jax.tree.map(lambda leaf: leaf.at[parents].get(**options), particles)

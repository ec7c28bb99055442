"""Measurement noise about a JAX simulator's output (Wilkinson 2013)."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from glabcjax.internals.measures import nanoseconds
from glabcjax.internals.tracing import Traced, trace_function
from glabcjax.model.space import Position
from glabcjax.model.weights import measurement
from glabcjax.model.weights.base import Path, Predicted, log_mean_exp
from glabcjax.model.weights.hindsight import path_among, predicted_among
from glabcjax.pytrees import Closure, pytree, static
from glabcjax.simulators import data, labels
from glabcjax.simulators.cost import UNKNOWN_TRIPS

UNUSED_STREAM = 2**31 - 2  # of a key that the simulator has had


@pytree
class Noisy:
    """A simulator with its noise added."""

    simulator: Closure
    noise: Closure
    shapes: tuple[Any, ...] = static()  # of the data, by name or under None

    @classmethod
    def of(cls, simulator: Callable[..., Any], noise: Callable[..., Any], observed: Any) -> "Noisy":
        if not callable(noise):
            raise TypeError(
                "noise must be a function (output, params) that returns a NumPyro distribution, "
                f"got {noise!r:.80}."
            )
        shapes = data.shapes(labels.arrange("observed", observed))
        named: Any = shapes if isinstance(shapes, Mapping) else {None: shapes}
        order = labels.labels_of(observed).order or list(named)
        return cls(
            Closure.opaque(simulator),
            Closure.opaque(noise),
            tuple((name, named[name]) for name in order),
        )

    def __call__(self, key: Array, params: Position) -> Any:
        simulator_key, noise_key = jax.random.split(key)
        return measurement.draw(noise_key, self.distribution(simulator_key, params))

    def distribution(self, key: Array, params: Position) -> Any:
        return self.about(self.simulator(key, params), params)

    def about(self, output: Any, params: Position) -> Any:
        """The distribution of the data, given the simulator's output."""
        stated = self.noise(output, params)
        like: Any = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in self.shapes}
        if None in like:
            like = like[None]
        elif not isinstance(stated, Mapping):  # a table, taken as one array
            like = jax.ShapeDtypeStruct((*self.shapes[0][1], len(like)), float)
        return measurement.checked("noise", stated, like)


@pytree
class NoiseWeight:
    """The noise's density at the data, about one simulation or averaged over several."""

    by_value: Traced  # (key, params, observed) to each value's log density
    fill: Traced  # the same to the data with their gaps drawn, about the same output
    is_random: bool = static()
    whole_axes: tuple[int, ...] = static()  # of each array, along which no gap is partial
    has_states = False
    usual_particles = 1
    fewest_particles = 1
    most_particles = 2**10

    @classmethod
    def of(cls, noisy: Noisy, params: Any, observed: Any) -> "NoiseWeight | None":
        """None if the noise can only be simulated."""
        key = jax.eval_shape(jax.random.key, 0)
        found = []

        def look(key: Array, params: Position) -> None:
            stated = noisy.distribution(key, params)
            found.append(measurement.have_densities(stated))
            found.append(data.each(measurement.indivisible_axes, stated))

        jax.eval_shape(look, key, params)
        has_density, event_dims = found
        if not has_density:
            return None
        like = data.each(lambda part: np.zeros(part.shape), observed)
        by_value = trace_function("noise", noisy, key, params, like, wrapper=_by_value)
        fill = Traced.of(Closure.opaque(_fill, noisy), key, params, like)
        is_random = by_value.reads()[0]
        return cls(by_value, fill, is_random, tuple(data.parts(event_dims))).for_data(observed)

    def for_data(self, observed: Any) -> "NoiseWeight":
        measurement.require_whole_gaps("noise", self.whole_axes, observed)
        return self

    def log_weight(self, key: Array, params: Position, observed: Any, num_particles: int) -> Array:
        def total(key: Array) -> Array:
            return measurement.total(self.by_value(key, params, observed))

        if num_particles == 1 or not self.is_random:
            return total(key)
        return log_mean_exp(jax.vmap(total)(jax.random.split(key, num_particles)))[0]

    def nanoseconds(self) -> float:
        return nanoseconds(self.by_value, UNKNOWN_TRIPS)

    def path(self, key: Array, params: Position, observed: Any, num_particles: int) -> Path:
        def drawn(key: Array) -> Path:
            log_weight = self.log_weight(key, params, observed, 1)
            return Path(log_weight, None, self.fill(key, params, observed))

        return path_among(key, num_particles, drawn)

    def predicted(
        self, key: Array, params: Position, observed: Any, num_particles: int, replicates: Any
    ) -> Predicted:
        def by_value(key: Array, values: Any) -> Any:
            return self.by_value(key, params, values)

        return predicted_among(key, num_particles, by_value, observed, replicates)


def _by_value(noisy: Noisy, key: Array, params: Position, observed: Any) -> Any:
    return measurement.log_densities(noisy.distribution(key, params), observed)


def _fill(noisy: Noisy, key: Array, params: Position, observed: Any) -> Any:
    noise_key = jax.random.fold_in(key, UNUSED_STREAM)
    return measurement.fill(noise_key, noisy.distribution(key, params), observed)

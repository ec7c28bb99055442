"""State, info, and the `init` and `step` that every kernel shares."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import is_traced
from glabcjax.basics.checks import as_key
from glabcjax.basics.modes import lenient
from glabcjax.kernels.target import Target
from glabcjax.model.model import Model, Point
from glabcjax.model.space import Position
from glabcjax.simulators.labels import as_mapping


class State(NamedTuple):
    """Where a chain is. It holds the distance of its simulation, not the simulated data."""

    position: Position
    unconstrained: Array
    log_prior: Array
    distance: Array
    memory: Any = None  # what an adapting kernel has learnt

    @property
    def point(self) -> Point:
        return Point(self.unconstrained, self.log_prior, self.distance)


class Info(NamedTuple):
    """What one step did."""

    moved: Array
    is_global: Array
    num_simulations: Array
    num_failed: Array
    distance: Array


class Kernel:
    """A Markov transition that leaves its target invariant."""

    target: Target
    is_global = False

    @property
    def model(self) -> Model:
        """The target, where that is an ABC model."""
        if not isinstance(self.target, Model):
            raise AttributeError("This kernel's target is a log density, so it has no model.")
        return self.target

    @lenient()
    def init(self, position: Mapping[str, Any], key: Array) -> State:
        """Simulate once at `position` and return the chain's state."""
        self._require_resolved()
        space = self.target.space
        position = as_mapping(position)
        space.check_position("position", position)
        named = {site.name: jnp.asarray(position[site.name]) for site in space.sites}
        state = self.target.call(_init, self, named, as_key(key))
        if not is_traced(state) and not np.isfinite(state.log_prior):
            raise ValueError(f"position must be strictly inside the prior's support: {position}.")
        return state

    @lenient()
    def step(self, key: Array, state: State) -> tuple[State, Info]:
        """One transition: a pure function, safe under `jit`, `vmap` and `scan`."""
        self._require_resolved()
        return self.target.call(_step, self, as_key(key), state)

    @property
    def cost(self) -> float:
        """The simulations that one step takes, on average for a mixture."""
        return 1

    def components(self) -> list[tuple[float, "Kernel"]]:
        """The plain kernels inside this one, each with its probability."""
        return [(1.0, self)]

    def initial_memory(self) -> Any:
        return None

    def transition(
        self, key: Array, point: Point, memory: Any, active: Any
    ) -> tuple[Point, Any, Info]:
        """The step itself. Where `active` is false the result is discarded, so that a
        simulator that can be skipped is."""
        raise NotImplementedError

    def _require_resolved(self) -> None:
        model = self.target
        if not isinstance(model, Model):
            return
        if model.epsilon is None or isinstance(model.scale, str) or model.comparison.is_unlearned:
            raise ValueError(
                "The model leaves epsilon, scale or distance for warm-up to choose. Give them, "
                "or run glabcjax.sample first and build the kernel on `result.model`."
            )


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a glabcjax.Model, got {type(model).__name__}.")


def to_state(target: Target, point: Point, memory: Any) -> State:
    return State(target.space.decode(point.unconstrained).position, *point, memory)


def select(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def count(flags: Any) -> Array:
    return jnp.sum(flags, dtype=jnp.int32)


@jax.jit
def _init(kernel: Kernel, position: Position, key: Array) -> State:
    cell_key, simulator_key = jax.random.split(key)
    vector = kernel.target.space.encode(position, cell_key)
    point = kernel.target.evaluate(simulator_key, vector).point
    return to_state(kernel.target, point, kernel.initial_memory())


@jax.jit
def _step(kernel: Kernel, key: Array, state: State) -> tuple[State, Info]:
    point, memory, info = kernel.transition(key, state.point, state.memory, True)
    return to_state(kernel.target, point, memory), info

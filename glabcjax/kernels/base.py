"""The contract of every kernel: its state, its info, and how it simulates and weighs a point."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import is_traced
from glabcjax.basics.checks import as_key
from glabcjax.basics.modes import lenient
from glabcjax.kernels.parts.positions import as_position, typed, vector_at
from glabcjax.kernels.target import Target
from glabcjax.model.model import Model, Point
from glabcjax.model.space import Position

CONTRACT = (
    "A kernel has a `model`, and step(key, state), which takes a glabcjax.Kernel.State and returns "
    "another with a glabcjax.Kernel.Info. Subclass glabcjax.Kernel, make states with its "
    "`simulate`, and keep anything of your own in `state.memory`."
)


class _StateFields(NamedTuple):
    position: Position
    unconstrained: Array
    log_prior: Array
    distance: Array
    memory: Any = None


class State(_StateFields):
    """Where a chain is: a `position`, and the `distance` of one simulation there.

    `memory` is whatever its kernel carries from step to step. `unconstrained` and `log_prior`
    follow from the position, and each step works them out again under its own prior.
    """

    __slots__ = ()

    def _replace(self, /, **changes: Any) -> "State":  # type: ignore[misc, override]
        if "unconstrained" in changes and "position" not in changes:
            raise ValueError("A state's `unconstrained` follows from its `position`. Replace that.")
        if "position" in changes and not {"distance", "unconstrained"} & set(changes):
            raise ValueError(
                "A state's distance is that of a simulation at its position, so give both or "
                "neither. To start from elsewhere, call kernel.init. For a parameter that the "
                "simulator does not read, use glabcjax.gibbs, or pass distance=state.distance."
            )
        return State(**self._asdict() | changes)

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
    """A Markov transition that leaves a model's ABC posterior invariant, or its exact one.

    A subclass sets `model` and writes `step`. It then runs under `sample` and combines with the
    built-in kernels. Its model is exact, or states an epsilon and leaves nothing else to warm-up.

    On an exact model a distance is minus the log of an estimate of the likelihood. A state keeps
    its own, and all kernels that pass it on must have the same number of particles.

    Attributes:
        cost: the most simulations that a step takes; for a mixture, the mean over its moves. On an
            exact model it counts estimates, while a step's info counts their particles.
        is_global: whether a step can reach any mode from any other.
    """

    State = State
    Info = Info

    model: Any
    cost: Any = 1
    is_global: Any = False

    def step(self, key: Array, state: "_State") -> tuple["_State", "_Info"]:
        """One transition: a pure function, safe under `jit`, `vmap` and `scan`."""
        raise NotImplementedError(f"{type(self).__name__} has no step. {CONTRACT}")

    def initial_memory(self) -> Any:
        """The arrays that a new state holds in `memory`."""
        return None

    def init(self, position: Mapping[str, Any], key: Array) -> "_State":
        """Simulate once at `position` and return the chain's state.

        Call it once for a chain. Calling it again in each sweep of a Gibbs sampler replaces the
        simulation with no accept step, which biases the chain. Keep the state instead, and hand it
        to the kernel of the new prior: any kernel weighs a state under its own prior and epsilon.
        """
        state, _ = self.simulate(key, position)
        if not is_traced(state) and not np.isfinite(state.log_prior):
            raise ValueError(f"position must be strictly inside the prior's support: {position}.")
        return state

    @lenient()
    def simulate(self, key: Array, position: Mapping[str, Any]) -> tuple["_State", "_Info"]:
        """The state of one new simulation at `position`, and the info of a step that moves there.

        Outside the prior's support, and after a failed simulation, the state has no weight.
        """
        target = self._resolved_target()
        position = as_position("position", target.space, position)
        state, info = target.call(_simulate, target, position, as_key(key))
        info = by_particle(target, info)._replace(is_global=jnp.asarray(self.is_global))
        return state._replace(memory=jax.tree.map(jnp.asarray, self.initial_memory())), info

    @lenient()
    def log_weight(self, state: "_State") -> Array:
        """log prior(position) + log K(distance), with the density on the parameters' own scales."""
        target = self._resolved_target()
        position = as_position("state.position", target.space, state.position)
        return _log_weight(target, position, state.unconstrained, state.distance)

    def _resolved_target(self) -> Target:
        if not hasattr(self, "model"):
            raise TypeError(f"{type(self).__name__} has no `model`. {CONTRACT}")
        require_model(self.model)
        require_resolved(self.model)
        return self.model.as_target()


# Inside `Kernel`, the plain names are its attributes.
_State = State
_Info = Info


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a glabcjax.Model, got {type(model).__name__}.")


def require_resolved(model: Model) -> None:
    if model.is_exact:
        return
    if model.epsilon is None or isinstance(model.scale, str) or model.comparison.is_unlearned:
        raise ValueError(
            "The model leaves epsilon, scale or distance for warm-up to choose. Give them, "
            "or run glabcjax.sample first and build the kernel on `result.model`."
        )


def by_particle(target: Target, info: Info) -> Info:
    """The package's own code counts weights, and the user counts their particles."""
    each = max(target.num_particles, 1) if isinstance(target, Model) else 1
    return info._replace(
        num_simulations=info.num_simulations * each, num_failed=info.num_failed * each
    )


def to_state(target: Target, point: Point, memory: Any) -> State:
    return State(target.space.decode(point.unconstrained).position, *point, memory)


def to_point(target: Target, key: Array, state: State) -> Point:
    """What the state shows, weighed under this target's prior."""
    space = target.space
    vector = vector_at(space, key, state.position, state.unconstrained)
    log_prior = target.log_prior(vector)
    distance = jnp.asarray(state.distance, space.dtype)
    return Point(vector, log_prior, jnp.where(log_prior > -jnp.inf, distance, jnp.inf))


def select(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def count(flags: Any) -> Array:
    return jnp.sum(flags, dtype=jnp.int32)


@jax.jit
def _simulate(target: Target, position: Position, key: Array) -> tuple[State, Info]:
    cell_key, simulator_key = jax.random.split(key)
    point, _, executed, failed = target.evaluate(
        simulator_key, target.space.encode(position, cell_key)
    )
    info = Info(jnp.array(True), jnp.array(False), count(executed), count(failed), point.distance)
    return State(typed(target.space, position), *point), info


@jax.jit
def _log_weight(target: Target, position: Position, known: Array, distance: Array) -> Array:
    vector = vector_at(target.space, jax.random.key(0), position, known)
    log_density = target.log_prior(vector) - target.space.decode(vector).log_jacobian
    return log_density + target.log_kernel(distance)

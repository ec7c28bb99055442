"""An exact Gibbs step for parameters that the simulator does not read.

The state is (θ, x), with weight π(θ) p(x | θ) K(d(x, y)). If p does not depend on some parameters,
their conditional is that under π alone, and x stays as it is.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers

from glabcjax.basics.checks import one_of
from glabcjax.basics.modes import lenient
from glabcjax.internals.jaxprs import dependencies
from glabcjax.internals.tracing import Traced, trace_function
from glabcjax.kernels.base import Info, Kernel, count, require_model, select
from glabcjax.kernels.parts.positions import vector_at
from glabcjax.kernels.transition import Transition
from glabcjax.model.model import Model, Point
from glabcjax.model.priors.program import run
from glabcjax.model.space import Position
from glabcjax.pytrees import pytree


@pytree
class Gibbs(Transition):
    target: Model
    draw: Traced
    cost = 0

    def transition(
        self, key: Array, point: Point, memory: Any, active: Any
    ) -> tuple[Point, Any, Info]:
        space = self.target.space
        position = space.decode(point.unconstrained).position
        position = position | self.draw(key, position)
        vector = vector_at(space, key, position, point.unconstrained)
        log_prior = space.decode(vector).log_prior
        moved = (log_prior > -jnp.inf) & (point.log_prior > -jnp.inf)
        point = select(moved, Point(vector, log_prior, point.distance), point)
        failed = count(active & ~moved)
        return point, memory, Info(moved, jnp.asarray(False), count(False), failed, point.distance)


def gibbs(model: Model, draw: Callable[[Array, Position], Mapping[str, Any]]) -> Kernel:
    """Draw some parameters from their exact conditional under the prior. It simulates nothing.

    `draw(key, position)` returns a dict of new values. The simulator and its noise must not read
    those parameters, nor any deterministic site made from them. That is checked for a JAX
    simulator. A draw outside the prior's support is not taken, and counts as a failed simulation.
    """
    require_model(model)
    if not callable(draw):
        raise TypeError(f"draw must be a function (key, position), got {draw!r:.80}.")
    position = {site.name: model.space.example[site.name] for site in model.space.sites}
    key = jax.eval_shape(jax.random.key, 0)
    traced = trace_function("draw", draw, key, position, wrapper=_as_arrays)
    for name, new in traced.shapes.items():
        one_of("Each name that draw returns", name, position)
        if new.shape != position[name].shape:
            raise ValueError(
                f"draw returns {name!r} with shape {new.shape}, and the prior gives it "
                f"{position[name].shape}."
            )
    if not model.engine.skips and (read := sorted(_read_by_simulator(model) & set(traced.shapes))):
        raise ValueError(
            f"The simulator reads {read}, so a new value needs a new simulation, and gibbs would "
            f"be wrong. Use random_walk(model, scale, only={read})."
        )
    return Gibbs(model, traced)


def _as_arrays(draw: Callable[..., Any], key: Array, position: Position) -> Position:
    new = draw(key, position)
    if not isinstance(new, Mapping) or not new:
        raise TypeError(f"draw must return a dict of new values by name, got {new!r:.80}.")
    return {name: jnp.asarray(value) for name, value in new.items()}


@lenient()
def _read_by_simulator(model: Model) -> set[str]:
    """The parameters that its output is computed from, directly or through deterministic sites."""
    space = model.space

    def simulate(position: Position) -> Any:
        key = jax.random.key(0)
        trace = run(handlers.substitute(space.prior.program, position), key)
        derived = {name: trace[name]["value"] for name in space.derived}
        if model.is_exact and model.weight is not None:
            return model.weight.log_weight(key, position | derived, model.observed, 2)
        return model.engine.generate(key, position | derived, None)

    position = {site.name: space.example[site.name] for site in space.sites}
    is_read = np.any(dependencies(simulate, position), axis=0)
    return {name for name, flag in zip(sorted(position), is_read) if flag}

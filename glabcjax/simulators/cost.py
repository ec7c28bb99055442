"""What a simulation costs, judged from its program, so that no choice depends on a clock."""

import math
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from glabcjax.internals.tracing import Traced

# In rough nanoseconds on a CPU. Only their ratios to a proposal's costs matter.
OPERATION, RANDOM_WORD = 0.5, 25.0
CANDIDATE_COST = 150.0  # of drawing, weighing and keeping one, whatever the simulator and proposal
CHEAP = 10 * CANDIDATE_COST  # a simulation beside which the sampler's own work shows
UNKNOWN_TRIPS = 50  # of a while loop


def simulation_cost(engine: Any) -> float:
    """Infinite for Python code, beside which no proposal costs anything."""
    return math.inf if engine.skips else _cost(engine.fn.program.jaxpr)


def is_cheap(model: Any) -> bool:
    """Whether the simulator, prior, summary and distance together are sure to cost little."""
    if model.engine.skips or model.comparison.learned is not None:
        return False
    nodes = jax.tree.leaves(model, lambda node: isinstance(node, Traced))
    return sum(_cost(n.program.jaxpr, math.inf) for n in nodes if isinstance(n, Traced)) < CHEAP


def _cost(jaxpr: Any, unknown_trips: float = UNKNOWN_TRIPS) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if "callback" in name:
            return math.inf
        if inner:
            trips = unknown_trips if name == "while" else equation.params.get("length", 1)
            total += max(trips, 1) * sum(_cost(part, unknown_trips) for part in inner)
        else:
            atoms = (*equation.invars, *equation.outvars)
            size = max((math.prod(getattr(atom.aval, "shape", ())) for atom in atoms), default=0)
            total += size * (RANDOM_WORD if name in ("random_bits", "random_split") else OPERATION)
    return total

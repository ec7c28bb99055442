"""What a simulation costs, judged from its program, so that no choice depends on a clock."""

import math
from typing import Any

import jax

from glabcjax.internals.measures import nanoseconds
from glabcjax.internals.tracing import Traced

# In rough nanoseconds on a CPU. Only their ratios to a proposal's costs matter.
CANDIDATE_COST = 150.0  # of drawing, weighing and keeping one, whatever the simulator and proposal
CHEAP = 10 * CANDIDATE_COST  # a simulation beside which the sampler's own work shows
UNKNOWN_TRIPS = 50  # of a while loop


def simulation_cost(engine: Any) -> float:
    """Infinite for Python code, beside which no proposal costs anything."""
    return math.inf if engine.skips else nanoseconds(engine.fn, UNKNOWN_TRIPS)


def is_cheap(model: Any) -> bool:
    """Whether the simulator, prior, summary and distance together are sure to cost little."""
    if model.engine.skips or model.num_particles or model.comparison.learned is not None:
        return False
    nodes = jax.tree.leaves(model, lambda node: isinstance(node, Traced))
    parts = [node for node in nodes if isinstance(node, Traced)]
    return sum(nanoseconds(part, unknown_trips=math.inf) for part in parts) < CHEAP

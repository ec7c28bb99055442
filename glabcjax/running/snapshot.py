"""The chains' state as plain arrays, and back."""

import jax
import numpy as np

from glabcjax.model.candidates import Candidates
from glabcjax.running.chains import Chains
from glabcjax.running.folder import Arrays, prefixed, under


def capture(chains: Chains) -> Arrays:
    count = chains.count
    state = {"rows": chains.rows[:count], "iteration": np.array(chains.iteration)}
    state["produced"] = np.array([queue.produced for queue in chains.queues], int)
    state |= prefixed(
        "memory", dict(enumerate(a[:count] for a in jax.tree.leaves(chains.memories)))
    )
    for index, queue in enumerate(chains.queues):
        state |= _pack(f"spare{index}", queue.spare)
    if chains.learner is not None:
        collected = chains.learner.collected
        state |= _pack("collected", Candidates.join(collected) if collected else None)
        state |= _pack("trained_on", chains.learner.trained_on)
    return state


def restore(chains: Chains, state: Arrays) -> None:
    padded = np.arange(chains.width) % chains.count
    memories = [array[padded] for array in under("memory", state).values()]
    chains.memories = jax.tree.unflatten(jax.tree.structure(chains.memories), memories)
    if (learner := chains.learner) is not None:
        collected, path = _unpack("collected", state), learner.tuning.tolerances
        learner.collected = [] if collected is None else [collected]
        learner.trained_on = _unpack("trained_on", state)
        if learner.trained_on is not None:
            chains.adopt(learner.fit(learner.trained_on, path[-1], len(path) - 1))
    chains.rows, chains.iteration = state["rows"][padded], int(state["iteration"])
    for index, queue in enumerate(chains.queues):
        queue.produced, queue.spare = int(state["produced"][index]), _unpack(f"spare{index}", state)


def _pack(prefix: str, rows: Candidates | None) -> Arrays:
    return {} if rows is None else prefixed(prefix, rows._asdict())


def _unpack(prefix: str, state: Arrays) -> Candidates | None:
    columns = under(prefix, state)
    return Candidates(**columns) if columns else None

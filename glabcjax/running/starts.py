"""Where the chains begin."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from glabcjax.checks import warn
from glabcjax.kernels.base import Kernel
from glabcjax.kernels.importance import ImportanceKernel
from glabcjax.model.candidates import Candidates, effective_size, normalise, resample
from glabcjax.model.model import Point
from glabcjax.model.naming import encode_rows
from glabcjax.model.space import Space
from glabcjax.proposals.families import Defensive, log_ratios
from glabcjax.results.diagnostics import require_reachable
from glabcjax.running.simulations import Queue, Simulations
from glabcjax.running.streams import Stream, wrap

MOST_A_CHAIN = 64  # prior simulations, once some have positive weight
MOST_WITHOUT_WEIGHT = 2**17
TRIES_AT_INIT = 32


def from_pilot(simulations: Simulations, kernel: Kernel, count: int, stream: Stream) -> Point:
    """Resample simulations, doubling them until they are worth `count` or hit the bound.

    They come from the prior, or from the kernel's proposal if warm-up fitted it.
    """
    proposals = [getattr(part, "proposal", None) for _, part in kernel.components()]
    fitted = next((p for p in proposals if isinstance(p, Defensive)), None)
    model, queue = simulations.model, Queue(simulations, fitted, stream)
    usual = min(max(2048, MOST_A_CHAIN * count), simulations.limit / 10)
    last = min(max(usual, MOST_WITHOUT_WEIGHT), simulations.limit / 2)
    pilot = queue.take(max(1, int(min(max(256, 4 * count), usual))))
    while True:
        weights = normalise(pilot.log_weights(model))
        bound = usual if weights.any() else last
        if effective_size(weights) >= 2 * count or pilot.size >= int(bound):
            break
        pilot = Candidates.join([pilot, queue.take(min(pilot.size, int(bound) - pilot.size))])
    require_reachable(model, pilot.distance, bool(weights.any()), pilot.size)
    _check_cover(kernel, pilot, weights, stream)
    return pilot.rows(resample(stream.generator(), weights, count)).point


def _check_cover(kernel: Kernel, pilot: Candidates, weights: np.ndarray, stream: Stream) -> None:
    """Without a local move, a chain stays where its proposals have density."""
    parts = [part for _, part in kernel.components()]
    proposals = [part.proposal for part in parts if isinstance(part, ImportanceKernel)]
    if len(proposals) < len(parts) or any(proposal is None for proposal in proposals):
        return
    probes = pilot.rows(resample(stream.child("cover").generator(), weights, 256))
    missed = np.all([~(log_ratios(proposal, probes) < np.inf) for proposal in proposals], axis=0)
    if missed.any():
        warn(
            f"The proposal has no density on about {missed.mean():.0%} of the posterior, which "
            "the chains cannot reach. Widen the proposal, or add a local move with global_local."
        )


def encode_init(space: Space, init: Any, count: int, stream: Stream) -> np.ndarray:
    first = space.sites[0]
    per_chain = isinstance(init, Mapping) and np.ndim(init.get(first.name, 0)) > len(first.shape)
    space.check_position("init", init, (count,) if per_chain else ())
    positions = {s.name: np.broadcast_to(init[s.name], (count, *s.shape)) for s in space.sites}
    vectors = np.asarray(encode_rows(space, wrap(stream.keys(0, count)), positions))
    outside = np.flatnonzero(~np.isfinite(vectors).all(axis=1))
    if len(outside):
        found = {name: values[outside[0]] for name, values in positions.items()}
        raise ValueError(f"init must be strictly inside the prior's support, got {found}.")
    return vectors


def from_init(simulations: Simulations, init: Any, count: int, stream: Stream) -> Point:
    """Start where the user says, simulating again a few times wherever the weight is zero."""
    model = simulations.model
    vectors = encode_init(model.space, init, count, stream)
    starts = simulations.at(vectors, stream.child(0))
    starts = starts._replace(distance=starts.distance.copy())
    dead = np.flatnonzero(starts.log_weights(model) == -np.inf)
    tries = int(min(TRIES_AT_INIT, simulations.limit / 10 / max(len(dead), 1)))
    if len(dead) and tries:
        again = simulations.at(np.repeat(vectors[dead], tries, axis=0), stream.child(1))
        starts.distance[dead] = again.distance.reshape(len(dead), tries).min(axis=1)
    return starts.point

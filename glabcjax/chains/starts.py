"""Where the chains begin."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from glabcjax.basics.checks import warn
from glabcjax.basics.streams import Stream, wrap
from glabcjax.chains.candidate_stream import CandidateStream
from glabcjax.chains.modes import find_gaps, straddle
from glabcjax.chains.runner import SimulationRunner
from glabcjax.kernels.importance import ImportanceKernel
from glabcjax.kernels.transition import Transition
from glabcjax.model.candidates import Candidates, effective_size, normalise, resample
from glabcjax.model.decoding import encode_rows
from glabcjax.model.host_engine import first_error
from glabcjax.model.model import Model, Point
from glabcjax.model.space import Space
from glabcjax.proposals.families import Defensive, log_ratios

MOST_A_CHAIN = 64  # prior simulations, once some have positive weight
MOST_WITHOUT_WEIGHT = 2**17  # before epsilon is declared out of reach
# It doubles from the first towards the second.
SMALLEST_PILOT = 256
USUAL_PILOT = 2048
TRIES_AT_INIT = 32  # finds weight at a start where one simulation in ten has it
COVER_PROBES = 256  # notices a missing 1% of the posterior
# Enough to meet every mode of a few; too few to meet two.
DISTINCT_STARTS = 32
FEWEST_STARTS = 3
MODE_PROBES = 128  # meets a mode that has a few percent of the weight
HOPELESS = 1e4  # best distance over epsilon


def require_reachable(model: Model, distances: np.ndarray, any_weight: bool, total: int) -> None:
    """Raise an error if no simulation came anywhere near epsilon."""
    finite = distances[np.isfinite(distances)]
    if model.num_particles:
        if len(finite):
            return
        raise ValueError(
            f"None of {total:,} parameter sets gave the data any weight. Check "
            f"log_likelihood on a draw from the prior, or take more particles.{first_error(model)}"
        )
    if not len(finite):
        raise ValueError(
            f"All {total:,} simulations failed or gave NaN or inf. Check the simulator "
            f"and the summary on a draw from the prior.{first_error(model)}"
        )
    if not any_weight or finite.min() > HOPELESS * model.epsilon:
        workable = np.sort(finite)[min(len(finite) - 1, max(10, total // 200))]
        raise ValueError(
            f"No simulation came close enough for epsilon={model.epsilon:g}: the best distance "
            f"of {total:,} was {finite.min():.3g}. Try epsilon={workable:.3g}, or "
            "epsilon=None to have it chosen."
        )


def from_pilot(
    runner: SimulationRunner,
    kernel: Transition,
    count: int,
    stream: Stream,
    proposal: Defensive | None = None,
) -> Point:
    """Resample simulations, doubling them until they are worth `count` or hit the bound.

    They come from the kernel's proposal if warm-up fitted it, else from `proposal` or the prior.
    """
    proposals = [getattr(part, "proposal", None) for _, part in kernel.components()]
    fitted = next((p for p in proposals if isinstance(p, Defensive)), proposal)
    model = kernel.model
    source = CandidateStream(runner, kernel.model, fitted, stream)
    usual = min(max(USUAL_PILOT, MOST_A_CHAIN * count), runner.limit / 10)
    last = min(max(usual, MOST_WITHOUT_WEIGHT), runner.limit / 2)
    pilot = source.take(max(1, int(min(max(SMALLEST_PILOT, 4 * count), usual))))
    while True:
        weights = normalise(pilot.log_weights(model))
        bound = usual if weights.any() else last
        if effective_size(weights) >= 2 * count or pilot.size >= int(bound):
            break
        pilot = Candidates.join([pilot, source.take(min(pilot.size, int(bound) - pilot.size))])
    require_reachable(model, pilot.distance, bool(weights.any()), pilot.size)
    _check_cover(kernel, pilot, weights, stream)
    return choose(stream.generator(), kernel, pilot, pilot.log_weights(model), count)


def choose(
    rng: np.random.Generator,
    kernel: Transition | None,
    simulated: Candidates,
    log_weights: np.ndarray,
    count: int,
) -> Point:
    """Starts among simulations. Chains that cannot jump begin on both sides of any gap in them."""
    rows = apart(rng, log_weights, count)
    if kernel is None or _jumps(kernel):
        return simulated.rows(rows).point
    probes = resample(rng, normalise(log_weights), MODE_PROBES)
    seen = np.union1d(rows, probes)
    gaps = find_gaps(simulated.vector[seen])
    if count == 1 and any(gap.is_plain for gap in gaps):
        warn(
            "Start-up saw modes that lie far apart, and one chain without a global move will "
            "stay in one of them. Add a global move with global_local, or leave out kernel."
        )
    chosen = straddle(rng, gaps, np.searchsorted(seen, rows), log_weights[seen])
    return simulated.rows(seen[chosen]).point


def _jumps(kernel: Transition) -> bool:
    return any(part.is_global for _, part in kernel.components())


def apart(rng: np.random.Generator, log_weights: np.ndarray, count: int) -> np.ndarray:
    """Rows to start from. R-hat can fail only if chains begin apart, so few are not shared."""
    rows = resample(rng, normalise(log_weights), count)
    wanted = min(count, DISTINCT_STARTS)
    if len(np.unique(rows)) >= wanted:
        return rows
    order = np.argsort(-log_weights - rng.gumbel(size=len(log_weights)))  # without replacement
    return np.resize(order[: min(wanted, np.count_nonzero(log_weights > -np.inf))], count)


def of_starts(kernel: Transition, points: Point) -> Iterator[str]:
    """A warning for local chains that share their starts."""
    distinct = len(np.unique(points.unconstrained, axis=0))
    count = len(points.distance)
    if distinct < min(count, FEWEST_STARTS) and not _jumps(kernel):
        yield (
            f"The {count} chains began at only {distinct} distinct point(s) and make no global "
            "move, so R-hat cannot show a mode that they all miss. Start them apart, or add a "
            "global move."
        )


def _check_cover(
    kernel: Transition, pilot: Candidates, weights: np.ndarray, stream: Stream
) -> None:
    """Without a local move, a chain stays where its proposals have density."""
    parts = kernel.moves()
    proposals = [part.proposal for part in parts if isinstance(part, ImportanceKernel)]
    if len(proposals) < len(parts) or any(proposal is None for proposal in proposals):
        return
    probes = pilot.rows(resample(stream.child("cover").generator(), weights, COVER_PROBES))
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


def from_init(
    runner: SimulationRunner, model: Model, init: Any, count: int, stream: Stream
) -> Point:
    """Start where the user says, simulating again a few times wherever the weight is zero."""
    vectors = encode_init(model.space, init, count, stream)
    starts = runner.at(model, vectors, stream.child(0))
    starts = starts._replace(distance=starts.distance.copy())
    dead = np.flatnonzero(starts.log_weights(model) == -np.inf)
    tries = int(min(TRIES_AT_INIT, runner.limit / 10 / max(len(dead), 1)))
    if len(dead) and tries:
        again = runner.at(model, np.repeat(vectors[dead], tries, axis=0), stream.child(1))
        starts.distance[dead] = again.distance.reshape(len(dead), tries).min(axis=1)
    return starts.point

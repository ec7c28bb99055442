"""Adaptive-tolerance ABC-SMC with Global-Local moves.

Tolerances fall as in Del Moral, Doucet and Jasra (2012). Moves are waste-free: a few particles are
resampled, each starts a chain, and states along those chains are the next particles.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from glabcjax import checks
from glabcjax.adaptation.request import usual_budget
from glabcjax.adaptation.settings import Tuning
from glabcjax.adaptation.tolerance import keep_effective_share
from glabcjax.chains.chains import Chains, Trajectory
from glabcjax.chains.draws import require_room
from glabcjax.chains.runner import CandidateStream, SimulationRunner
from glabcjax.chains.starts import require_reachable
from glabcjax.kernels.base import Kernel, require_model
from glabcjax.kernels.global_local import GlobalLocal
from glabcjax.kernels.multiple_try import MultipleTry
from glabcjax.kernels.random_walk import RandomWalk
from glabcjax.learning.distance import learn_distance
from glabcjax.learning.scales import resolve_scale
from glabcjax.model.candidates import Candidates, effective_size, normalise, resample
from glabcjax.model.decoding import BatchDecoder, decode_rows
from glabcjax.model.model import Model
from glabcjax.modes import lenient
from glabcjax.proposals.families import Family, as_family, refit
from glabcjax.proposals.mixture import local_covariance
from glabcjax.results import diagnostics
from glabcjax.results.result import Result, from_chains
from glabcjax.streams import Stream

PARTICLES_A_CHAIN = 64
MOVES, LAST_MOVES = 0.4, 1.0  # accepted moves for each particle, on the way and in the last stage
LOCAL_SHARES = (0.04, 0.5)  # of the simulations, when global or local moves have jumped further
MOST_STAGES = 100


class MoveRate(NamedTuple):
    moves: float  # for each simulation
    local_is_better: bool


@lenient()
def smc(
    key: Any,
    model: Model,
    *,
    num_particles: int = 4000,
    max_simulations: int | None = None,
    alpha: float = 0.3,
    family: str | Family = "mixture",
    progress: bool = True,
) -> Result:
    """Move a population from the prior to the ABC posterior, through falling tolerances.

    The result's equally weighted particles are shaped (1, num_particles, ...), with relatives next
    to each other, so that ArviZ's ESS allows for their dependence.

    Args:
        max_simulations: a hard cap. The run stops above the model's epsilon if it has to, with a
            warning, and with `epsilon=None` it goes as low as it can afford.
        alpha: the share of the particles' effective size that each new tolerance keeps.
        family: what is fitted to the particles to propose global moves, as in `Adaptation`.
    """
    stream, fit = Stream.from_key(key), as_family(family)
    require_model(model)
    count = checks.whole("num_particles", num_particles, 20)
    alpha = checks.within("alpha", alpha, 0, 1, strict=True)
    budget = max(usual_budget(model), 250 * count)
    if max_simulations is not None:
        budget = checks.whole("max_simulations", max_simulations, 4 * count)
    decoder = BatchDecoder(model.space)
    require_room(decoder, count, 64)
    runner = SimulationRunner(model, min(budget / 4, 32 * count), limit=budget, progress=progress)
    with runner.bar:
        model, proposal = learn_distance(
            runner, model, budget - 3 * count, stream.child("learn"), None
        )
        model = resolve_scale(runner, model, min(budget, 100 * count), stream.child("scale"))
        particles = CandidateStream(runner, model, proposal, stream.child("prior")).take(count)
        require_reachable(model.with_epsilon(np.inf), particles.distance, True, count)
        tolerance, rate, tuning = np.inf, MoveRate(1.0, False), Tuning()
        for stage in range(MOST_STAGES):
            own, before = stream.child(stage), normalise(particles.log_weights(model, tolerance))
            tolerance = keep_effective_share(model, particles, tolerance, alpha)
            weights = normalise(particles.log_weights(model, tolerance))
            # Moves get rarer about as fast as the effective size falls, or a little faster.
            fall = min(effective_size(weights) / effective_size(before), 1) ** 1.3
            rate = rate._replace(moves=rate.moves * fall)
            # The moves that would finish well after this stage or, for a given epsilon, at all.
            further = MOVES + (LAST_MOVES if model.epsilon is None else MOVES / 2) / fall
            last = tolerance <= (model.epsilon or 0) or stage == MOST_STAGES - 1
            last |= max(further / rate.moves, 5) * count > runner.remaining
            last |= tuning.tolerances[-3:] == [tolerance] * 3
            runner.announce(f"tolerance {tolerance:.3g}")

            target = model.with_epsilon(tolerance)
            proposal = refit(fit, own.key(), target, particles, tolerance) or proposal
            tuning.note(tolerance, runner.executed, proposal)
            width = min(max(count // PARTICLES_A_CHAIN, 4), 1024)
            kernel = _kernel(target, proposal, particles, weights, rate, own)
            starts = particles.rows(resample(own.child("starts").generator(), weights, width))
            chains = Chains(runner, kernel, starts.point, own.child("chains"))
            path = _move(chains, count, LAST_MOVES if last else MOVES, 1 if last else 0.5)
            if last:
                break
            particles, rate = _visited(target, path), _move_rate(path)
        runner.announce("done", runner.executed)

    vectors, stats = _thin(path, count)
    samples, stats = decoder(vectors[None]), {name: values[None] for name, values in stats.items()}
    if model.epsilon is not None and tolerance > model.epsilon:
        checks.warn(
            f"{budget:,} simulations reach only epsilon={tolerance:.3g}, not {model.epsilon:g}. "
            "The particles are from that wider posterior. Raise max_simulations, or use fewer "
            "particles."
        )
    result = from_chains(chains, decoder, samples=samples, stats=stats, tuning=tuning)
    return diagnostics.diagnose(result, stated=model.epsilon, length="num_particles")


def _kernel(
    model: Model, proposal: Any, particles: Candidates, weights: Any, rate: MoveRate, stream: Stream
) -> Kernel:
    covariance = local_covariance(stream.key(), particles.vector, weights)
    factor = 1.5 * np.linalg.cholesky(covariance / len(covariance))
    size, share = max(1, min(int(0.05 / rate.moves), 256)), LOCAL_SHARES[rate.local_is_better]
    walk = RandomWalk(model, factor.astype(model.space.dtype))
    gamma = (1 - share) / (1 - share + share * size)
    return GlobalLocal(MultipleTry(model, proposal, size), walk, gamma)


def _move(chains: Chains, count: int, moves: float, share: float) -> Trajectory:
    """Run until the particles will have had `moves` each, within a share of what is left."""
    least, wanted = math.ceil(count / chains.count), moves * count
    most = chains.affordable(math.inf)
    if most < least:
        raise ValueError("max_simulations is too few for this many particles. Change either.")
    most, pieces, made = max(least, int(share * most)), [], 0
    while chains.iteration < least or (made < wanted and chains.iteration < most):
        likely = math.ceil(chains.iteration * min(wanted / max(made, 1) - 1, 2))
        length = max(likely, least - chains.iteration, 1)
        pieces.append(chains.advance(min(length, chains.longest, most - chains.iteration)))
        made += int(pieces[-1].moved.sum())
    return Trajectory(*map(np.concatenate, zip(*pieces)))


def _thin(path: Trajectory, count: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """`count` evenly spaced states, chain after chain, with their statistics."""
    iterations, width = path.moved.shape
    flat = Trajectory(
        *(part.swapaxes(0, 1).reshape(iterations * width, *part.shape[2:]) for part in path)
    )
    ends = np.arange(1, count + 1) * (iterations * width) // count - 1
    starts = np.concatenate([[0], ends[:-1] + 1])
    vectors = flat.vector[ends]
    return vectors, {
        "num_simulations": np.add.reduceat(flat.num_simulations, starts),
        "distance": flat.distance[ends],
        "is_global": flat.is_global[ends],
        "moved": np.concatenate([[True], (vectors[1:] != vectors[:-1]).any(axis=1)]),
    }


def _visited(model: Model, path: Trajectory) -> Candidates:
    """Each state that a chain was in, as an importance sample weighted by how long it stayed."""
    arrived = path.moved.T.copy()
    arrived[:, 0] = True
    vectors, distances = path.vector.swapaxes(0, 1)[arrived], path.distance.T[arrived]
    stays = np.diff(np.flatnonzero(arrived), append=arrived.size)
    padded = np.resize(vectors, (2 ** len(vectors).bit_length(), vectors.shape[1]))  # few shapes
    log_priors = np.asarray(decode_rows(model.space, padded).log_prior)[: len(vectors)]
    ratios = np.log(stays) - model.log_kernel(distances)
    return Candidates(vectors, log_priors, distances, ratios, vectors[:, :0], stays)


def _move_rate(path: Trajectory) -> MoveRate:
    jumps = (np.diff(path.vector, axis=0) ** 2 / (path.vector.var(axis=(0, 1)) + 1e-30)).sum(axis=2)
    local, other = (
        jumps[part].sum() / max(path.num_simulations[1:][part].sum(), 1)
        for part in (~path.is_global[1:], path.is_global[1:])
    )
    return MoveRate(
        max(path.moved.sum(), 1) / max(path.num_simulations.sum(), 1), bool(local > other)
    )

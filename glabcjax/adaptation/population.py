"""The stages of adaptive-tolerance ABC-SMC, with Global-Local moves.

Tolerances fall as in Del Moral, Doucet and Jasra (2012). Moves are waste-free: a few particles are
resampled, each starts a chain, and states along those chains are the next particles.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from glabcjax.adaptation.settings import Tuning
from glabcjax.adaptation.stages import ProposalFit
from glabcjax.adaptation.tolerance import keep_effective_share
from glabcjax.basics.streams import Stream
from glabcjax.chains.chains import Chains, Trajectory
from glabcjax.chains.runner import SimulationRunner
from glabcjax.kernels.global_local import GlobalLocal
from glabcjax.kernels.multiple_try import MultipleTry
from glabcjax.kernels.random_walk import RandomWalk
from glabcjax.kernels.transition import Transition
from glabcjax.model.candidates import Candidates, effective_size, normalise, resample
from glabcjax.model.decoding import describe
from glabcjax.model.model import Model, Point
from glabcjax.proposals.base import Proposal
from glabcjax.proposals.families import Family, refit
from glabcjax.proposals.mixture import local_covariance

PARTICLES_A_CHAIN = 64  # few long chains waste less on burn-in than many short ones
FEWEST_CHAINS = 4
MOST_CHAINS = 1024
MOVES = 0.4  # accepted moves for each particle, on the way
LAST_MOVES = 1.0  # and in the last stage
SPARE_MOVES = 8.0  # the most that a last stage makes to use up its time
SMALL_LOCAL_SHARE = 0.04  # of the simulations, when global moves have jumped further
LARGE_LOCAL_SHARE = 0.5  # and when local ones have
BATCH_MOVES = 0.05  # a batch that moves this seldom wastes no good candidate
LARGEST_BATCH = 256
STEP_SIZE = 1.5  # in units of a mode's spread, over the root of the dimension
RARER = 1.3  # moves get rarer about as fast as the effective size falls, or a little faster
LEAST_A_PARTICLE = 5  # simulations, without which no stage is begun
MOST_STAGES = 100  # a backstop: the budget ends the run first
FINISHING = 0.04  # the share of a time limit kept for the result and its diagnostics


class MoveRate(NamedTuple):
    moves: float  # for each simulation
    local_is_better: bool


class Population(NamedTuple):
    """The particles between two stages."""

    particles: Candidates
    stage: int = 0
    tolerance: float = np.inf
    rate: MoveRate = MoveRate(1.0, False)
    owed: float = 0.0  # moves that an interrupted stage has yet to make at this tolerance
    path: Trajectory | None = None  # and what its chains have done so far


class Stage(NamedTuple):
    chains: Chains
    path: Trajectory
    tolerance: float
    fit: ProposalFit | None  # None if too few particles carried the weight
    is_last: bool
    is_cut: bool  # whether only the clock made it so


class Smc:
    def __init__(
        self,
        runner: SimulationRunner,
        model: Model,
        stream: Stream,
        *,
        count: int,
        alpha: float,
        family: Family,
        speed: float,
    ) -> None:
        self.runner = runner
        self.model = model
        self.stream = stream
        self.count = count
        self.alpha = alpha
        self.family = family
        self.speed = speed

    @property
    def seconds(self) -> float:
        deadline = self.runner.deadline
        return deadline.left - FINISHING * deadline.seconds if deadline.is_set else math.inf

    def step(
        self, now: Population, tuning: Tuning, proposal: Proposal | None
    ) -> tuple[Population, Stage]:
        """Lower the tolerance, refit the proposal, and move. `tuning` notes the stage."""
        model = self.model
        particles = now.particles
        count = self.count
        own = self.stream.child(now.stage)
        tolerance = now.tolerance
        if not now.owed:
            tolerance = keep_effective_share(model, particles, now.tolerance, self.alpha)
        before = normalise(particles.log_weights(model, now.tolerance))
        weights = normalise(particles.log_weights(model, tolerance))
        fall = min(effective_size(weights) / effective_size(before), 1) ** RARER
        rate = now.rate._replace(moves=now.rate.moves * fall)
        # The moves that would finish well after this stage or, for a given epsilon, at all.
        further = MOVES + (LAST_MOVES if model.epsilon is None else MOVES / 2) / fall
        needed = max(further / rate.moves, LEAST_A_PARTICLE) * count
        has_arrived = tolerance <= (model.epsilon or 0)
        has_stalled = now.stage == MOST_STAGES - 1 or tuning.tolerances[-3:] == [tolerance] * 3
        last = has_arrived or has_stalled or needed > self.runner.remaining
        cut = not last and needed > self.speed * self.seconds
        self.runner.announce(f"tolerance {tolerance:.3g}")

        target = model.with_epsilon(tolerance)
        fit = None
        if fitted := refit(self.family, own.key(), target, particles, tolerance):
            fit = ProposalFit(fitted, own.key(), particles, tolerance)
            proposal = fitted
        if not now.owed:
            tuning.note(tolerance, self.runner.executed, proposal)
        width = min(max(count // PARTICLES_A_CHAIN, FEWEST_CHAINS), MOST_CHAINS)
        # Every particle takes a step, so a batch must be small enough for the time that is left.
        affordable = self.speed * self.seconds / count / 2
        size = max(1, int(min(BATCH_MOVES / rate.moves, LARGEST_BATCH, affordable)))
        share = LARGE_LOCAL_SHARE if rate.local_is_better else SMALL_LOCAL_SHARE
        kernel = _kernel(target, proposal, particles, weights, size, share, own)
        if now.path is None:
            starts = particles.rows(resample(own.child("starts").generator(), weights, width)).point
        else:
            ends = describe(model.space, now.path.vector[-1])
            starts = Point(ends.vector, ends.log_prior, now.path.distance[-1])

        chains = Chains(self.runner, kernel, starts, own.child("chains"))
        moves = now.owed or (LAST_MOVES if last else MOVES)
        path = self._move(chains, SPARE_MOVES if cut else moves, 1 if last else 0.5)
        owed = float(max(moves - path.moved.sum() / count, 0)) if self._is_stopped else 0.0
        if now.path is not None:
            path = Trajectory(*map(np.concatenate, zip(now.path, path)))
        is_late = self.seconds <= 0
        stage = Stage(
            chains=chains,
            path=path,
            tolerance=tolerance,
            fit=fit,
            is_last=last or cut or is_late,
            is_cut=cut or owed > 0 or (is_late and not last),
        )
        following = Population(
            particles=_visited(target, path),
            stage=now.stage + 1,
            tolerance=tolerance,
            rate=_move_rate(path),
            owed=owed,
            path=path if owed else None,
        )
        return following, stage

    @property
    def _is_stopped(self) -> bool:
        return self.seconds <= 0 or self.runner.deadline.is_terminated

    def _move(self, chains: Chains, moves: float, share: float) -> Trajectory:
        """Run until the particles will have had `moves` each, within a share of what is left."""
        runner = self.runner
        least = math.ceil(self.count / chains.count)
        wanted = moves * self.count
        cost = chains.count * chains.kernel.cost
        most = chains.affordable(math.inf)
        if most < least:
            raise ValueError("max_simulations is too few for this many particles. Change either.")
        most = max(least, int(share * most))
        pieces = []
        made = 0
        while chains.iteration < least or (
            made < wanted and chains.iteration < most and not self._is_stopped
        ):
            likely = math.ceil(chains.iteration * min(wanted / max(made, 1) - 1, 2))
            in_time = self.speed * self.seconds / cost / 2
            length = max(int(min(likely, in_time)), least - chains.iteration, 1)
            pieces.append(chains.advance(min(length, chains.longest, most - chains.iteration)))
            made += int(pieces[-1].moved.sum())
            if len(pieces) == 1:  # it may have compiled, so timing starts after it
                began = time.monotonic()
                untimed = runner.executed - runner.num_recalled
        timed = runner.executed - runner.num_recalled - untimed
        if runner.deadline.is_set and timed >= self.count:
            self.speed = timed / (time.monotonic() - began)
        return Trajectory(*map(np.concatenate, zip(*pieces)))


def _kernel(
    model: Model,
    proposal: Proposal | None,
    particles: Candidates,
    weights: np.ndarray,
    size: int,
    share: float,
    stream: Stream,
) -> Transition:
    covariance = local_covariance(stream.key(), particles.vector, weights)
    factor = STEP_SIZE * np.linalg.cholesky(covariance / len(covariance))
    walk = RandomWalk(model, factor.astype(model.space.dtype))
    gamma = (1 - share) / (1 - share + share * size)
    return GlobalLocal(MultipleTry(model, proposal, size), walk, gamma)


def thin(path: Trajectory, count: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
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
    vectors = path.vector.swapaxes(0, 1)[arrived]
    distances = path.distance.T[arrived]
    stays = np.diff(np.flatnonzero(arrived), append=arrived.size)
    log_priors = describe(model.space, vectors).log_prior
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

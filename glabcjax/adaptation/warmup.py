"""From what the user gave to a kernel that is ready to run, and the chains' first points."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from glabcjax.adaptation.continual import ContinualAdaptation
from glabcjax.adaptation.gradient_sizes import choose_gradient_sizes, with_gradient_sizes
from glabcjax.adaptation.jumps import JumpEstimator
from glabcjax.adaptation.request import Request
from glabcjax.adaptation.settings import Adaptation, Tuning
from glabcjax.adaptation.stages import ProposalFit, Stages, StageState
from glabcjax.basics.streams import Stream
from glabcjax.chains import starts
from glabcjax.chains.runner import SimulationRunner
from glabcjax.kernels.global_local import GlobalLocal
from glabcjax.kernels.importance import with_proposal
from glabcjax.kernels.multiple_try import PersistentMultipleTry
from glabcjax.kernels.parts.surrogate import Surrogate
from glabcjax.kernels.random_walk import RandomWalk
from glabcjax.kernels.transition import Transition, with_each
from glabcjax.learning.distance import learn_distance
from glabcjax.learning.rounds.state import RoundsJournal
from glabcjax.learning.scales import resolve_scale
from glabcjax.model.candidates import resample
from glabcjax.model.model import Model, Point
from glabcjax.proposals.base import Proposal
from glabcjax.proposals.families import Defensive
from glabcjax.proposals.mixture import local_covariance, mean_covariance

LOCAL_PILOTS = 150  # the budget over the pilot: under 1% of it finds a step size
LARGEST_LOCAL_PILOT = 2**14


class WarmupState(NamedTuple):
    """Where warm-up stands between two of its steps."""

    model: Model  # with its distance and, by the first stage, its scale
    first: Defensive | None  # for the region where a learned distance holds, or an exact posterior
    stages: StageState | None = None


class WarmupJournal(Protocol):
    """Keeps warm-up's state, so that a resumed run goes on from where it stood."""

    @property
    def rounds(self) -> RoundsJournal: ...

    def warmup_state(self) -> WarmupState | None: ...

    def save_warmup(self, state: WarmupState, fit: ProposalFit | None) -> None: ...


Save = Callable[
    [WarmupState, ProposalFit | None], None
]  # is given each state, and any new fit in it


class Tuned(NamedTuple):
    """What warm-up chose. With the request, it makes the kernel."""

    model: Model  # with its epsilon, scale and distance
    tuning: Tuning | None = None
    proposal: Proposal | None = None  # of the global move, if warm-up fits it
    step_factor: np.ndarray | None = None  # the Cholesky factor of the default kernel's walk
    gradient_sizes: tuple[int, ...] = ()  # for each `mala` that left its number to warm-up

    def kernel(self, request: Request) -> Transition:
        if request.kernel is None:
            assert self.tuning is not None and self.tuning.batch_size is not None
            move = PersistentMultipleTry(self.model, self.proposal, self.tuning.batch_size)
            return GlobalLocal(move, RandomWalk(self.model, self.step_factor), self.tuning.gamma)
        kernel = with_gradient_sizes(with_model(request.kernel, self.model), self.gradient_sizes)
        return with_proposal(kernel, self.proposal) if request.fits_proposal else kernel

    def continual(self, request: Request, stream: Stream) -> ContinualAdaptation | None:
        if not request.is_continual:
            return None
        assert request.adaptation and request.stage_size and self.tuning
        return ContinualAdaptation(
            self.model, request.adaptation, request.stage_size, stream.key(), self.tuning
        )


class WarmupResult(NamedTuple):
    tuned: Tuned
    points: Point
    move_rate: float | None = None  # of a kernel that warm-up built


def warm_up(
    runner: SimulationRunner, request: Request, stream: Stream, journal: WarmupJournal | None
) -> WarmupResult:
    state = journal.warmup_state() if journal else None
    save = journal.save_warmup if journal else _save_nothing
    if state is None:
        rounds = journal.rounds if journal else None
        model, first = learn_distance(
            runner, request.model, request.budget, stream.child("learn"), rounds
        )
        state = WarmupState(model, first or request.weighing.proposal)
        save(state, None)
    return tune(runner, request, stream, state, save)


def _save_nothing(state: WarmupState, fit: ProposalFit | None) -> None:
    pass


def tune(
    runner: SimulationRunner, request: Request, stream: Stream, state: WarmupState, save: Save
) -> WarmupResult:
    """The rest of warm-up, once the model has its distance."""
    scaled = resolve_scale(runner, state.model, request.budget, stream.child("scale"))
    state = state._replace(model=scaled)
    count = request.num_chains
    own = stream.child("starts")
    tuned = Tuned(state.model, Tuning() if request.is_continual else None)
    points = None
    move_rate = None
    if request.runs_stages:
        stages = _run_stages(runner, request, stream.child("stages"), state, save)
        request = request.following(runner)
        model = state.model.with_epsilon(stages.epsilon)
        rows = stages.pooled.rows
        log_weights = rows.log_weights(model)
        has_weight = bool((log_weights > -np.inf).any())
        starts.require_reachable(model, rows.distance, has_weight, stages.pooled.total)
        points = starts.choose(own.generator(), request.kernel, rows, log_weights, count)
        tuned = Tuned(model, stages.tuning, stages.proposal)
        if request.kernel is None:
            tuned, move_rate = _search(
                runner, model, stages, request.budget, stream.child("search")
            )
    if request.init is not None:
        points = starts.from_init(runner, tuned.model, request.init, count, own)
    elif points is None:
        points = starts.from_pilot(runner, tuned.kernel(request), count, own, state.first)
    if request.kernel is not None:
        kernel = tuned.kernel(request)
        sizes = choose_gradient_sizes(runner, kernel, points, request.budget, stream.child("sizes"))
        tuned = tuned._replace(gradient_sizes=sizes)
    return WarmupResult(tuned, points, move_rate)


def _run_stages(
    runner: SimulationRunner, request: Request, stream: Stream, state: WarmupState, save: Save
) -> StageState:
    stages = Stages(
        runner,
        state.model,
        stream,
        family=request.family if request.fits_proposal else None,
        adaptation=request.adaptation or Adaptation(),
        budget=request.budget,
        fixed_size=request.stage_size,
    )
    progress = state.stages
    if progress is None:
        progress = stages.first_state(state.first)
        state = state._replace(stages=progress)
        save(state, None)
    for fit in stages.run(progress):
        save(state, fit)
    return progress


def _search(
    runner: SimulationRunner, model: Model, stages: StageState, budget: int, stream: Stream
) -> tuple[Tuned, float]:
    """Multiple-try with a random walk, both tuned by cESJD, and the chance that a step moves."""
    assert stages.last is not None
    pooled = stages.pooled
    rng = stream.generator()
    weights = pooled.weights(model.epsilon)
    if isinstance(stages.proposal, Defensive) and stages.proposal.on_host:
        covariance = mean_covariance(stages.proposal.fitted)
    else:
        broad = pooled.weights(max(model.epsilon, stages.tolerance))
        covariance = local_covariance(stream.key(), pooled.rows.vector, broad)
    jumps = JumpEstimator(model, covariance)

    count = runner.charge(max(1, min(budget // LOCAL_PILOTS, LARGEST_LOCAL_PILOT)))
    states = pooled.rows.rows(resample(rng, weights, count))
    jumps.learn_local(states, runner.at(model, jumps.propose_locally(rng, states), stream))
    jumps.learn_global(pooled.latest.rows(resample(rng, weights, stages.last.size)), stages.last)
    best, trials = jumps.search(rng, runner.is_long_and_cheap)

    tuning = dataclasses.replace(
        stages.tuning,
        trials=trials,
        gamma=best.gamma,
        batch_size=best.batch_size,
        step_size=best.step_size,
    )
    move_rate, _ = jumps.step(best.gamma, best.batch_size, best.step_size)
    factor = step_factor(model, covariance, best.step_size)
    return Tuned(model, tuning, stages.proposal, factor), max(move_rate, 1e-9)


def step_factor(model: Model, covariance: np.ndarray, step_size: float) -> np.ndarray:
    """`covariance` is that of one mode."""
    factor = step_size * np.linalg.cholesky(covariance / len(covariance))
    return factor.astype(model.space.dtype)


def with_model(kernel: Transition, model: Model) -> Transition:
    kernel = with_each(kernel, Model, lambda _: model)
    return with_each(kernel, Surrogate, lambda surrogate: surrogate.fitted_to(model))

"""From what the user gave to a kernel that is ready to run, and the chains' first points."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from glabcjax.adaptation.continual import ContinualAdaptation
from glabcjax.adaptation.jumps import JumpEstimator
from glabcjax.adaptation.request import Request
from glabcjax.adaptation.settings import Adaptation, Recipe, Tuning
from glabcjax.adaptation.stages import AdaptedProposal, adapt_proposal
from glabcjax.basics.streams import Stream
from glabcjax.chains import starts
from glabcjax.chains.runner import SimulationRunner
from glabcjax.kernels.base import Kernel
from glabcjax.kernels.global_local import GlobalLocal
from glabcjax.kernels.importance import with_proposal
from glabcjax.kernels.random_walk import RandomWalk
from glabcjax.learning.distance import learn_distance
from glabcjax.learning.rounds import RoundsJournal
from glabcjax.learning.scales import resolve_scale
from glabcjax.model.candidates import resample
from glabcjax.model.model import Model, Point
from glabcjax.proposals.families import Defensive, as_family
from glabcjax.proposals.mixture import local_covariance, mean_covariance

LOCAL_PILOTS, LARGEST_LOCAL_PILOT = 150, 2**14  # under 1% of the budget finds a step size


class WarmupResult(NamedTuple):
    kernel: Kernel  # on the model with its epsilon and scale filled in
    points: Point
    tuning: Tuning | None = None
    move_rate: float | None = None  # of a kernel that warm-up built
    continual: ContinualAdaptation | None = None


def warm_up(
    runner: SimulationRunner,
    request: Request,
    stream: Stream,
    journal: RoundsJournal | None,
    stages: int | None,
    recipe: Recipe,
) -> WarmupResult:
    """`stages` is the number that a replay must repeat, whatever the clock says."""
    model, first = learn_distance(
        runner, request.model, request.budget, stream.child("learn"), journal
    )
    model = resolve_scale(runner, model, request.budget, stream.child("scale"))
    recipe = recipe._replace(hurries=recipe.hurries and runner.is_long_and_cheap)
    kernel, adaptation, count = request.kernel, request.adaptation, request.num_chains
    points = tuning = move_rate = continual = None
    if request.runs_stages:
        fits = kernel is None or adaptation is not None
        adaptation = adaptation or Adaptation()
        adapted = adapt_proposal(
            runner,
            model,
            stream.child("stages"),
            family=as_family(adaptation.family) if fits else None,
            adaptation=adaptation,
            budget=request.budget,
            fixed_size=request.stage_size,
            proposal=first,
            stages=stages,
            recipe=recipe,
        )
        model, tuning = model.with_epsilon(adapted.epsilon), adapted.tuning
        weights, rows = adapted.pooled.weights(adapted.epsilon), adapted.pooled.rows
        starts.require_reachable(model, rows.distance, bool(weights.any()), adapted.pooled.total)
        logs = rows.log_weights(model)
        points = rows.rows(starts.apart(stream.child("starts").generator(), logs, count)).point
        if kernel is None:
            kernel, tuning, move_rate = build_kernel(
                runner, model, adapted, request.budget, stream.child("search"), recipe
            )
        elif fits:
            kernel = with_proposal(kernel, adapted.proposal)
    elif adaptation is not None and request.stage_size is not None:
        continual = ContinualAdaptation(model, adaptation, request.stage_size, stream.key())
        tuning = continual.tuning
    assert kernel is not None
    kernel = with_model(kernel, model)
    if request.init is not None:
        points = starts.from_init(runner, model, request.init, count, stream.child("starts"))
    elif points is None:
        points = starts.from_pilot(runner, kernel, count, stream.child("starts"), first)
    return WarmupResult(kernel, points, tuning, move_rate, continual)


def build_kernel(
    runner: SimulationRunner,
    model: Model,
    adapted: AdaptedProposal,
    budget: int,
    stream: Stream,
    recipe: Recipe,
) -> tuple[Kernel, Tuning, float]:
    """Multiple-try from the fitted proposal with a random walk, both tuned by cESJD."""
    pooled, last, rng = adapted.pooled, adapted.last, stream.generator()
    weights = pooled.weights(adapted.epsilon)
    if isinstance(adapted.proposal, Defensive) and adapted.proposal.on_host:
        covariance = mean_covariance(adapted.proposal.fitted)
    else:
        broad = pooled.weights(max(adapted.epsilon, adapted.tuning.tolerances[-1]))
        covariance = local_covariance(stream.key(), pooled.rows.vector, broad)
    jumps = JumpEstimator(model, covariance)

    count = runner.charge(max(1, min(budget // LOCAL_PILOTS, LARGEST_LOCAL_PILOT)))
    states = pooled.rows.rows(resample(rng, weights, count))
    jumps.learn_local(states, runner.at(model, jumps.propose_locally(rng, states), stream))
    jumps.learn_global(pooled.latest.rows(resample(rng, weights, last.size)), last)
    best, trials = jumps.search(rng, recipe)

    tuning = dataclasses.replace(
        adapted.tuning,
        trials=trials,
        gamma=best.gamma,
        batch_size=best.batch_size,
        step_size=best.step_size,
    )
    move_rate = jumps.step(best.gamma, best.batch_size, best.step_size)[0]
    kernel = tuned_kernel(model, adapted.proposal, covariance, tuning, recipe)
    return kernel, tuning, max(move_rate, 1e-9)


def tuned_kernel(
    model: Model, proposal: Any, covariance: Any, tuning: Tuning, recipe: Recipe
) -> Kernel:
    """`covariance` is that of one mode."""
    assert tuning.batch_size is not None
    factor = tuning.step_size * np.linalg.cholesky(covariance / len(covariance))
    walk = RandomWalk(model, factor.astype(model.space.dtype))
    return GlobalLocal(recipe.global_move(model, proposal, tuning.batch_size), walk, tuning.gamma)


def with_model(kernel: Kernel, model: Model) -> Kernel:
    def is_model(node: Any) -> bool:
        return isinstance(node, Model)

    return jax.tree.map(lambda node: model if is_model(node) else node, kernel, is_leaf=is_model)

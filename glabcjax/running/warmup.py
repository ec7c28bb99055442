"""From what the user gave to a kernel that is ready to run, and the chains' first points."""

import dataclasses
from typing import Any, NamedTuple

import jax

from glabcjax.adaptation.continual import Learner
from glabcjax.adaptation.replay import Replay
from glabcjax.adaptation.scales import robust_scales
from glabcjax.adaptation.settings import Adaptation, Tuning
from glabcjax.kernels.base import Kernel
from glabcjax.kernels.global_local import GlobalLocal
from glabcjax.kernels.importance import with_proposal
from glabcjax.kernels.multiple_try import MultipleTry
from glabcjax.kernels.random_walk import RandomWalk
from glabcjax.model.candidates import resample
from glabcjax.model.model import Model, Point
from glabcjax.proposals.families import as_family
from glabcjax.proposals.mixture import local_covariance
from glabcjax.results.diagnostics import require_reachable
from glabcjax.running import starts
from glabcjax.running.descent import Descent, descend
from glabcjax.running.request import Request
from glabcjax.running.simulations import Simulations
from glabcjax.running.streams import Stream

SCALE_ELEMENTS = 2**25


class Ready(NamedTuple):
    kernel: Kernel
    points: Point
    tuning: Tuning | None = None
    move_rate: float | None = None  # of a kernel that warm-up built
    learner: Learner | None = None


def warm_up(simulations: Simulations, request: Request, stream: Stream) -> Ready:
    resolve_scale(simulations, request.budget, stream.child("scale"))
    kernel, adaptation, count = request.kernel, request.adaptation, request.num_chains
    points = tuning = move_rate = learner = None
    if request.descends:
        fits = kernel is None or adaptation is not None
        adaptation = adaptation or Adaptation()
        family = as_family(adaptation.family) if fits else None
        sizes = request.budget, request.stage_size
        descent = descend(simulations, family, adaptation, *sizes, stream.child("stages"))
        simulations.model = model = simulations.model.with_epsilon(descent.epsilon)
        weights, rows = descent.pool.weights(descent.epsilon), descent.pool.rows
        require_reachable(model, rows.distance, bool(weights.any()), descent.pool.total)
        points = rows.rows(resample(stream.child("starts").generator(), weights, count)).point
        tuning = descent.tuning
        if kernel is None:
            kernel, tuning, move_rate = build_kernel(
                simulations, descent, request.budget, stream.child("search")
            )
        elif fits:
            kernel = with_proposal(kernel, descent.proposal)
    elif adaptation is not None and request.stage_size is not None:
        learner = Learner(simulations.model, adaptation, request.stage_size, stream.key())
        tuning = learner.tuning
    assert kernel is not None
    kernel = with_model(kernel, simulations.model)
    if request.init is not None:
        points = starts.from_init(simulations, request.init, count, stream.child("starts"))
    elif points is None:
        points = starts.from_pilot(simulations, kernel, count, stream.child("starts"))
    return Ready(kernel, points, tuning, move_rate, learner)


def resolve_scale(simulations: Simulations, budget: int, stream: Stream) -> None:
    """Fix `scale="auto"` from prior simulations, once, so that epsilon has one meaning."""
    model = simulations.model
    if isinstance(model.scale, str):
        count = min(max(budget // 100, min(200, budget // 10)), 4096)
        count = max(min(count, SCALE_ELEMENTS // model.comparison.scale.size), 16)
        summaries = simulations.successes(None, stream, count).summary
        simulations.model = model.with_flat_scale(robust_scales(model, summaries))


def build_kernel(
    simulations: Simulations, descent: Descent, budget: int, stream: Stream
) -> tuple[Kernel, Tuning, float]:
    """Multiple-try from the fitted proposal with a random walk, both tuned by cESJD."""
    model, pool, rng = simulations.model, descent.pool, stream.generator()
    weights = pool.weights(descent.epsilon)
    broad = pool.weights(max(descent.epsilon, descent.tuning.tolerances[-1]))
    replay = Replay(model, local_covariance(stream.key(), pool.rows.vector, broad))

    count = simulations.charge(max(1, min(budget // 150, 2**14)))
    states = pool.rows.rows(resample(rng, weights, count))
    replay.learn_local(states, simulations.at(replay.propose_locally(rng, states), stream))
    replay.learn_global(pool.latest.rows(resample(rng, weights, descent.last.size)), descent.last)
    best, trials = replay.search(rng)

    chosen = {"gamma": best.gamma, "batch_size": best.batch_size, "step_size": best.step_size}
    walk = RandomWalk(model, (best.step_size * replay.factor).astype(model.space.dtype))
    kernel = GlobalLocal(MultipleTry(model, descent.proposal, best.batch_size), walk, best.gamma)
    tuning = dataclasses.replace(descent.tuning, trials=trials, **chosen)  # type: ignore[arg-type]
    return kernel, tuning, max(replay.step(*best[1:4])[0], 1e-9)


def with_model(kernel: Kernel, model: Model) -> Kernel:
    def is_model(node: Any) -> bool:
        return isinstance(node, Model)

    return jax.tree.map(lambda node: model if is_model(node) else node, kernel, is_leaf=is_model)

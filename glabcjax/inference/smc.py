"""`smc`: from a model to a population of particles."""

import contextlib
import math
import os
from typing import Any

import numpy as np

from glabcjax.adaptation.population import Population, Smc, Stage, thin
from glabcjax.adaptation.request import usual_budget
from glabcjax.adaptation.settings import Tuning
from glabcjax.adaptation.weighing import Weighing
from glabcjax.basics import checks
from glabcjax.basics.modes import lenient
from glabcjax.basics.streams import Stream
from glabcjax.chains.candidate_stream import CandidateStream
from glabcjax.chains.draws import require_room
from glabcjax.chains.runner import SimulationRunner
from glabcjax.chains.starts import require_reachable
from glabcjax.chains.timing import measure_speed, require_time, supervised
from glabcjax.checkpoints.population import PopulationCheckpoint, SmcState, open_population
from glabcjax.inference.weighing import choose_weighing
from glabcjax.kernels.base import require_model
from glabcjax.learning.distance import learn_distance, with_default_distance
from glabcjax.learning.scales import resolve_scale
from glabcjax.model.decoding import BatchDecoder
from glabcjax.model.model import Model
from glabcjax.proposals.families import Family, as_family
from glabcjax.results.diagnostics import advice
from glabcjax.results.result import Result, counted, from_chains

USUAL_A_PARTICLE = 250  # simulations: the default cap
LEAST_A_PARTICLE = 4
PLANNED_A_PARTICLE = 32  # simulations that blocks are sized by
UNFINISHED = (
    "max_seconds ended the run before its last stage was complete. With a checkpoint, the same "
    "call again continues."
)
LONGEST_PATH = 64  # states a particle, which the last stage must have room for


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
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Move a population from the prior to the ABC posterior, through falling tolerances.

    The result's equally weighted particles are shaped (1, num_particles, ...), with relatives next
    to each other, so that ArviZ's ESS allows for their dependence.

    An exact model's tolerances are temperatures, which fall to 1. The particles of each of its
    weights are chosen as in `sample`, unless it is `model.weighed_by(n)`.

    Args:
        max_simulations: a hard cap. The run stops above the model's epsilon if it has to, with a
            warning, and with `epsilon=None` it goes as low as it can afford.
        alpha: the share of the particles' effective size that each new tolerance keeps.
        family: what is fitted to the particles to propose global moves, as in `Adaptation`.
        max_seconds: stop within about this time, at the tolerance that has been reached.
        checkpoint: a folder to save each stage in. The same call again continues.
    """
    stream = Stream.from_key(key)
    fit_family = as_family(family)
    require_model(model)
    count = checks.whole("num_particles", num_particles, 20)
    alpha = checks.within("alpha", alpha, 0, 1, strict=True)
    cap = None
    if max_simulations is not None:
        cap = checks.whole("max_simulations", max_simulations, LEAST_A_PARTICLE * count)
    decoder = BatchDecoder(model.space)
    require_room(decoder, count, LONGEST_PATH)
    options = {
        "num_particles": count,
        "alpha": alpha,
        "family": getattr(family, "__name__", str(family)),
    }

    with supervised(model, max_seconds, checkpoint) as deadline, contextlib.ExitStack() as stack:
        weighing = choose_weighing(
            model,
            stream.child("particles"),
            deadline,
            cap=cap,
            least=LEAST_A_PARTICLE * count,
            checkpoint=checkpoint,
            progress=progress,
        )
        model = with_default_distance(weighing.target(model), weighing.remedy, checkpoint)
        stated = model.epsilon
        cap = weighing.weights(cap)
        budget = cap or max(usual_budget(model), USUAL_A_PARTICLE * count)
        options |= weighing.to_record()
        saving = open_population(checkpoint, model, fit_family, stream, options, cap)
        saver = stack.enter_context(saving)
        if saver and (finished := saver.finished(budget)):
            return advice.diagnose(finished, stated=stated, length="num_particles")
        planned = min(budget / 4, PLANNED_A_PARTICLE * count)
        runner = SimulationRunner(
            model, planned, limit=budget, progress=progress, deadline=deadline
        )
        with runner.working():
            state = saver.resume(runner) if saver else None
            speed = _speed(runner, model, count, stream.child("timing"))
            if state is None and weighing.proposal is not None:
                state = SmcState(model, weighing.proposal, Tuning())
            if state is None or state.population is None:
                state = _first_population(runner, model, state, count, stream, saver)
            runner.end_warmup(budget)
            stages = Smc(
                runner,
                state.model,
                stream,
                count=count,
                alpha=alpha,
                family=fit_family,
                speed=speed,
            )
            state, stage = _run_stages(stages, state, saver)
            runner.announce("done", runner.executed)

        vectors, stats = thin(stage.path, count)
        result = from_chains(
            stage.chains,
            decoder,
            samples=decoder(vectors[None]),
            stats={name: values[None] for name, values in stats.items()},
            tuning=state.tuning,
            warnings=_of_ending(stage, stated, cap, weighing),
        )
        result = counted(result, weighing)
        if saver:
            saver.finish(state, stage.fit, result, None if stage.is_cut else budget)
    return advice.diagnose(result, stated=stated, length="num_particles")


def _speed(runner: SimulationRunner, model: Model, count: int, stream: Stream) -> float:
    if not runner.deadline.is_set:
        return math.inf
    needed = (2 if runner.executed else 3) * count
    pilot = measure_speed(model, runner.deadline, int(runner.remaining), stream, needed)
    require_time(runner.deadline, pilot.speed, needed, " Or lower num_particles.")
    runner.record(pilot.executed, pilot.failed)
    return pilot.speed


def _first_population(
    runner: SimulationRunner,
    model: Model,
    state: SmcState | None,
    count: int,
    stream: Stream,
    saver: PopulationCheckpoint | None,
) -> SmcState:
    """Give the model its distance and scale, and draw the first particles."""
    budget = int(runner.limit)
    if state is None:
        rounds = saver.rounds if saver else None
        model, first = learn_distance(
            runner, model, budget - 3 * count, stream.child("learn"), rounds
        )
        state = SmcState(model, first, Tuning())
        if saver:
            saver.save(state)
    model = resolve_scale(runner, state.model, min(budget, 100 * count), stream.child("scale"))
    particles = CandidateStream(runner, model, state.proposal, stream.child("prior")).take(count)
    require_reachable(model.with_epsilon(np.inf), particles.distance, True, count)
    state = state._replace(model=model, population=Population(particles))
    if saver:
        saver.save(state)
    return state


def _run_stages(
    stages: Smc, state: SmcState, saver: PopulationCheckpoint | None
) -> tuple[SmcState, Stage]:
    """Up to the last stage, which is saved with the result."""
    deadline = stages.runner.deadline
    while True:
        assert state.population is not None
        deadline.check()
        population, stage = stages.step(state.population, state.tuning, state.proposal)
        state = state._replace(population=population)
        if stage.fit is not None:
            state = state._replace(proposal=stage.fit.proposal)
        if stage.is_last and not deadline.is_terminated:
            return state, stage
        if saver:
            saver.save(state, stage.fit)


def _of_ending(
    stage: Stage, stated: float | None, cap: int | None, weighing: Weighing
) -> tuple[str, ...]:
    """A warning for a run that fell short of what was asked."""
    if stated is not None and stage.tolerance > stated:
        limit = "max_seconds" if stage.is_cut else "max_simulations"
        name = "temperature" if weighing.num_particles else "epsilon"
        return (
            f"{weighing.simulations(stage.chains.runner.executed):,} simulations reach only "
            f"{name}={stage.tolerance:.3g}, not {stated:g}. The particles are from that wider "
            f"posterior. Raise {limit}, or use fewer particles.",
        )
    if stage.is_cut and (stated is not None or cap):
        return (UNFINISHED,)
    return ()

"""`smc`: from a model to a population of particles."""

import dataclasses
import math
import os
from typing import Any

import numpy as np

from glabcjax.adaptation.population import Population, Smc, thin
from glabcjax.adaptation.request import usual_budget
from glabcjax.adaptation.settings import Tuning
from glabcjax.basics import checks
from glabcjax.basics.modes import lenient
from glabcjax.basics.streams import Stream
from glabcjax.chains.candidate_stream import CandidateStream
from glabcjax.chains.draws import require_room
from glabcjax.chains.runner import SimulationRunner
from glabcjax.chains.starts import require_reachable
from glabcjax.chains.timing import measure_speed, require_time, supervised
from glabcjax.checkpoints.population import SavedPopulation, open_population
from glabcjax.kernels.base import require_model
from glabcjax.learning.distance import learn_distance
from glabcjax.learning.scales import resolve_scale
from glabcjax.model.decoding import BatchDecoder
from glabcjax.model.model import Model
from glabcjax.proposals.families import Family, as_family
from glabcjax.results.result import Result, from_chains
from glabcjax.results.trust import diagnostics

USUAL_A_PARTICLE, LEAST_A_PARTICLE = 250, 4  # simulations: the default cap, and the least allowed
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

    Args:
        max_simulations: a hard cap. The run stops above the model's epsilon if it has to, with a
            warning, and with `epsilon=None` it goes as low as it can afford.
        alpha: the share of the particles' effective size that each new tolerance keeps.
        family: what is fitted to the particles to propose global moves, as in `Adaptation`.
        max_seconds: stop within about this time, at the tolerance that has been reached.
        checkpoint: a folder to save each stage in. The same call again continues.
    """
    stream, fit = Stream.from_key(key), as_family(family)
    require_model(model)
    count = checks.whole("num_particles", num_particles, 20)
    alpha = checks.within("alpha", alpha, 0, 1, strict=True)
    cap = None
    if max_simulations is not None:
        cap = checks.whole("max_simulations", max_simulations, LEAST_A_PARTICLE * count)
    budget, stated = cap or max(usual_budget(model), USUAL_A_PARTICLE * count), model.epsilon
    decoder = BatchDecoder(model.space)
    require_room(decoder, count, LONGEST_PATH)
    options = {
        "num_particles": count,
        "alpha": alpha,
        "family": getattr(family, "__name__", str(family)),
    }

    with (
        supervised(model, max_seconds, checkpoint) as deadline,
        open_population(checkpoint, model, stream, options, cap) as saver,
    ):
        saved = saver.resume() if saver else None
        if saver and saved and (result := saver.finished(budget)):
            result = dataclasses.replace(
                result, model=saved.resolve(model).with_epsilon(result.epsilon)
            )
            return diagnostics.diagnose(result, stated=stated, length="num_particles")
        planned = min(budget / 4, PLANNED_A_PARTICLE * count)
        runner = SimulationRunner(
            model, planned, limit=budget, progress=progress, deadline=deadline
        )
        with runner.bar:
            runner.record(*((saved.executed, saved.failed) if saved else (0, 0)))
            speed = _speed(runner, model, count, stream.child("timing"))
            if saved is None:
                model, now, proposal = _first_population(
                    runner, model, count, stream, saver and saver.rounds
                )
                tuning = Tuning()
            else:
                model, now, proposal, tuning = (
                    saved.resolve(model),
                    saved.population,
                    None,
                    saved.tuning,
                )
            stages = Smc(runner, model, stream, count=count, alpha=alpha, family=fit, speed=speed)
            stage = None
            while True:
                if saver:
                    saver.save(SavedPopulation.of(model, now, tuning, runner))
                deadline.check()
                if stage and stage.is_last:
                    break
                now, stage, proposal = stages.step(now, tuning, proposal)
            runner.announce("done", runner.executed)

        vectors, stats = thin(stage.path, count)
        result = from_chains(
            stage.chains,
            decoder,
            samples=decoder(vectors[None]),
            stats={name: values[None] for name, values in stats.items()},
            tuning=tuning,
            warnings=_of_reach(
                stated, now.tolerance, "max_seconds" if stage.is_cut else "max_simulations", runner
            )
            or (UNFINISHED,) * bool(stage.is_cut and (stated is not None or cap)),
        )
        if saver:
            saver.finish(result, None if stage.is_cut else budget)
    return diagnostics.diagnose(result, stated=stated, length="num_particles")


def _speed(runner: SimulationRunner, model: Model, count: int, stream: Stream) -> float:
    if not runner.deadline.is_set:
        return math.inf
    speed, executed, failed = measure_speed(model, runner.deadline, int(runner.remaining), stream)
    require_time(
        runner.deadline, speed, (2 if runner.executed else 3) * count, " Or lower num_particles."
    )
    runner.record(executed, failed)
    return speed


def _first_population(
    runner: SimulationRunner, model: Model, count: int, stream: Stream, journal: Any
) -> tuple[Model, Population, Any]:
    """The model with its scale and distance, the first particles, and their proposal."""
    budget = int(runner.limit)
    model, proposal = learn_distance(
        runner, model, budget - 3 * count, stream.child("learn"), journal
    )
    model = resolve_scale(runner, model, min(budget, 100 * count), stream.child("scale"))
    particles = CandidateStream(runner, model, proposal, stream.child("prior")).take(count)
    require_reachable(model.with_epsilon(np.inf), particles.distance, True, count)
    return model, Population(particles), proposal


def _of_reach(
    stated: float | None, reached: float, limit: str, runner: SimulationRunner
) -> tuple[str, ...]:
    if stated is None or reached <= stated:
        return ()
    return (
        f"{runner.executed:,} simulations reach only epsilon={reached:.3g}, not {stated:g}. The "
        f"particles are from that wider posterior. Raise {limit}, or use fewer particles.",
    )

"""How `sample`, `smc` and `tune` weigh: an exact model's particles, or an open distance."""

import os

import jax
from tqdm.auto import tqdm

from glabcjax.adaptation.weighing import Weighing
from glabcjax.basics.streams import Stream
from glabcjax.chains.runner import SimulationRunner
from glabcjax.exact import particles
from glabcjax.exact.importance import GOOD_VARIANCE, ImportanceRounds
from glabcjax.exact.weigher import TOO_FEW, Stalled, Unaffordable, Weigher
from glabcjax.kernels.foreign import has_own_step
from glabcjax.kernels.transition import Transition
from glabcjax.learning import distance
from glabcjax.model.decoding import draw_prior
from glabcjax.model.model import Model
from glabcjax.proposals.families import Defensive
from glabcjax.runtime.deadline import Deadline
from glabcjax.storage.folder import Folder

LEAST_TO_LEARN = 2000  # simulations in a budget, with fewer of which no distance is much good

MOST_GROWTH = 4  # of the particles on one measurement: a large variance falls faster than they grow


def choose_weighing(
    model: Model,
    stream: Stream,
    deadline: Deadline,
    *,
    kernel: Transition | None = None,
    cap: int | None = None,
    least: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Weighing:
    """The `cap` must leave the run at least `least` weights. A saved run goes on as it began."""
    if not model.is_exact and not distance.is_open(model):
        return Weighing()
    if model.is_exact and (model.num_particles or has_own_step(kernel)):
        return _as_stated(model.as_target().num_particles, cap, least)
    manifest = None if checkpoint is None else Folder(checkpoint).read_manifest()
    if manifest is not None:
        return Weighing.from_record(manifest.get("identity", {}))
    if not model.is_exact:
        return _of_outputs(model, stream, deadline, cap, least)
    assert model.weight is not None
    if not model.weight.is_random:
        return Weighing(1)

    quiet = not progress or jax.process_index() > 0
    with tqdm(unit="sim", unit_scale=True, disable=quiet, leave=False) as bar:
        weigher = Weigher(model, stream.child("weights"), cap, deadline, bar)
        try:
            count, proposal = _search(weigher, stream)
            if weigher.executed + least * count > weigher.limit:
                raise Unaffordable(TOO_FEW)
        except Unaffordable as error:
            return Weighing(0, weigher.executed, weigher.failed, str(error))
    return Weighing(count, weigher.executed, weigher.failed, proposal=proposal)


def _of_outputs(
    model: Model, stream: Stream, deadline: Deadline, cap: int | None, least: int
) -> Weighing:
    """Whether a few outputs can be compared as they are."""
    if model.comparison.present.sum() == 1 or distance.is_long(model):
        return Weighing()
    is_tight = cap is not None and cap - distance.PILOT < max(least, LEAST_TO_LEARN)
    if is_tight or not model.keeps_summaries or (deadline.is_set and model.engine.skips):
        return Weighing(remedy=distance.SCALED)  # with no pilot, at least the units cancel
    runner = SimulationRunner(model, distance.PILOT, stage_size=distance.PILOT, deadline=deadline)
    with runner.working():
        remedy = distance.choose_remedy(runner, model, stream)
    return Weighing(0, runner.executed, runner.failed, remedy=remedy)


def _as_stated(count: int, cap: int | None, least: int) -> Weighing:
    if cap is not None and cap < least * count:
        raise ValueError(
            f"max_simulations={cap:,} is too few. Each particle is a simulation, so with {count:,} "
            f"of them this takes at least {least * count:,}."
        )
    return Weighing(count)


def _search(weigher: Weigher, stream: Stream) -> tuple[int, Defensive | None]:
    """The noise of a weight matters only near the posterior, which must be found first."""
    rounds = ImportanceRounds(weigher, stream.child("rounds"))
    model = weigher.model
    if model.engine.skips:
        probes = draw_prior(model.space, stream.generator(), particles.POINTS)
        if particles.is_repeatable(weigher, probes):
            return 1, None
    try:
        rounds.search()
    except Stalled:  # local moves may still get there
        if rounds.proposal is None:
            raise Unaffordable("almost no parameter set gave the data any weight") from None
    variance = particles.variance_at(weigher, rounds.typical)
    while variance > MOST_GROWTH * GOOD_VARIANCE:
        wanted = MOST_GROWTH * weigher.num_particles
        particles.require_within_reach(weigher, wanted, variance)
        weigher.use(wanted, rounds.size)
        variance = particles.variance_at(weigher, rounds.typical)
    count = particles.rounded(weigher.num_particles * max(variance / GOOD_VARIANCE, 1))
    if count > weigher.weight.most_particles:
        raise Unaffordable("its weights are too noisy")
    return count, rounds.proposal if rounds.power == 1 else None

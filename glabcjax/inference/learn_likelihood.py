"""`learn_likelihood`: from a model to a `Likelihood` over its whole prior."""

import os
from typing import Any

import numpy as np

from glabcjax.basics import checks
from glabcjax.basics.modes import lenient
from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import Simulations
from glabcjax.chains.runner import SimulationRunner
from glabcjax.chains.stored import read_simulations
from glabcjax.chains.timing import supervised
from glabcjax.checkpoints.rounds import of_stored, open_rounds
from glabcjax.inference.learned.by_trial import Call, learn_by_trial
from glabcjax.kernels.base import require_model
from glabcjax.learning.amortised import learn_amortised
from glabcjax.learning.measurement import is_noise
from glabcjax.learning.rounds.loop import Rounds
from glabcjax.learning.rounds.schedule import require_enough, rows_in_time, usual_budget
from glabcjax.learning.rounds.state import RoundState
from glabcjax.learning.scales import resolve_scale
from glabcjax.learning.scoring.audit import posterior_ranks
from glabcjax.learning.training_set import FitConfig
from glabcjax.model.host_engine import first_error
from glabcjax.model.model import Model
from glabcjax.results.diagnostics import advice
from glabcjax.results.diagnostics import checks as trust
from glabcjax.results.diagnostics.gaps import LOOKED_AT, require_ignorable_gaps
from glabcjax.results.likelihood.likelihood import Likelihood
from glabcjax.results.likelihood.of_data_sets import OfDataSets
from glabcjax.results.posterior import NO_NOISE, OUT_OF_TIME
from glabcjax.results.provenance import provenance_of
from glabcjax.simulators import data
from glabcjax.simulators.schema import Schema
from glabcjax.simulators.trials.columns import Columns, named

REFERENCE = 8192  # simulations that later data are held against
REFERENCE_ELEMENTS = 2**21  # unless that is more than these numbers
TRAINING = 0.7  # of the time that simulating has left


@lenient()
def learn_likelihood(
    key: Any,
    model: Model,
    *,
    max_simulations: int | None = None,
    max_seconds: float | None = None,
    simulations: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Likelihood:
    """Learn the likelihood over the whole prior, once, for any data set or any NumPyro model.

    The model's data only give the shapes and labels. The arguments are those of `infer`.
    """
    stream = Stream.from_key(key)
    require_model(model)
    cap = None if max_simulations is None else checks.whole("max_simulations", max_simulations, 0)
    call = Call(stream, model, cap, max_seconds, simulations, checkpoint, progress)
    likelihood = learn_by_trial(call) if model.is_learnt_by_trial else _of_data_sets(call)
    for message in likelihood.warnings:
        checks.warn(message)
    return likelihood


def _of_data_sets(call: Call) -> Likelihood:
    stream, model, cap, max_seconds, simulations, checkpoint, progress = call
    if not is_noise(model):
        raise ValueError(
            "A likelihood can be learnt under an epsilon only if that is finite and its distance "
            "is 'euclidean', 'rms', 'mean_absolute' or 'max'. Leave out the epsilon."
        )
    budget = usual_budget(model) if cap is None else cap
    rng = stream.child("stored").generator()
    stored = None if simulations is None else read_simulations(rng, model, simulations)
    require_enough(model, budget, 0 if stored is None else stored.rows.size)
    options = of_stored(model, stored)
    with (
        supervised(model, max_seconds, checkpoint) as deadline,
        open_rounds(checkpoint, model, stream, "learn_likelihood", options, cap) as saver,
    ):
        runner = SimulationRunner(model, budget / 2, limit=budget, progress=progress)
        with runner.bar:
            if model.epsilon:
                model = resolve_scale(runner, model, budget, stream.child("scale"))
            first = None if stored is None else (stored.rows, stored.raw)
            rounds = Rounds(
                runner,
                model,
                stream,
                saver,
                deadline.share(TRAINING),
                stored=first,
                fits_data=False,
            )
            state = rounds.run(rounds.first_state(budget)._replace(rounds_left=1), budget)
            vectors = rounds.store.simulations.vector[None, :LOOKED_AT]
            require_ignorable_gaps(model, rounds.store.decoder(vectors))
            runner.announce("learning")
            clock = deadline.share(TRAINING)
            config = FitConfig.of(rounds.store.simulations, is_last=True)
            width = rounds.store.width
            config = config.within(rows_in_time(clock.left, model.space.size, width), width)
            try:
                learnt, tests = _fit(rounds, state, config._replace(keep_going=clock.check))
            finally:
                clock.expire()  # after an interruption, the other threads' training must end too
        messages = list(advice.of_failures(runner.failed, runner.executed, model))
        messages += trust.failures(tests)
        if state.error is not None and not model.epsilon:
            messages.append(NO_NOISE)
        if cap and deadline.is_set and runner.remaining > runner.block:
            messages.append(OUT_OF_TIME.format(runner.executed, cap))
        provenance = provenance_of(stream)
        likelihood = Likelihood(learnt, runner.executed, tests, tuple(messages), provenance, model)
        if saver:
            saver.save_result(likelihood.to_record())
    return likelihood


def _fit(
    rounds: Rounds, state: RoundState, config: FitConfig
) -> tuple[OfDataSets, list[trust.Check]]:
    model = rounds.model
    rows = rounds.store.simulations
    columns, params = _named_parameters(rounds, rows)
    counts = {site.name: site.categories for site in model.space.sites}
    categories = np.array([counts.get(str(field.name), 0) for field in columns.each])
    stream = rounds.stream.child("fit")
    found = learn_amortised(
        stream, params, categories, rows, rounds.fitter.observation, config, state.error
    )
    if found is None:
        raise ValueError(
            f"Only {rows.succeeded.sum():,} of {rows.size:,} simulations succeeded, which is too "
            "few to learn from. Check the simulator on a draw from the prior." + first_error(model)
        )
    amortised, learned = found
    rng = rounds.stream.child("checks").generator()
    ranks = posterior_ranks(rng, learned.fit, learned.checking, learned.bank)
    labels = np.array(columns.labels(""))[amortised.kept].tolist()
    tests = [
        trust.covers("its intervals cover on held-out simulations", ranks, labels),
        trust.is_confident(learned.fit.exponents),
        trust.lost_nothing(learned.lost),
    ]
    room = max(REFERENCE_ELEMENTS // rows.outputs.shape[1], 100)
    index = np.flatnonzero(rows.succeeded)[: min(REFERENCE, room)]
    outputs = rows.outputs[index] if state.error is None else state.error(rng, rows.outputs[index])
    layout = Columns.like(named(data.each(np.asarray, model.comparison.target)))
    reference = params[index], outputs
    present = model.comparison.present
    schema = model.schema if model.comparison.summary is None else Schema(model.summary_names)
    epsilon = model.epsilon or 0.0
    return OfDataSets(columns, layout, present, amortised, reference, epsilon, schema), tests


def _named_parameters(rounds: Rounds, rows: Simulations) -> tuple[Columns, np.ndarray]:
    """The prior's sites, and its fixed parameters, which another prior must not change unseen."""
    space = rounds.model.space
    values = rounds.store.decoder(rows.vector)
    names = [site.name for site in space.sites]
    names += [name for name in space.derived if np.all(values[name] == values[name][0])]
    columns = Columns.like({name: space.example[name] for name in names})
    return columns, columns.encode("The prior", values).astype(space.dtype)

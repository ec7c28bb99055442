"""`infer`: from a model to a checked `Posterior`."""

import dataclasses
import os
import warnings
from typing import Any

import numpy as np

from glabcjax.basics import checks
from glabcjax.basics.modes import lenient
from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import STORED, fresh_stage
from glabcjax.chains.runner import SimulationRunner
from glabcjax.chains.stored import KeptOutputs, read_simulations
from glabcjax.chains.timing import supervised
from glabcjax.checkpoints.rounds import RoundsCheckpoint, of_stored, open_rounds
from glabcjax.checkpoints.weights import WeightsCheckpoint, holds_another_run, open_weights
from glabcjax.inference.exact import GaveUp, infer_exactly, limit_of
from glabcjax.inference.learned.by_row import infer_by_row, is_learnt_by_row
from glabcjax.inference.learned.by_trial import Call, infer_by_trial
from glabcjax.inference.learned.conclusion import Conclusion, conclude
from glabcjax.inference.sample import sample
from glabcjax.kernels.base import require_model
from glabcjax.learning.measurement import is_noise
from glabcjax.learning.rounds.loop import Rounds
from glabcjax.learning.rounds.schedule import USUAL_BUDGET, require_enough, usual_budget
from glabcjax.learning.rounds.state import RoundState
from glabcjax.learning.scales import resolve_scale
from glabcjax.learning.settings import SETTINGS
from glabcjax.model.decoding import BatchDecoder
from glabcjax.model.host_noise import count_looks
from glabcjax.model.model import Model
from glabcjax.results.diagnostics import advice
from glabcjax.results.diagnostics.checks import Check
from glabcjax.results.diagnostics.checks import failures as failures_of
from glabcjax.results.diagnostics.gaps import require_ignorable_gaps
from glabcjax.results.diagnostics.verdict import Verdict, smooth
from glabcjax.results.draws import NUM_CHAINS, NUM_DRAWS, named_draws
from glabcjax.results.posterior import (
    FEW_SIMULATIONS,
    HURRIED,
    NO_NOISE,
    OUT_OF_TIME,
    ROUGH,
    Posterior,
    new_posterior,
)
from glabcjax.results.prediction.basis import Basis
from glabcjax.results.prediction.by_value import COLLAPSES
from glabcjax.results.prediction.kept import KeptPrior
from glabcjax.results.provenance import provenance_of

METHODS = ("exact", "learned")
FRESH_SHARE = 0.03  # of the simulations, which come from the answer itself and only check it
FRESH = (32, 1024)  # the fewest and the most of those
FURTHER_ROUNDS = 4  # when a finished run is given more simulations


@lenient()
def infer(
    key: Any,
    model: Model,
    *,
    max_simulations: int | None = None,
    max_seconds: float | None = None,
    simulations: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    robust: bool = False,
    method: str | None = None,
) -> Posterior:
    """The checked posterior: exact where the model and the budget allow, and else learned.

    A model with `noise`, a `state_space`, and a NumPyro model whose sites have densities get about
    1,000 effective draws of their exact posterior. `posterior.method` says which way it went.

    Learning aims at epsilon = 0, given the model's summary or else all the data. A model that
    states an epsilon keeps it, with its distance, as its measurement error. When a check fails, the
    answer is a wider one and a `SamplingWarning` says so.

    Of a `per_trial` model it learns one trial's density. A simulation is still a whole data set,
    and so one call of the simulator for each trial.

    Args:
        key: an int or a JAX key.
        max_simulations: a hard cap on new simulations; by default 100,000, and fewer for data
            of over 1,342 numbers. With any stored ones, there must be 50.
        max_seconds: plan the rounds to end within about this time.
        simulations: `(params, outputs)` of earlier runs along a first axis, from any design.
        checkpoint: a folder to save in as the run goes. The same call resumes from it, and a
            larger `max_simulations` extends the run.
        progress: whether to show the bar.
        robust: let up to a fifth of the values be gross errors. Those that the model cannot
            explain are named in a warning and in `surprise`, and the rest are fitted.
        method: "exact" or "learned", to have that or an error.
    """
    stream = Stream.from_key(key)
    require_model(model)
    model = model.unweighed()
    cap = None if max_simulations is None else checks.whole("max_simulations", max_simulations, 0)
    simulations = None if model.is_exact and _are_none(simulations) else simulations
    call = Call(stream, model, cap, max_seconds, simulations, checkpoint, progress)
    if method is None and not robust and is_learnt_by_row(call):
        by_row = infer_by_row(call)
        if isinstance(by_row, GaveUp):
            return _announced(_learned_instead(call, by_row, None))
        require_ignorable_gaps(model, by_row.samples)
        return _announced(by_row)
    if not _tries_exact(call, method, robust):
        looks = count_looks(model.engine)
        posterior = _learned(call._replace(cap=cap and max(cap - looks, 0)), robust)
        total = posterior.num_simulations + looks
        return _announced(dataclasses.replace(posterior, num_simulations=total))
    with open_weights(checkpoint, model, stream, cap) as saver:
        if saver and saver.ending and method is None:
            outcome: Posterior | GaveUp = GaveUp(**saver.ending, seconds_left=max_seconds)
        else:
            outcome = infer_exactly(call, saver)
        if isinstance(outcome, GaveUp):
            if method == "exact":
                raise ValueError(f"This model has no exact answer, since {outcome.reason}.")
            outcome = _learned_instead(call, outcome, saver)
        if saver:
            saver.save_result(outcome.to_record())
    return _announced(outcome)


def _are_none(simulations: Any) -> bool:
    """As those of an exact answer, which have no rows."""
    params = simulations[0] if isinstance(simulations, tuple) and simulations else None
    return isinstance(params, dict) and not any(map(np.size, params.values()))


def _tries_exact(call: Call, method: str | None, robust: bool) -> bool:
    if method is not None and checks.one_of("method", method, METHODS) == "learned":
        return False
    is_possible = call.model.is_exact and call.simulations is None and not robust
    if method == "exact" and not is_possible:
        raise ValueError(
            "method='exact' needs a model with noise=, a state_space or a NumPyro model whose "
            "sites have densities. It takes no summary, distance, scale or epsilon, and neither "
            "simulations= nor robust=True."
        )
    return is_possible and (method == "exact" or not holds_another_run(call.checkpoint))


def _learned_instead(call: Call, attempt: GaveUp, saver: WeightsCheckpoint | None) -> Posterior:
    """With what is left of the budget, up to the learner's usual one."""
    if saver:
        if attempt.is_final:
            saver.give_up(attempt.reason, attempt.executed, attempt.failed, attempt.simulations)
        call = call._replace(checkpoint=saver.learners_folder(attempt.executed))
    cap = limit_of(call)
    if cap is not None and attempt.executed:
        cap = min(max(cap - attempt.executed, 0), usual_budget(call.model))
    seconds = attempt.seconds_left and max(attempt.seconds_left, 1.0)
    call = call._replace(cap=cap, max_seconds=seconds, simulations=attempt.simulations)
    posterior = _learned(call, robust=False)
    note = Check(f"an exact answer: none, since {attempt.reason}", np.nan, np.nan)
    if COLLAPSES in attempt.reason:
        message = f"The answer was learnt, and is not exact, since {attempt.reason}."
        note = note._replace(passed=False, message=message)
    return dataclasses.replace(
        posterior,
        num_simulations=posterior.num_simulations + attempt.executed,
        num_failed=posterior.num_failed + attempt.failed,
        tests=[*posterior.tests, note],
        warnings=(*posterior.warnings, *failures_of([note])),
    )


def _learned(call: Call, robust: bool) -> Posterior:
    stream, model, cap, max_seconds, simulations, checkpoint, progress = call
    if model.is_learnt_by_trial:
        return infer_by_trial(call, robust)
    if not is_noise(model):
        if robust:
            raise ValueError("robust=True needs a model whose epsilon, if any, is a norm's noise.")
        budget = USUAL_BUDGET if cap is None else cap
        options = {"max_seconds": max_seconds, "checkpoint": checkpoint, "progress": progress}
        return _from_chains(stream, model, simulations, max_simulations=budget, **options)
    budget = usual_budget(model) if cap is None else cap
    rng = stream.child("stored").generator()
    stored = None if simulations is None else read_simulations(rng, model, simulations)
    require_enough(
        model, budget, 0 if stored is None else stored.rows.size, SETTINGS.few.least_budget
    )

    kind = "robust infer" if robust else "infer"
    with (
        supervised(model, max_seconds, checkpoint) as deadline,
        open_rounds(checkpoint, model, stream, kind, of_stored(model, stored), cap) as saver,
    ):
        runner = SimulationRunner(model, budget / 2, limit=budget, progress=progress)
        with runner.bar:
            if model.epsilon:
                model = resolve_scale(runner, model, budget, stream.child("scale"))
            kept = KeptOutputs(model)
            first = None if stored is None else (stored.rows, stored.raw)
            rounds = Rounds(
                runner,
                model,
                stream,
                saver,
                deadline,
                kept,
                first,
                any_length=model.allows_any_length,
                is_robust=robust,
                may_emulate=True,
            )
            fresh = runner.charge(min(int(np.clip(FRESH_SHARE * budget, *FRESH)), budget // 6))
            if rounds.fitter.is_emulated:
                fresh = 0
            state = rounds.run(_starting_state(rounds, saver, budget, fresh), budget - fresh)
            runner.announce("learning")
            conclusion = conclude(rounds, state, fresh)
            runner.announce("done", runner.executed)
        failures = advice.of_failures(runner.failed, runner.executed, model)
        messages = [*failures, *conclusion.verdict.messages]
        if state.error is not None and not model.epsilon:
            messages.append(NO_NOISE)
        if rounds.fitter.is_emulated:
            messages.append(FEW_SIMULATIONS.format(rounds.store.simulations.size))
        if rounds.fitter.was_rough:
            messages.append(ROUGH)
        if rounds.fitter.was_hurried:
            messages.append(HURRIED)
        if cap and deadline.is_set and runner.remaining > fresh:
            messages.append(OUT_OF_TIME.format(runner.executed, cap))
        conclusion = conclusion._replace(verdict=conclusion.verdict._replace(messages=messages))
        posterior = _posterior(stream, model, conclusion, kept, runner.executed, runner.failed)
        require_ignorable_gaps(model, posterior.samples, posterior.simulations)
        posterior = dataclasses.replace(posterior, _calls=rounds.store.witness.calls())
        if saver:
            saver.save_result(posterior.to_record())
    return posterior


def _announced(posterior: Posterior) -> Posterior:
    for message in posterior.warnings:
        checks.warn(message)
    return posterior


def _starting_state(
    rounds: Rounds, saver: RoundsCheckpoint | None, budget: int, fresh: int
) -> RoundState:
    store = rounds.store
    least_more = 2 * max(fresh, store.granule)
    state = saver.state() if saver else None
    if state is None:
        state = rounds.first_state(budget)
        if not store.count(STORED):
            return state
        rounds_left = state.rounds_left
    elif saver and _had_ended(rounds, saver, state) and rounds.runner.remaining > least_more:
        rounds_left = FURTHER_ROUNDS
    else:
        return state
    state = rounds.refit(state._replace(rounds_left=rounds_left + 1))
    if saver:  # or a resumed run would fit this again, to more simulations
        saver.save(state)
    return state


def _had_ended(rounds: Rounds, saver: RoundsCheckpoint, state: RoundState) -> bool:
    store = rounds.store
    if store.count(fresh_stage(state.stage)):
        return True
    return store.count(state.stage) > 0 and saver.num_concluded() == rounds.runner.executed


def _from_chains(stream: Stream, model: Model, simulations: Any, **options: Any) -> Posterior:
    """For a stated epsilon that no noise stands for, the exact sample is the answer."""
    if simulations is not None:
        raise ValueError(
            "Stored simulations cannot serve a model with an epsilon, unless that is finite and "
            "its distance is 'euclidean', 'rms', 'mean_absolute' or 'max'. Leave out one or the "
            "other."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", checks.SamplingWarning)
        abc = sample(stream.key(), model, **options)
    assert abc.recycled is not None
    rng = stream.child("smooth").generator()
    weights = abc.recycled.weights
    draws = smooth(rng, model, abc.recycled.vector, weights, NUM_CHAINS * NUM_DRAWS)
    test = Check("the exact chains give no warning", len(abc.warnings), 0, not abc.warnings)
    verdict = Verdict(draws, [test], list(abc.warnings), {})
    conclusion = Conclusion(verdict, abc)
    kept = KeptOutputs(model)
    return _posterior(stream, model, conclusion, kept, abc.num_simulations, abc.num_failed)


def _posterior(
    stream: Stream,
    model: Model,
    conclusion: Conclusion,
    kept: KeptOutputs,
    executed: int,
    failed: int,
) -> Posterior:
    verdict = conclusion.verdict
    decoder = BatchDecoder(model.space)
    vectors = verdict.draws.reshape(NUM_CHAINS, NUM_DRAWS, -1)
    samples, rounding = named_draws(model.space, vectors, decoder)
    provenance = provenance_of(stream)
    return new_posterior(
        stream,
        model.space,
        model,
        samples=samples,
        num_simulations=executed,
        num_failed=failed,
        abc=conclusion.abc and dataclasses.replace(conclusion.abc, provenance=provenance),
        simulations=kept.export(decoder),
        tests=verdict.tests,
        weights=verdict.weights,
        warnings=(*verdict.messages, *rounding),
        fit=conclusion.fit,
        _basis=Basis(conclusion.likelihood, KeptPrior(model.space)),
        _criticism=conclusion.criticism,
        _error=conclusion.error if model.comparison.summary is None else None,
    )

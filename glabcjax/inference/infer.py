"""`infer`: from a model to a learned and checked `Posterior`."""

import functools
import os
import warnings
from typing import Any

import numpy as np

from glabcjax.basics import checks
from glabcjax.basics.modes import lenient
from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import STORED, Simulations, fresh_stage
from glabcjax.chains.runner import SimulationRunner
from glabcjax.chains.stored import KeptOutputs, read_simulations
from glabcjax.chains.timing import supervised
from glabcjax.checkpoints.rounds import RoundsCheckpoint, of_stored, open_rounds
from glabcjax.inference.by_trial import Call, infer_by_trial
from glabcjax.inference.sample import sample
from glabcjax.kernels.base import require_model
from glabcjax.learning.fit import Fit
from glabcjax.learning.measurement import is_noise
from glabcjax.learning.rounds import Rounds, RoundState, first_state
from glabcjax.learning.scales import resolve_scale
from glabcjax.learning.schedule import USUAL_BUDGET, require_enough, usual_budget
from glabcjax.model.decoding import BatchDecoder, describe
from glabcjax.model.host_engine import first_error
from glabcjax.model.model import Model
from glabcjax.results import export
from glabcjax.results.abc_sample import abc_result, weigh
from glabcjax.results.posterior import (
    HURRIED,
    NO_NOISE,
    NUM_CHAINS,
    NUM_DRAWS,
    OUT_OF_TIME,
    Posterior,
    named_draws,
)
from glabcjax.results.result import Result
from glabcjax.results.trust import diagnostics
from glabcjax.results.trust.checks import Check
from glabcjax.results.trust.verdict import Evidence, Verdict, judge, smooth

FRESH_SHARE = 0.03  # of the simulations, which come from the answer itself and only check it
FRESH = (32, 1024)  # the fewest and the most of those
FEWEST_FOR_ABC = 20  # successes in the last round, with which it alone gives the ABC sample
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
) -> Posterior:
    """Learn the posterior from raw simulator output, and check it.

    It aims at epsilon = 0, given the model's summary or else all the data. A model that states an
    epsilon keeps it, with its distance, as its measurement error. When a check fails, the answer
    is a wider one and a `SamplingWarning` says so.

    Of a `per_trial` model it learns one trial's density. A simulation is still a whole data set,
    and so one call of the simulator for each trial.

    Args:
        key: an int or a JAX key.
        max_simulations: a hard cap on new simulations; by default 100,000, and fewer for data
            of over 1,342 numbers.
        max_seconds: plan the rounds to end within about this time.
        simulations: `(params, outputs)` of earlier runs along a first axis, from any design.
        checkpoint: a folder to save in as the run goes. The same call resumes from it, and a
            larger `max_simulations` extends the run.
        progress: whether to show the bar.
    """
    stream = Stream.from_key(key)
    require_model(model)
    cap = None if max_simulations is None else checks.whole("max_simulations", max_simulations, 0)
    if model.is_learnt_by_trial:
        call = Call(stream, model, cap, max_seconds, simulations, checkpoint, progress)
        return _announced(infer_by_trial(call))
    if not is_noise(model):
        budget = USUAL_BUDGET if cap is None else cap
        options = {"max_seconds": max_seconds, "checkpoint": checkpoint, "progress": progress}
        return _announced(
            _from_chains(stream, model, simulations, max_simulations=budget, **options)
        )
    budget = usual_budget(model) if cap is None else cap
    rng = stream.child("stored").generator()
    stored = None if simulations is None else read_simulations(rng, model, simulations)
    require_enough(model, budget, 0 if stored is None else stored.rows.size)

    with (
        supervised(model, max_seconds, checkpoint) as deadline,
        open_rounds(checkpoint, model, stream, "infer", of_stored(model, stored), cap) as saver,
    ):
        runner = SimulationRunner(model, budget / 2, limit=budget, progress=progress)
        with runner.bar:
            if model.epsilon:
                model = resolve_scale(runner, model, budget, stream.child("scale"))
            kept = KeptOutputs(model)
            first = None if stored is None else (stored.rows, stored.raw)
            rounds = Rounds(
                runner, model, stream, saver, deadline, kept, first, model.allows_any_length
            )
            fresh = runner.charge(min(int(np.clip(FRESH_SHARE * budget, *FRESH)), budget // 6))
            state = rounds.run(_starting_state(rounds, saver, budget, fresh), budget - fresh)
            runner.announce("learning")
            verdict, fit, abc = _conclude(rounds, state, fresh)
            runner.announce("done", runner.executed)
        failures = diagnostics.of_failures(runner.failed, runner.executed, model)
        messages = [*failures, *verdict.messages]
        if state.error is not None and not model.epsilon:
            messages.append(NO_NOISE)
        if rounds.was_hurried:
            messages.append(HURRIED)
        if cap and deadline.is_set and runner.remaining > fresh:
            messages.append(OUT_OF_TIME.format(runner.executed, cap))
        verdict = verdict._replace(messages=messages)
        posterior = _posterior(model, verdict, fit, abc, kept, runner.executed, runner.failed)
        if saver:
            saver.save_result(posterior.to_record())
    return _announced(posterior)


def _announced(posterior: Posterior) -> Posterior:
    for message in posterior.warnings:
        checks.warn(message)
    return posterior


def _starting_state(
    rounds: Rounds, saver: RoundsCheckpoint | None, budget: int, fresh: int
) -> RoundState:
    paid = rounds.paid
    state = saver.state() if saver else None
    if state is None:
        state = first_state(rounds.model, budget)
        if not paid.count(STORED):
            return state
        rounds_left = state.rounds_left
    elif paid.count(fresh_stage(state.stage)) and rounds.runner.remaining > 2 * fresh:
        rounds_left = FURTHER_ROUNDS
    else:
        return state
    state = rounds.refit(state._replace(rounds_left=rounds_left + 1))
    if saver:  # or a resumed run would fit this again, to more simulations
        saver.save(state)
    return state


def _conclude(rounds: Rounds, state: RoundState, fresh: int) -> tuple[Verdict, Fit, Result | None]:
    """The last fit, its draws, and the checks."""
    model = rounds.model
    paid = rounds.paid
    rng = rounds.stream.child("checks").generator()
    checking_stage = fresh_stage(state.stage)
    learned = rounds.fit(state, is_last=True, without=checking_stage)
    if learned is None:
        raise ValueError(
            f"Only {paid.simulations.succeeded.sum():,} of {paid.simulations.size:,} "
            "simulations succeeded, which is too few to learn from. Check the simulator and the "
            "summary on a draw from the prior." + first_error(model)
        )
    count = NUM_CHAINS * NUM_DRAWS
    draws = rounds.draw(learned, state, count)
    if fresh:
        chosen = describe(model.space, draws[rng.permutation(count)[np.arange(fresh) % count]])
        paid.simulate(chosen, np.full(fresh, -np.inf), checking_stage, rounds.deadline.share(0.4))

    def as_learnt(rows: Simulations) -> Simulations:
        rows = rounds.comparable(rows, state)
        if state.error is None or not rows.size:
            return rows
        return rows._replace(outputs=state.error(rng, rows.outputs))

    last = paid.of_stage(state.stage)
    abc = None
    if last.size and not paid.vary_in_length:  # the exact kernels take data of one shape
        abc = abc_result(rng, model, last, state.proposal, state.summaries, paid.decoder)
    near = as_learnt(last)
    if near.succeeded.sum() <= FEWEST_FOR_ABC:
        near = learned.rows
    evidence = Evidence(
        observation=rounds.observation,
        abc_vectors=near.vector,
        abc_weights=weigh(near, rounds.observation, state.summaries or learned.summaries).weights,
        fresh=as_learnt(paid.of_stage(checking_stage)),
        earlier=state.draws,
        stored=0 if rounds.runner.executed else paid.count(STORED),
    )
    draw_tempered = functools.partial(rounds.draw, learned, state, count)
    return judge(rng, model, learned, draws, evidence, draw_tempered), learned.fit, abc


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
    return _posterior(
        model, verdict, None, abc, KeptOutputs(model), abc.num_simulations, abc.num_failed
    )


def _posterior(
    model: Model,
    verdict: Verdict,
    fit: Fit | None,
    abc: Result | None,
    kept: KeptOutputs,
    executed: int,
    failed: int,
) -> Posterior:
    decoder = BatchDecoder(model.space)
    vectors = verdict.draws.reshape(NUM_CHAINS, NUM_DRAWS, -1)
    samples, rounding = named_draws(model.space, vectors, decoder)
    return Posterior(
        samples=samples,
        num_simulations=executed,
        num_failed=failed,
        observed=model.observed,
        abc=abc,
        simulations=kept.export(decoder),
        tests=verdict.tests,
        weights=verdict.weights,
        warnings=(*verdict.messages, *rounding),
        model=model,
        fit=fit,
        dims=export.plate_dims(dict(model.space.dims)),
    )

"""The end of `infer` on whole data sets: the last fit, its draws, and the checks."""

import functools
from typing import NamedTuple

import numpy as np

from glabcjax.chains.outputs import STORED, Simulations, fresh_stage
from glabcjax.learning.criticism.surprise import best_density, find_surprise, gross
from glabcjax.learning.estimators.base import Estimator
from glabcjax.learning.fit import Fit
from glabcjax.learning.learner import FitResult
from glabcjax.learning.measurement import MeasurementError
from glabcjax.learning.regression.standardise import some_rows
from glabcjax.learning.rounds.loop import Rounds
from glabcjax.learning.rounds.state import RoundState
from glabcjax.learning.settings import SETTINGS
from glabcjax.model.decoding import describe
from glabcjax.model.host_engine import first_error
from glabcjax.results.abc_sample import abc_result, weigh
from glabcjax.results.diagnostics.checks import with_one_misfit
from glabcjax.results.diagnostics.verdict import FEWEST_PREDICTIONS, Findings, Verdict, judge
from glabcjax.results.draws import NUM_CHAINS, NUM_DRAWS
from glabcjax.results.prediction.criticism import Criticism
from glabcjax.results.prediction.kept import KeptFit
from glabcjax.results.result import Result

FEWEST_FOR_ABC = 20  # successes in the last round, with which it alone gives the ABC sample


class Conclusion(NamedTuple):
    verdict: Verdict
    abc: Result | None
    fit: Fit | None = None
    likelihood: KeptFit | None = None  # if the draws are from the fit
    criticism: Criticism | None = None
    error: MeasurementError | None = None


def conclude(rounds: Rounds, state: RoundState, fresh: int) -> Conclusion:
    """`fresh` simulations are drawn from the answer, to check it."""
    model = rounds.model
    store = rounds.store
    rng = rounds.stream.child("checks").generator()
    checking_stage = fresh_stage(state.stage)
    if rounds.is_robust and state.surprise is None:  # there was time for only one round
        rough = rounds.fitter.fit(state, is_last=False, without=checking_stage)
        state = state if rough is None else rounds.fitter.cleaned(rough, state)
    state = _with_errors_left_out(state, model.comparison.scale.size)
    observation = rounds.fitter.believed(state)
    learned = rounds.fitter.fit(state, is_last=True, without=checking_stage)
    if learned is None:
        raise ValueError(
            f"Only {store.simulations.succeeded.sum():,} of {store.simulations.size:,} "
            "simulations succeeded, which is too few to learn from. Check the simulator and the "
            "summary on a draw from the prior." + first_error(model)
        )
    count = NUM_CHAINS * NUM_DRAWS
    learned, draws = rounds.fitter.answer(learned, state, count)
    fresh = int(min(fresh, rounds.runner.remaining + store.count(checking_stage)))
    fresh -= fresh % store.granule
    if fresh:
        chosen = describe(model.space, draws[rng.permutation(count)[np.arange(fresh) % count]])
        store.simulate(chosen, np.full(fresh, -np.inf), checking_stage, rounds.deadline.share(0.4))

    def as_learnt(rows: Simulations) -> Simulations:
        rows = rounds.fitter.comparable(rows, state)
        if state.error is None or not rows.size:
            return rows
        return rows._replace(outputs=state.error(rng, rows.outputs))

    last = store.of_stage(state.stage)
    abc = None
    summaries = state.summaries
    if state.surprise is not None:  # they measure from the stand-ins of a round before
        summaries = learned.summaries
    # The exact kernels take the model's own data, and simulations of their shape.
    if last.size and state.left_out is None and not store.vary_in_length:
        abc = abc_result(rng, model, last, state.proposal, summaries, store.decoder)
    near = as_learnt(last)
    if near.succeeded.sum() <= FEWEST_FOR_ABC:
        near = learned.rows
    evidence = Findings(
        observation=observation,
        abc_vectors=near.vector,
        abc_weights=weigh(near, observation, summaries or learned.summaries).weights,
        fresh=as_learnt(store.of_stage(checking_stage)),
        earlier=state.draws,
        stored=0 if rounds.runner.executed else store.count(STORED),
        keep_going=rounds.deadline.check,
    )
    draw_tempered = functools.partial(rounds.fitter.draw, learned, state, count)
    verdict = judge(rng, model, learned, draws, evidence, draw_tempered)

    criticism = _criticise(rounds, state, learned, draws, evidence)
    explained = criticism.check()
    messages = [*verdict.messages, *criticism.messages()]
    if not explained.passed:
        messages.append(explained.message)
    verdict = verdict._replace(
        tests=[*verdict.tests, explained], messages=with_one_misfit(messages)
    )
    likelihood = None
    if verdict.power is not None:
        likelihood = KeptFit.of(learned.fit, observation.values, verdict.power, _pointwise(learned))
    return Conclusion(verdict, abc, learned.fit, likelihood, criticism, state.error)


def _with_errors_left_out(state: RoundState, size: int) -> RoundState:
    """Outputs beyond the first `size` are lengths, which stay."""
    if state.surprise is None:
        return state
    left_out = gross(state.surprise.p_values)
    left_out[size:] = False
    return state._replace(left_out=left_out) if left_out.any() else state._replace(surprise=None)


def _criticise(
    rounds: Rounds, state: RoundState, learned: FitResult, draws: np.ndarray, evidence: Findings
) -> Criticism:
    rng = rounds.stream.child("surprise").generator()
    predictive = learned.rows
    if evidence.fresh is not None and evidence.fresh.succeeded.sum() >= FEWEST_PREDICTIONS:
        predictive = evidence.fresh.rows(evidence.fresh.succeeded)
    parameters = describe(rounds.model.space, some_rows(draws, SETTINGS.bank))
    p_values = find_surprise(rng, learned, parameters, evidence.observation, predictive).p_values
    if state.surprise is not None and state.left_out is not None:
        p_values = np.where(state.left_out, state.surprise.p_values, p_values)
    return Criticism.of(rounds.model, p_values, state.left_out)


def _pointwise(learned: FitResult) -> Estimator | None:
    """The best density by value, unless it misses much that another estimator finds."""
    density = best_density(learned)
    bar = max(learned.scores.values()) - SETTINGS.hopeless
    return density if density is not None and learned.scores[density.name] >= bar else None

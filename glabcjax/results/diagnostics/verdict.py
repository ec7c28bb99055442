"""Holding a learned posterior against its checks, and the wider answer to give if one fails."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from glabcjax.chains.outputs import Simulations
from glabcjax.learning.fit import Fit
from glabcjax.learning.learner import FitResult
from glabcjax.learning.regression.adjustment import Adjustment, fit_adjustment
from glabcjax.learning.regression.standardise import some_rows
from glabcjax.learning.sampling.placement import blurred, is_held_back
from glabcjax.learning.scoring.audit import disagreement, posterior_ranks
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.training_set import Observation
from glabcjax.model.decoding import Parameters, describe
from glabcjax.model.model import Model
from glabcjax.results.diagnostics import checks
from glabcjax.results.diagnostics.checks import Check, failures
from glabcjax.results.prediction.axes import OBSERVED_NAME
from glabcjax.simulators import lengths

WIDENED = 0.5  # the likelihood's exponent in a doubtful answer: about 1.4 times as wide
FEWEST_PREDICTIONS = 25  # fresh simulations that the data can be held against
MOST_TRIES = 100
MOST_LOOKS = 4  # at batches of data sets, while their coverage fails


class Findings(NamedTuple):
    """What an answer is held against."""

    observation: Observation
    abc_vectors: np.ndarray
    abc_weights: np.ndarray
    fresh: Simulations | None = None  # from the answer itself
    earlier: np.ndarray | None = None  # draws from the round before
    stored: int = 0  # simulations, if there are no others
    keep_going: Callable[[], bool] = lambda: True


class Verdict(NamedTuple):
    draws: np.ndarray
    tests: list[Check]
    messages: list[str]
    weights: dict[str, float]
    power: float | None = None  # of the fit, if the draws are from it


def judge(
    rng: np.random.Generator,
    model: Model,
    learned: FitResult,
    draws: np.ndarray,
    evidence: Findings,
    draw_tempered: Callable[[float], np.ndarray],
) -> Verdict:
    fit = learned.fit
    labels = model.space.labels
    observation = evidence.observation
    bank = describe(model.space, some_rows(draws, SETTINGS.bank))
    fresh = learned.rows.rows(slice(0)) if evidence.fresh is None else evidence.fresh
    fresh = fresh.rows(fresh.succeeded)
    predictive = fresh if fresh.size >= FEWEST_PREDICTIONS else learned.rows

    reproduced = checks.reproduces_data(
        observation.gaps(some_rows(predictive.outputs)),
        lengths.labels(model.comparison.target, OBSERVED_NAME),
        learned.summaries,
    )
    # Real data are never quite the model's, and a likelihood still says what they favour. But that
    # is only learnt where simulations followed the answer, and ABC's summaries then extrapolate.
    keeps_answer = not reproduced.passed and fresh.size >= FEWEST_PREDICTIONS
    # On a steep slope of the prior, the ABC sample's blur is also a slide down from the answer.
    is_on_a_slope = is_held_back(model.space, bank.vector)
    is_comparable = not keeps_answer and not is_on_a_slope
    abc_weights = is_comparable * evidence.abc_weights
    agreed = checks.agrees_with_abc(rng, draws, evidence.abc_vectors, abc_weights)
    grave = [agreed] if keeps_answer else [reproduced, agreed]
    allowed = checks.agrees_with_prior(checks.PriorSample.of(rng, model.space), model.space, draws)
    misfit = failures([reproduced, allowed] if keeps_answer else [allowed])
    covers = functools.partial(_covers, rng, fit, labels, evidence.keep_going)
    on_fresh = covers("it agrees with fresh simulations from itself", fresh, bank)
    name = "its intervals cover on held-out simulations"
    if learned.ranks is None:
        on_held_out = covers(name, learned.checking, learned.bank)
    else:
        on_held_out = checks.covers(name, learned.ranks, labels)
    doubts = [
        on_fresh,
        checks.has_settled(draws, evidence.earlier, labels),
        on_held_out,
        checks.is_covered(draws, learned.rows, fit.truncation, evidence.stored),
    ]
    mild = [  # what fails only these is probably too wide already
        checks.is_confident(fit.exponents),
        checks.members_agree(disagreement(fit, bank, observation.values)),
        checks.lost_nothing(learned.lost),
    ]
    tests = [reproduced, agreed, *doubts, *mild, allowed]

    if failures(grave):
        done = "The wider ABC posterior is returned, smoothed and not adjusted."
        safer = smooth(rng, model, evidence.abc_vectors, evidence.abc_weights, len(draws), fit)
        return Verdict(safer, tests, [f"{text} {done}" for text in failures(grave + doubts)], {})
    if failures(doubts):
        done = "The answer has been widened, and may still be wrong."
        messages = [f"{text} {done}" for text in failures(doubts)]
        exponents = {name: WIDENED * exponent for name, exponent in fit.exponents.items()}
        if is_on_a_slope and not fit.can_fail:  # flattening would slide it down the prior
            return Verdict(blurred(rng, model.space, draws), tests, misfit + messages, exponents)
        return Verdict(draw_tempered(WIDENED), tests, misfit + messages, exponents, WIDENED)
    return Verdict(draws, tests, misfit + failures(mild), dict(fit.exponents), 1.0)


def _covers(
    rng: np.random.Generator,
    fit: Fit,
    labels: Sequence[str],
    keep_going: Callable[[], bool],
    name: str,
    rows: Simulations,
    bank: Parameters,
) -> Check:
    """A costly likelihood is judged on few data sets, so a failure is put to more of them."""
    ranks = posterior_ranks(rng, fit, rows, bank)
    check = checks.covers(name, ranks, labels)
    for _ in range(MOST_LOOKS - 1):
        if ranks is None or check.passed or not keep_going():
            break
        more = posterior_ranks(rng, fit, rows.rows(slice(len(ranks), None)), bank)
        if more is None:
            break
        ranks = np.vstack([ranks, more])
        check = checks.covers(name, ranks, labels)
    return check


def smooth(
    rng: np.random.Generator,
    model: Model,
    vectors: np.ndarray,
    weights: np.ndarray,
    count: int,
    fit: Fit | None = None,
) -> np.ndarray:
    """Distinct draws from a density fitted to a weighted sample."""
    while 1 / (weights**2).sum() < min(4 * vectors.shape[1] + 8, np.count_nonzero(weights) / 2):
        weights = weights**0.8 / (weights**0.8).sum()  # too few to show a spread, so err wide
    density = fit_adjustment(rng, vectors, vectors[:, :0], weights)
    return draw_inside(rng, model, density, np.zeros(0), count, fit)


def draw_inside(
    rng: np.random.Generator,
    model: Model,
    density: Adjustment,
    summary: np.ndarray,
    count: int,
    fit: Fit | None,
) -> np.ndarray:
    """Only where the prior has support, which integers can leave, and simulations can succeed."""
    kept = np.empty((0, model.space.size))
    for _ in range(MOST_TRIES):
        rows = describe(model.space, density.draw(rng, summary, count))
        inside = rows.log_prior > -np.inf
        if fit is not None:
            inside &= fit.can_succeed(rows)
        kept = np.concatenate([kept, rows.vector[inside]])
        if len(kept) >= count:
            return kept[:count]
    raise ValueError("The fitted density lies outside the prior's support. Raise max_simulations.")

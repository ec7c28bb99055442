"""`refine`: the posterior at epsilon = 0, learnt from a finished run's own simulations."""

from typing import Any

import numpy as np

from glabcjax.basics import checks
from glabcjax.basics.modes import lenient
from glabcjax.chains.outputs import Simulations
from glabcjax.learning.adjustment import Adjustment
from glabcjax.learning.learner import ESTIMATES, Observation, Region, full_effort, learn
from glabcjax.learning.particles import TemperedChains, fit_proposal
from glabcjax.model.decoding import BatchDecoder, describe
from glabcjax.model.model import Model
from glabcjax.proposals import weighted
from glabcjax.results.result import Result
from glabcjax.results.trust.verdict import Evidence, draw_inside, judge, smooth

METHODS = {"auto": ESTIMATES, "none": (), "linear": ESTIMATES[2:], "network": ESTIMATES[:2]}
LEAST_ESS = 30  # for a density to be fitted at all
MOST_ROWS = 2**17


@lenient()
def refine(
    key: Any, result: Result, num_draws: int, *, method: str = "auto"
) -> dict[str, np.ndarray]:
    """Fresh draws from an estimate of the posterior at epsilon = 0, without simulating.

    This is an approximation, where the chain is exact for its epsilon. It is `infer`'s last fit,
    made to the run's global candidates, and has its checks: when one fails, the draws are wider
    and a `SamplingWarning` says so.

    Args:
        method: "auto" lets held-out simulations weigh "linear" (regression adjustment, mode by
            mode) and "network" (a learned likelihood). "none" only smooths.

    Returns:
        Parameters and deterministic sites by name, shaped (num_draws, ...).
    """
    rng = weighted.generator(checks.as_key(key))
    count, method = checks.whole("num_draws", num_draws), checks.one_of("method", method, METHODS)
    if not isinstance(result, Result):
        raise TypeError(f"result must come from sample or smc, got {type(result).__name__}.")
    if result.model is None:
        raise ValueError("refine needs the model. Resume a loaded run with sample to get it.")
    if result.recycled is None or result.recycled.ess < LEAST_ESS:
        raise ValueError(
            f"refine needs global candidates worth {LEAST_ESS} draws, and the run has "
            f"{result.recycled}. Use the default kernel, with more simulations."
        )
    vectors = _refined(rng, result.model, result, count, METHODS[method])
    return BatchDecoder(result.model.space)(vectors[:count])


def _refined(
    rng: np.random.Generator, model: Model, result: Result, count: int, estimates: tuple[str, ...]
) -> np.ndarray:
    assert result.recycled is not None
    recycled, space = result.recycled, model.space
    evidence = Evidence(recycled.vector, recycled.weights)
    rows, observation = _simulations(rng, model, result)
    if estimates and not recycled.summaries.size:
        checks.warn("The summaries are too long to keep, so refine only smooths. Use infer.")
    adjusts = bool(estimates and recycled.summaries.size and result.epsilon > 0)
    proposal, fit = fit_proposal(rng, space, recycled.vector, evidence.abc_weights), None
    if adjusts or result.num_failed:
        effort = full_effort(rows, estimates if adjusts else ESTIMATES[2:])
        fit = learn(rng, rows, observation, Region.of(rng, proposal), {}, effort)
    if fit is None or not adjusts:
        return smooth(rng, model, *evidence[:2], count, fit)

    def draw(power: float) -> np.ndarray:
        (_, density, observed), *others = fit.estimates.values()
        if isinstance(density, Adjustment) and not others and power == 1:
            return draw_inside(rng, model, density, observed[0], max(count, 2048), fit)
        chains = TemperedChains(rng, space, lambda rows: fit.log_likelihood(rows, power), proposal)
        return rng.permutation(chains.draw(max(count, 2048), fit.guesses))

    verdict = judge(rng, model, fit, draw(1), evidence, draw)
    for message in verdict.messages:
        checks.warn(message)
    return verdict.draws


def _simulations(
    rng: np.random.Generator, model: Model, result: Result
) -> tuple[Simulations, Observation]:
    """Candidates taken without regard to their distance, failures included."""
    assert result.recycled is not None
    recycled, comparison = result.recycled, model.comparison
    index = recycled.unbiased_rows(rng, MOST_ROWS)
    vectors, ratios, summaries = (
        recycled.vector[index],
        recycled.log_ratio[index],
        recycled.summaries[index],
    )
    ratios = ratios - np.log(recycled.copies[index])
    if comparison.learned is None and summaries.size:
        gaps, observation = (
            comparison.gaps(summaries),
            Observation(comparison.origin, comparison.layout),
        )
    else:  # learned summaries are gaps already, and end with their guard
        gaps = (summaries[:, :-1] if summaries.size else recycled.distance[index, None]).astype(
            np.float32
        )
        observation = Observation(np.zeros(gaps.shape[1]), [])
    failures = rng.permutation(recycled.failures)[
        : round(result.num_failed * len(index) / recycled.copies.sum())
    ]
    vectors = np.concatenate([vectors, failures.reshape(-1, model.space.size)])
    gaps = np.pad(gaps, ((0, len(failures)), (0, 0)), constant_values=np.nan)
    rows = Simulations(
        *describe(model.space, vectors),
        gaps,
        np.pad(ratios, (0, len(failures))),
        np.zeros(len(gaps)),
    )
    return rows.rows(rng.permutation(rows.size)), observation

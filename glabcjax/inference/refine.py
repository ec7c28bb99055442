"""`refine`: the posterior at epsilon = 0, learnt from a finished run's own simulations."""

from typing import Any

import numpy as np

from glabcjax.basics import checks
from glabcjax.basics.modes import lenient
from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import Simulations, as_outputs
from glabcjax.learning.estimators import ESTIMATORS
from glabcjax.learning.estimators.adjusted_sample import AdjustedSample
from glabcjax.learning.learner import learn
from glabcjax.learning.sampling.tempering import TemperedChains, fit_proposal
from glabcjax.learning.training_set import FitConfig, Observation
from glabcjax.learning.truncation import Truncation
from glabcjax.model.decoding import BatchDecoder, describe
from glabcjax.model.model import Model
from glabcjax.results.diagnostics.verdict import Findings, draw_inside, judge, smooth
from glabcjax.results.result import Result

METHODS = {  # the estimators that each uses
    "auto": ("summaries", "outputs", "adjustment"),
    "none": (),
    "linear": ("adjustment",),
    "network": ("summaries", "outputs"),
}
FEWEST_DRAWS = 2048  # for the checks to judge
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
    stream = Stream.from_key(key)
    count = checks.whole("num_draws", num_draws)
    method = checks.one_of("method", method, METHODS)
    if not isinstance(result, Result):
        raise TypeError(f"result must come from sample or smc, got {type(result).__name__}.")
    if result.model is None:
        raise ValueError("refine needs the model. Resume a loaded run with sample to get it.")
    if result.recycled is None or result.recycled.ess < LEAST_ESS:
        raise ValueError(
            f"refine needs global candidates worth {LEAST_ESS} draws, and the run has "
            f"{result.recycled}. Use the default kernel, with more simulations."
        )
    if result.num_particles:  # there is no blur to remove
        return result.recycled.at(1.0).resample(stream.key(), count)
    vectors = _refined(stream, result.model, result, count, METHODS[method])
    return BatchDecoder(result.model.space)(vectors[:count])


def _refined(
    stream: Stream, model: Model, result: Result, count: int, names: tuple[str, ...]
) -> np.ndarray:
    assert result.recycled is not None
    recycled = result.recycled
    rng = stream.generator()
    rows, observation = _simulations(rng, model, result)
    evidence = Findings(observation, recycled.vector, recycled.weights)
    if names and not recycled.summaries.size:
        checks.warn("The summaries are too long to keep, so refine only smooths. Use infer.")
    adjusts = bool(names and recycled.summaries.size and result.epsilon > 0)
    proposal = fit_proposal(rng, model.space, recycled.vector, evidence.abc_weights)
    learned = None
    if adjusts or result.num_failed:  # smoothing too must keep out of where simulations fail
        wanted = names if adjusts else METHODS["linear"]
        kinds = [kind for kind in ESTIMATORS if kind.name in wanted]
        truncation = Truncation.proposed(rng, model.space.size, proposal)
        learned = learn(
            stream,
            model.space,
            rows,
            observation,
            truncation,
            kinds,
            {},
            FitConfig.of(rows, is_last=True),
        )
    if learned is None or not adjusts:
        fit = None if learned is None else learned.fit
        return smooth(rng, model, evidence.abc_vectors, evidence.abc_weights, count, fit)
    count = max(count, FEWEST_DRAWS)

    def draw(power: float) -> np.ndarray:
        first, *others = learned.fit.estimators.values()
        if isinstance(first, AdjustedSample) and not others and power == 1:
            summary = first.read(observation.values[None])[0]
            return draw_inside(rng, model, first.adjustment, summary, count, learned.fit)
        likelihood = learned.fit.given(observation.values, power)
        chains = TemperedChains(rng, model.space, likelihood, proposal)
        return rng.permutation(chains.draw(count, learned.guesses))

    verdict = judge(rng, model, learned, draw(1.0), evidence, draw)
    for message in verdict.messages:
        checks.warn(message)
    return verdict.draws


def _simulations(
    rng: np.random.Generator, model: Model, result: Result
) -> tuple[Simulations, Observation]:
    """Candidates taken without regard to their distance, failures included."""
    assert result.recycled is not None
    recycled = result.recycled
    index = recycled.unbiased_rows(rng, MOST_ROWS)
    summaries = recycled.summaries[index]
    if model.comparison.learned is None and summaries.size:
        outputs = as_outputs(model, summaries)
        observation = Observation.of(model)
    else:  # learned summaries are gaps from the data's, and end with their guard
        outputs = summaries[:, :-1] if summaries.size else recycled.distance[index, None]
        observation = Observation(np.zeros(outputs.shape[1]), [], np.dtype(model.space.dtype))

    share = len(index) / recycled.copies.sum()
    failures = rng.permutation(recycled.failures)[: round(result.num_failed * share)]
    vectors = np.concatenate([recycled.vector[index], failures.reshape(-1, model.space.size)])
    ratios = recycled.log_ratio[index] - np.log(recycled.copies[index])
    rows = Simulations(
        *describe(model.space, vectors),
        outputs=np.pad(outputs, ((0, len(failures)), (0, 0)), constant_values=np.nan),
        log_ratio=np.pad(ratios, (0, len(failures))),
        stage=np.zeros(len(vectors), np.int16),
        number=rng.permutation(len(vectors)),
    )
    return rows.rows(rows.order), observation

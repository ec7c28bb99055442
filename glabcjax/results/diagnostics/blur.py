"""Whether an exact ABC sample answers the question: is epsilon small, and are the data in reach?"""

from collections.abc import Iterator

import numpy as np

from glabcjax.learning.measurement import MeasurementError, is_noise
from glabcjax.learning.regression.ridge import ridge
from glabcjax.model.candidates import effective_size, normalise, resample
from glabcjax.proposals.weighted import condense
from glabcjax.results.diagnostics import checks
from glabcjax.results.prediction.axes import OBSERVED_NAME
from glabcjax.results.result import Result
from glabcjax.simulators import data
from glabcjax.storage.frozen.scaling import tame

MOST_WIDENING = 1.25  # of a standard deviation
# So narrow beside the prior, and so much narrower adjusted, is a point.
POINT = 0.01
NOISE_FREE = 20
LEAST_ESS = 60
MOST_ROWS = 2048
PREDICTIVE_DRAWS = 400


def of_target(result: Result, stated: float | None) -> Iterator[str]:
    """A stated epsilon is the model's measurement error, so only a chosen one counts as blur."""
    model = result.model
    recycled = result.recycled
    rng = np.random.default_rng(0)
    if model is None or recycled is None or result.epsilon == 0 or result.num_particles:
        return
    chose_epsilon = stated is None
    weights = normalise(recycled.log_weights)
    learned = model.comparison.learned is not None
    if not recycled.summaries.size:
        if chose_epsilon:
            yield (
                f"With {model.comparison.scale.size:,} outputs, the chosen epsilon="
                f"{result.epsilon:g} probably leaves the posterior much too wide. Use "
                "glabcjax.infer, distance='learned' or a shorter summary."
            )
        return
    check = None
    if learned and chose_epsilon and weights.any():
        gaps = recycled.summaries[_predictive_rows(rng, result, weights), :-1]  # less the guard
        check = checks.reproduces_data(gaps, data.labels(gaps[0], "learned summary"))
    elif not learned and is_noise(model) and weights.any():
        predicted = recycled.summaries[_predictive_rows(rng, result, weights)]
        model.require_resolved(predicted, False)
        # Summaries are kept in the working precision, which may be coarser than a host's distances.
        gaps = model.comparison.gaps(predicted + np.asarray(model.comparison.residue, float))
        gaps = gaps if chose_epsilon else MeasurementError.of(model.with_epsilon(stated))(rng, gaps)
        check = checks.reproduces_data(gaps, data.labels(model.comparison.target, OBSERVED_NAME))
    if check is not None and not check.passed:
        yield check.message
        return
    if chose_epsilon and effective_size(weights) >= LEAST_ESS:
        ratios = _widening(rng, recycled.vector, recycled.summaries, weights)
        worst = [i for i in np.argsort(-ratios)[: checks.MOST_NAMED] if ratios[i] > MOST_WIDENING]
        if worst:
            found = ", ".join(f"{ratios[i]:.1f} times for {model.space.labels[i]}" for i in worst)
            yield (
                f"The chosen epsilon={result.epsilon:g} blurs the posterior: it is too wide by at "
                f"least about {found}. glabcjax.infer removes the blur."
            )


def _predictive_rows(rng: np.random.Generator, result: Result, weights: np.ndarray) -> np.ndarray:
    """Simulations at about the posterior's parameters, chosen without regard to their distance."""
    from scipy.spatial import KDTree

    assert result.recycled is not None
    vectors = result.recycled.vector
    fair = result.recycled.unbiased_rows(rng, 2 * MOST_ROWS)
    draws = vectors[resample(rng, weights, PREDICTIVE_DRAWS)].astype(float)
    unit = np.where(np.ptp(draws, axis=0) > 0, draws.std(axis=0), 1)
    count = min(
        len(fair), 1 + int(100 / min(effective_size(weights), 100)) + (len(fair) < 400) * 20
    )
    return fair[np.unique(KDTree(vectors[fair] / unit).query(draws / unit, count)[1])]


def _widening(
    rng: np.random.Generator, vectors: np.ndarray, summaries: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Each coordinate's spread over what a regression on the summaries leaves, on held-out rows."""
    index, weights = condense(rng, weights, MOST_ROWS)
    root = (weights * len(index))[:, None] ** 0.5

    def standard(values: np.ndarray) -> np.ndarray:
        values = values - weights @ values
        values = values / (abs(values).max(axis=0) + 1e-300)
        return values / ((weights @ values**2) ** 0.5 + 1e-12)

    gaps = tame(standard(summaries[index].astype(float)))
    points = vectors[index].astype(float)
    targets = root * standard(points)
    errors = []
    for features in (gaps, np.hstack([gaps, standard(gaps**2)])):
        inputs = root * features
        half = np.arange(len(index)) % 2 == 0
        fits = [
            (inputs[~h] @ ridge(inputs[h], targets[h]).coefficients, targets[~h])
            for h in (half, ~half)
        ]
        errors.append(sum(((predicted - true) ** 2).sum(axis=0) for predicted, true in fits))
    ratios = ((targets**2).sum(axis=0) / (np.min(errors, axis=0) + 1e-12)) ** 0.5
    spread = (weights @ (points - weights @ points) ** 2) ** 0.5
    return np.where((spread < POINT * np.ptp(vectors, axis=0)) & (ratios > NOISE_FREE), 1, ratios)

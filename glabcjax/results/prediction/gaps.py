"""A posterior's data with their gaps filled, as flat rows: from its simulations, or by trial."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from glabcjax.learning.measurement import MeasurementError
from glabcjax.model.model import Model
from glabcjax.results.likelihood.of_trials import OfTrials
from glabcjax.results.prediction.basis import Basis, flat_vectors
from glabcjax.results.prediction.criticism import Criticism
from glabcjax.results.prediction.imputation import fill_gaps
from glabcjax.results.prediction.kept_learnt import KeptLearnt
from glabcjax.results.prediction.predictive import spaced
from glabcjax.simulators import data

DRAWS = 4096  # of the parameters


def of_data_set(
    rng: np.random.Generator,
    observed: Any,
    samples: Mapping[str, np.ndarray],
    simulations: tuple[Mapping[str, np.ndarray], Any],
    error: MeasurementError | None,
    criticism: Criticism | None,
    count: int,
) -> np.ndarray:
    """Values that a robust fit left out tell nothing of the gaps."""
    params, outputs = simulations
    is_raw = data.each(lambda part: part.shape[1:], outputs) == data.shapes(observed)
    if not params or not is_raw or not len(data.parts(outputs)[0]):
        raise ValueError(
            "impute needs raw simulations, and this posterior has kept none: the data were too "
            "long for their summary, or the answer came from exact chains."
        )
    rows = _side_by_side(data.parts(outputs))
    if error is not None:
        rows = error(rng, rows)
    flat = believed = data.flatten(observed).astype(float)
    if criticism is not None and criticism.is_of_data:
        believed = np.where(criticism.left_out, np.nan, flat)
    draws = spaced(samples, DRAWS)
    posterior = _side_by_side([draws[name] for name in params])
    filled = fill_gaps(rng, _side_by_side(list(params.values())), rows, posterior, believed, count)
    return np.where(np.isnan(flat), filled, flat)


def of_trials(
    rng: np.random.Generator,
    observed: Any,
    samples: Mapping[str, np.ndarray],
    basis: Basis,
    model: Model | None,
    count: int,
) -> np.ndarray:
    kept = basis.likelihood
    if not isinstance(kept, KeptLearnt) or not isinstance(kept.learnt, OfTrials):
        raise ValueError("A Likelihood of whole data sets knows nothing of gaps. Use infer.")
    space = basis.first_space(model)
    vectors = flat_vectors(space, spaced(samples, count))
    flat = data.flatten(observed).astype(float)
    filled = np.tile(flat, (count, 1))
    places = kept.places(data.unflatten(np.arange(len(flat)), observed))
    filled[:, places] = kept.fill_gaps(rng, space, model, vectors)
    return np.where(np.isnan(flat), filled, flat)


def _side_by_side(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.hstack([own.reshape(len(own), -1) for own in arrays])

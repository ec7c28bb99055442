"""Robust scales for the summaries."""

import numpy as np

from glabcjax.model import data
from glabcjax.model.model import Model


def robust_scales(model: Model, summaries: np.ndarray) -> np.ndarray:
    """The spread of each column of prior predictive summaries, as a normal's deviation.

    The median absolute deviation, or the mean one where most values tie, or 1 for a constant.
    """
    summaries = summaries[np.isfinite(summaries).all(axis=1)].astype(float)
    if len(summaries) < 2:
        raise ValueError(
            "scale='auto' needs prior simulations, and they all failed or gave NaN or inf. "
            "Check the simulator and the summary on a draw from the prior."
        )
    target, scales, start = model.comparison.target, [], 0
    for part in data.parts(target):
        values = summaries[:, start : start + part.size].reshape(-1, *part.shape)
        if model.comparison.name in ("wasserstein", "energy"):  # rows are exchangeable
            values = values.reshape(-1, *part.shape[1:])
        scales.append(np.broadcast_to(_spread(values, np.finfo(part.dtype).eps), part.shape))
        start += part.size
    return np.concatenate([scale.ravel() for scale in scales])


def _spread(values: np.ndarray, precision: float) -> np.ndarray:
    centre = np.median(values, axis=0)
    gaps, rounding = abs(values - centre), 8 * precision * abs(centre)
    median, mean = 1.4826 * np.median(gaps, axis=0), 1.2533 * gaps.mean(axis=0)
    return np.where(median > rounding, median, np.where(mean > rounding, mean, 1 + abs(centre)))

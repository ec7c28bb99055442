"""Robust scales for the summaries."""

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.runner import SimulationRunner
from glabcjax.model.model import Model
from glabcjax.simulators import data

PILOT_SHARE = 100  # the budget over the pilot, unless that leaves it under the usual size
# In the pilot: scales to within a third, 8% and 2%.
FEWEST = 16
USUAL = 200
MOST = 4096
MOST_ELEMENTS = 2**25  # of the pilot's summaries


def resolve_scale(runner: SimulationRunner, model: Model, budget: int, stream: Stream) -> Model:
    """Fix `scale="auto"` from prior simulations, once, so that epsilon has one meaning."""
    if not isinstance(model.scale, str):
        return model
    count = min(max(budget // PILOT_SHARE, min(USUAL, budget // 10)), MOST)
    count = max(min(count, MOST_ELEMENTS // model.comparison.scale.size), FEWEST)
    summaries = runner.successes(model, None, stream, count).summary
    return model.with_flat_scale(robust_scales(model, summaries))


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
    target = model.comparison.target
    scales = []
    start = 0
    for part in data.parts(target):
        values = summaries[:, start : start + part.size].reshape(-1, *part.shape)
        if model.comparison.name in ("wasserstein", "energy"):  # rows are exchangeable
            values = values.reshape(-1, *part.shape[1:])
        scales.append(np.broadcast_to(_spread(values, np.finfo(part.dtype).eps), part.shape))
        start += part.size
    return np.concatenate([scale.ravel() for scale in scales])


def _spread(values: np.ndarray, precision: float) -> np.ndarray:
    centre = np.median(values, axis=0)
    gaps = abs(values - centre)
    rounding = 8 * precision * abs(centre)
    median = 1.4826 * np.median(gaps, axis=0)
    mean = 1.2533 * gaps.mean(axis=0)
    return np.where(median > rounding, median, np.where(mean > rounding, mean, 1 + abs(centre)))

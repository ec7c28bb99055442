"""The tail of importance weights: its shape, and Pareto smoothing (Vehtari and others, 2024)."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from glabcjax.model.candidates import effective_size

HIGHEST_PARETO_K = 0.7  # above it, importance estimates converge impractically slowly
GRID = 60  # of values of k / scale
LONG_TAIL = 30  # weights, which if their tail is heavy span less than twofold once in a million


class ParetoTail(NamedTuple):
    """A generalised Pareto distribution, fitted to the largest weights' excess over the next."""

    k: float
    scale: float = np.nan
    length: int = 0

    @classmethod
    def of(cls, weights: np.ndarray) -> "ParetoTail":
        weights = np.sort(weights)
        count = int(min(len(weights) / 5, 3 * len(weights) ** 0.5))
        if count < 5:
            return cls(np.inf)
        excess = weights[-count:] - weights[-count - 1]
        if (unit := np.median(excess)) == 0:  # ties at the top, or next to no weights at all
            return cls(-np.inf if weights[-1] <= 10 * weights[-count] else np.inf)
        k, scale = _fit(excess / unit)
        if k > HIGHEST_PARETO_K and count >= LONG_TAIL and weights[-1] <= 2 * weights[-count]:
            return cls(-np.inf)  # the fit knows no scale, and took ripples on a plateau for a tail
        return cls(float(k), float(scale * unit), count)

    def smooth(self, weights: np.ndarray) -> np.ndarray:
        """`weights`, which sum to 1, with the largest put at the tail's quantiles.

        They are left alone if that would move more than one standard error of probability. A
        weight so large may be all that shows of a mode, and the ESS has to own up to it.
        """
        if not 0 < self.k <= HIGHEST_PARETO_K:  # bounded, or beyond help
            return weights
        edge, *tail = np.argsort(weights, kind="stable")[-self.length - 1 :]
        beyond = 1 - (np.arange(self.length) + 0.5) / self.length
        excess = self.scale * (beyond**-self.k - 1) / self.k
        smoothed = weights.copy()
        smoothed[tail] = np.minimum(weights[edge] + excess, weights.max())
        smoothed /= smoothed.sum()
        moved = abs(smoothed - weights).sum() / 2
        return smoothed if moved**2 * effective_size(smoothed) <= 1 else weights


def _fit(excess: np.ndarray) -> tuple[float, float]:
    """The shape k and the scale, by Zhang and Stephens (2009). `excess` is sorted.

    Given their ratio both have a closed form, and the ratio is averaged under that likelihood.
    The libraries that have this take longer to import than a small model takes to fit.
    """
    excess = excess.astype(float)
    quartile = np.quantile(excess[excess > 0], 0.25)
    steps = np.sqrt(GRID / (np.arange(GRID) + 0.5)) - 1
    ratios = steps / (3 * quartile) - 1 / excess[-1]
    shapes = np.log1p(np.outer(ratios, excess)).mean(axis=1)
    log_likelihoods = len(excess) * (np.log(ratios / shapes) - shapes - 1)
    ratio = softmax(log_likelihoods) @ ratios
    k = np.log1p(ratio * excess).mean()
    return k, k / ratio

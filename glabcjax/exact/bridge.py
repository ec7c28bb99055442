"""The evidence from chains, by the bridge between their draws and a known density's.

Meng and Wong (1996) give it for ratios of the two densities. It holds as well for the logs of
annealed importance weights, taken in both directions (Bennett 1976; Crooks 2000).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

BISECTIONS = 50
FAR = 1e9  # a log ratio beyond which a draw counts for nothing


class Evidence(NamedTuple):
    log: float
    error: float


def bridge(known: np.ndarray, posterior: np.ndarray) -> Evidence:
    """From log(target / known density) at the draws of each, shaped (draw, chain)."""
    known = np.clip(np.nan_to_num(known.astype(float), nan=-FAR), -FAR, FAR)
    posterior = np.clip(posterior.astype(float), -FAR, FAR)
    gap = posterior.min() - known.max()
    if gap > 2:  # the two bound it from either side, and say no more
        return Evidence(float(known.max() + gap / 2), float(max(gap / 2, 2**0.5)))
    low, high = -FAR, FAR
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        sides = expit(known - middle).mean(axis=0), expit(middle - posterior).mean(axis=0)
        low, high = (middle, high) if sides[0].mean() > sides[1].mean() else (low, middle)
    variance = sum(side.var(ddof=1) / len(side) / side.mean() ** 2 for side in sides)
    return Evidence(middle, float(variance**0.5))

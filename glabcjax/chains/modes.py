"""Gaps between the modes that start-up saw, and starts on both sides of them."""

from typing import NamedTuple

import numpy as np

from glabcjax.model.candidates import normalise

NARROWEST = 0.2  # of the points' range. A false gap only spreads the starts
UNLIKELY = 1e-4  # the chance that points spread evenly leave a plain gap
OUTLIERS = 0.1  # fewer of the points than this may be a tail, and no mode


class Gap(NamedTuple):
    width: float  # as a share of the points' range
    is_above: np.ndarray  # for each point

    @property
    def is_plain(self) -> bool:
        """Whether it could hardly be an accident of one mode's points."""
        chance = (1 - self.width) ** (len(self.is_above) - 2)
        return bool(chance < UNLIKELY and OUTLIERS < self.is_above.mean() < 1 - OUTLIERS)


def find_gaps(points: np.ndarray) -> list[Gap]:
    """Empty stretches along each coordinate and principal axis, the widest first."""
    centred = points - points.mean(axis=0, dtype=float)
    spread = centred.std(axis=0)
    if not spread.any():
        return []
    standard = centred[:, spread > 0] / spread[spread > 0]
    scores, lengths, _ = np.linalg.svd(standard, full_matrices=False)
    gaps = []
    for axis in (*standard.T, *scores.T[lengths > 1e-6 * lengths[0]]):
        ordered = np.sort(axis)
        widths = np.diff(ordered) / np.ptp(ordered)
        for index in np.flatnonzero(widths > NARROWEST):
            gaps.append(Gap(widths[index], axis > ordered[index]))
    return sorted(gaps, key=lambda gap: -gap.width)


def straddle(
    rng: np.random.Generator, gaps: list[Gap], starts: np.ndarray, log_weights: np.ndarray
) -> np.ndarray:
    """`starts`, as indices of points, with one moved across each gap that has none beyond."""
    starts = starts.copy()
    needed = {0}  # chains that hold a side of a wider gap
    for gap in gaps:
        differs = gap.is_above[starts] != gap.is_above[starts[0]]
        spare = [chain for chain in range(len(starts)) if chain not in needed]
        if differs.any():
            needed.add(int(differs.argmax()))
        elif spare:
            beyond = np.flatnonzero(gap.is_above != gap.is_above[starts[0]])
            starts[spare[0]] = rng.choice(beyond, p=normalise(log_weights[beyond]))
            needed.add(spare[0])
    return starts

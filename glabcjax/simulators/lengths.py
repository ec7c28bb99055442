"""Data whose length varies, such as event times, as rows of one width.

Each array is stretched or thinned along its first axis to the observed length, and a last column
holds the log ratio of the two lengths. An array of the observed length is left as it is, so the
likelihood of the observed row is that of the observed data.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from glabcjax.simulators import data

FEWEST_ALIKE = 16  # data sets, which show that a length does not vary
# The names under which users hold such rows.
STRETCHED = "stretched"
LOG_RATIOS = "log length ratios"


def stretch(simulated: Any, observed: Any) -> np.ndarray:
    """One row. Shapes that differ in more than a first axis are an error."""
    if data.each(_row_shape, simulated) != data.each(_row_shape, observed):
        data.require_match("data", simulated, observed)
    values = []
    ratios = []
    for part, like in zip(data.parts(simulated), data.parts(observed)):
        part = np.atleast_1d(part)
        like = np.atleast_1d(like)
        ratios.append(np.log((1 + len(part)) / (1 + len(like))))
        values.append(resized(part if len(part) else np.asarray(like[:1]), like))
    return np.concatenate([*map(np.ravel, values), ratios], dtype=float)


def resized(part: np.ndarray, like: np.ndarray) -> np.ndarray:
    """With rows repeated or left out evenly, to the length of `like`."""
    if not part.ndim:
        return part
    return part[np.round(np.linspace(0, len(part) - 1, len(like))).astype(int)]


def _row_shape(part: Any) -> tuple[int, ...] | None:
    return tuple(part.shape[1:]) if part.ndim else None


def trimmed(rows: np.ndarray, observed: Any) -> np.ndarray:
    """Without the columns of lengths, if those are all as observed."""
    size = data.size(observed)
    return rows if np.nan_to_num(rows[:, size:]).any() else rows[:, :size]


def join(pieces: Sequence[np.ndarray]) -> np.ndarray:
    """Rows of which some may have been trimmed."""
    width = max(piece.shape[1] for piece in pieces)
    if all(piece.shape[1] == width for piece in pieces):
        return np.concatenate(pieces)
    return np.concatenate(
        [np.pad(piece, ((0, 0), (0, width - piece.shape[1]))) for piece in pieces]
    )


def require_variety(rows: np.ndarray, observed: Any) -> None:
    """Lengths that are all the same, and not the observed ones, show a slip and not a model."""
    ratios = rows[:, data.size(observed) :]
    if len(ratios) < FEWEST_ALIKE:
        return
    factors = iter(np.exp(np.where(np.ptp(ratios, axis=0) == 0, ratios[0], 0)))

    def as_simulated(part: Any) -> np.ndarray:
        length = round(next(factors) * (1 + len(np.atleast_1d(part)))) - 1
        return np.empty((length, *part.shape[1:])) if part.ndim else part

    data.require_match("data", data.each(as_simulated, observed), observed)


def labels(observed: Any, unnamed: str) -> list[str]:
    """Of a row's columns."""
    names = sorted(observed) if isinstance(observed, dict) else [unnamed]
    return data.labels(observed, unnamed) + [f"the length of {name}" for name in names]

"""The covariates at which a trial's density was learnt, and so may be used.

A network draws some curve between two doses, and no simulation says that it is the right one.
"""

import numpy as np

from glabcjax.basics.arrays import Numbers, matmul, namespace
from glabcjax.learning.regression.standardise import fit_standardiser, whitening
from glabcjax.learning.trials.features import LEAST_WIDTH, MOST_MARKS
from glabcjax.simulators.trials.columns import Columns

MARGIN = 0.25  # of the range that a column's values fill, over which a smooth fit is believed
FILLING = 10  # times the usual gap between values, which is the most that one gap fills
# A new sample from a tailed distribution has a few stragglers, and they may lie further out.
STRAGGLERS = 0.05  # of the trials
TAIL = 4  # the outermost gaps between values, whose sum shows how long a tail is
TAILS = 3  # that a straggler may lie from the nearest value
ROUNDING = 1e-3  # of the range
BY_DESIGN = 5  # trials that two values would share by chance, from which sharing none is no chance
OUTLYING = 2  # times the Mahalanobis distance of the furthest row that was learnt from


class Coverage:
    """A column of a few values holds at those alone. One of many holds near to any."""

    def __init__(self, columns: Columns, rows: np.ndarray) -> None:
        self.fields = columns.each
        self.labels = columns.labels("covariates")
        self.values = [np.unique(own) for own in rows.T]
        self.is_discrete = [
            bool(field.levels) or len(own) <= MOST_MARKS
            for field, own in zip(self.fields, self.values)
        ]
        marks = self._marks(rows)
        counts = marks.sum(axis=0)
        is_expected = np.outer(counts, counts) >= BY_DESIGN * len(rows)
        self.never_together = is_expected & (marks.T @ marks == 0)
        self.standard = fit_standardiser(rows)
        self.standard.spread[[bool(field.levels) for field in self.fields]] = np.inf
        self.whiten = whitening(self.standard(rows), LEAST_WIDTH)
        self.radius = OUTLYING * self._remoteness(rows).max()

    def is_new(self, rows: Numbers) -> Numbers:
        """Of each row, along the last axis."""
        return self._has_new_value(rows, True).any(axis=-1) | self._is_new_combination(rows)

    def require(self, rows: np.ndarray) -> None:
        rows = rows.reshape(-1, len(self.fields))
        advice = "Learn it again from a model whose covariates include these."
        is_new = self._has_new_value(rows, False)
        if is_new.mean(axis=0).max() <= STRAGGLERS:
            is_new = self._has_new_value(rows, True)
        for row, column in np.argwhere(is_new)[:1]:
            raise ValueError(
                f"The covariate {self.labels[column]} is {self._shown(column, rows[row, column])}, "
                f"and the likelihood was learnt only {self._where(column)}. {advice}"
            )
        for row in rows[self._is_new_combination(rows)][:1]:
            found = ", ".join(
                f"{own}={self._shown(at, row[at])}" for at, own in enumerate(self.labels)
            )
            raise ValueError(
                f"The likelihood was learnt from no trial with covariates like {found}, though it "
                f"was from each of those values. {advice}"
            )

    def _has_new_value(self, rows: Numbers, for_stragglers: bool) -> Numbers:
        xp = namespace(rows)
        is_new = []
        for column, values in enumerate(self.values):
            nearest = xp.asarray(values)[self._nearest(rows, column)]
            is_new.append(
                ~(abs(rows[..., column] - nearest) <= self._reach(column, for_stragglers))
            )
        return xp.stack(is_new, axis=-1)

    def _is_new_combination(self, rows: Numbers) -> Numbers:
        marks = self._marks(rows)
        is_unmet = (matmul(marks, self.never_together.astype(np.float32)) * marks).any(axis=-1)
        return is_unmet | (self._remoteness(rows) > self.radius)

    def _nearest(self, rows: Numbers, column: int) -> Numbers:
        values = self.values[column]
        borders = np.append((values[1:] + values[:-1]) / 2, np.inf)
        places = namespace(rows).searchsorted(borders, rows[..., column])
        return namespace(rows).minimum(places, len(values) - 1)

    def _reach(self, column: int, for_stragglers: bool) -> float:
        values = self.values[column]
        width = values[-1] - values[0]
        if self.is_discrete[column]:
            return ROUNDING * width or ROUNDING * abs(values[0])
        gaps = np.diff(values)
        margin = MARGIN * np.minimum(gaps, FILLING * np.median(gaps)).sum()
        tail = max(gaps[:TAIL].sum(), gaps[-TAIL:].sum())
        return float(np.clip(TAILS * tail, 2 * margin, width) if for_stragglers else margin)

    def _marks(self, rows: Numbers) -> Numbers:
        """One for each value of each discrete column."""
        marks: list[Numbers] = [np.zeros((*rows.shape[:-1], 0), bool)]
        for column in np.flatnonzero(self.is_discrete):
            places = np.arange(len(self.values[column]))
            marks.append(self._nearest(rows, int(column))[..., None] == places)
        return namespace(rows).concatenate(marks, axis=-1).astype(np.float32)

    def _remoteness(self, rows: Numbers) -> Numbers:
        xp = namespace(rows)
        return xp.linalg.norm(matmul(self.standard(xp.asarray(rows)), self.whiten), axis=-1)

    def _shown(self, column: int, value: float) -> str:
        levels = self.fields[column].levels
        return repr(levels[int(value)]) if levels and value >= 0 else f"{value:.10g}"

    def _where(self, column: int) -> str:
        values = self.values[column]
        if self.is_discrete[column]:
            return "at " + ", ".join(self._shown(column, own) for own in values)
        reach = self._reach(column, False)
        return f"within {reach:.3g} of its values from {values[0]:.10g} to {values[-1]:.10g}"

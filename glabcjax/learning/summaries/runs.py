"""Finding the runs of outputs along an axis, whose statistics are pooled."""

import numpy as np

from glabcjax.learning.regression.standardise import some_rows
from glabcjax.storage.frozen.features import OutputRun

SHORTEST = 3  # outputs worth pooling
MOST_RUNS = 6  # bounds the features at a few hundred
MOST_COLUMNS = 4  # of a table, that are runs of their own


def find_runs(layout: list[np.ndarray]) -> list[np.ndarray]:
    """Index arrays for the runs of data whose flat positions are `layout`; -1 marks a gap.

    A table with many rows and columns is one run, which keeps its two axes.
    """
    runs = []
    for index in map(np.squeeze, layout):
        index = index.reshape(len(index), -1) if index.ndim > 1 else index.reshape(-1, 1)
        index = index.T if index.shape[0] <= MOST_COLUMNS < index.shape[1] else index
        if index.shape[1] <= MOST_COLUMNS:
            runs += [column[column >= 0] for column in index.T]
        if index.shape[1] > 1:
            whole = index[(index >= 0).all(axis=1)]
            runs.append(whole if whole.size > 0.8 * index.size else index[index >= 0])
    runs = [run for run in runs if run.size >= SHORTEST]
    return sorted(runs, key=np.size, reverse=True)[:MOST_RUNS]


def fit_run(index: np.ndarray, gaps: np.ndarray, observed: np.ndarray) -> OutputRun:
    centre = np.median(observed[index])
    values = some_rows(gaps)[:, index] + (observed[index] - centre)
    unit = np.ptp(np.quantile(values, [0.05, 0.95])) / 3.29 or values.std() or 1.0
    steps = values - values[0, 0]
    are_counts = np.all(steps == np.round(steps))
    shift = centre + are_counts
    is_positive = 0 < shift < 10 * unit and values.min() >= -shift * 1.0001
    own = (observed[index] - centre) / unit
    thresholds = np.quantile(own, [0, 0.25, 0.5, 0.75], method="lower") + 1e-4
    return OutputRun(
        index=index,
        observed=own.astype(np.float32),
        unit=np.asarray(unit, gaps.dtype),
        shift=np.asarray(shift / unit if is_positive else 0, np.float32),
        thresholds=thresholds.astype(np.float32),
    )

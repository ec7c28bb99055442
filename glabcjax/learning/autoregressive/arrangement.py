"""The outputs as one sequence, with what each shares with others and what comes before it."""

from typing import NamedTuple

import numpy as np

MOST_COLUMNS = 4  # of a table whose columns are different quantities; more make a grid
NUM_LAGS = 11
# Earlier cells of a grid, as (rows up, columns to the left).
GRID_LAGS = (
    (0, 1),
    (1, 0),
    (1, 1),
    (1, -1),
    (0, 2),
    (2, 0),
    (1, 2),
    (1, -2),
    (2, 1),
    (2, -1),
    (0, 3),
)


class Arrangement(NamedTuple):
    """Each array has an entry for each place in the sequence."""

    source: np.ndarray  # its index in the flat outputs; -1 for a gap
    column: np.ndarray  # places of one column hold the same quantity
    lags: np.ndarray  # earlier places, nearest first; -1 where there is none
    stride: int  # between two places of one column, where the data are one table

    @classmethod
    def of(cls, layout: list[np.ndarray]) -> "Arrangement":
        """Arrays of one length are read as the columns of a table, row by row."""
        tables = [_as_table(index) for index in layout if index.size]
        narrow = all(table.shape[1] <= MOST_COLUMNS for table in tables)
        if narrow and len({len(table) for table in tables}) == 1:
            tables = [np.hstack(tables)]
            is_grid = [False]
        else:
            is_grid = [table.shape[1] > MOST_COLUMNS for table in tables]
        columns: list[np.ndarray] = []
        lags = []
        start = 0
        for table, grid in zip(tables, is_grid):
            first = columns[-1].max() + 1 if columns else 0
            own = np.arange(table.size) % (1 if grid else table.shape[1])
            columns.append(first + own)
            earlier = _grid_lags(*table.shape) if grid else _sequence_lags(table.size)
            lags.append(np.where(earlier < 0, -1, start + earlier))
            start += table.size
        stride = tables[0].shape[1] if is_grid == [False] else 1
        index = np.concatenate([table.ravel() for table in tables])
        return cls(index, np.concatenate(columns), np.concatenate(lags), stride)

    @classmethod
    def of_table(cls, layout: list[np.ndarray]) -> "Arrangement | None":
        """Each column is a quantity, however many there are. None if lengths differ."""
        tables = [_as_table(index) for index in layout if index.size]
        if len({len(table) for table in tables}) != 1:
            return None
        table = np.hstack(tables)
        width = table.shape[1]
        return cls(table.ravel(), np.arange(table.size) % width, _sequence_lags(table.size), width)


def _as_table(index: np.ndarray) -> np.ndarray:
    index = np.atleast_1d(np.squeeze(index))
    table = index.reshape(len(index), -1)
    return table.T if len(table) <= MOST_COLUMNS < table.shape[1] else table


def _sequence_lags(size: int) -> np.ndarray:
    return np.arange(size)[:, None] - np.arange(1, NUM_LAGS + 1)


def _grid_lags(height: int, width: int) -> np.ndarray:
    ups, lefts = np.transpose(GRID_LAGS)
    rows, columns = np.indices((height, width)).reshape(2, -1, 1)
    rows = rows - ups
    columns = columns - lefts
    is_inside = (rows >= 0) & (columns >= 0) & (columns < width)
    return np.where(is_inside, rows * width + columns, -1)

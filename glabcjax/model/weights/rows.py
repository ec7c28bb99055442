"""What a process is told of each row: its covariates, its time and the time since the last."""

import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from glabcjax.basics.arrays import is_traced
from glabcjax.simulators import data, labels

RESERVED = ("t", "dt", "previous")
UNNAMED = "covariates"
LIKE_A_DATE = re.compile(r"\s*\d{1,4}[-/.]\d{1,2}\b")


def rows_of(observed: Any, count: int, covariates: Any, t0: Any) -> dict[str, Any]:
    """Each array has an entry for each of the `count` rows of the data."""
    index = index_of(observed)
    times, start = _times(index, count, t0)
    return _covariates(covariates, observed, count) | {
        "t": times,
        "dt": np.diff(times, prepend=start),
    }


def index_of(observed: Any) -> tuple[Any, ...] | None:
    """The labels of the rows. pandas's default index only counts them, so it gives None."""
    if isinstance(observed, Mapping):
        found = {name: index_of(part) for name, part in observed.items()}
        distinct = set(found.values()) - {None}
        if len(distinct) > 1:
            raise ValueError(
                f"The series {list(found)} of observed have different indexes. Join them with "
                "pandas.DataFrame(observed), and pass missing='ignore' for the gaps."
            )
        return next(iter(distinct), None)
    rows = labels.labels_of(observed).rows
    if rows is None and (labels.is_frame(observed) or labels.is_series(observed)):
        is_default = type(observed.index).__name__ == "RangeIndex" and observed.index.name is None
        return None if is_default else tuple(observed.index)
    return rows


def _times(index: tuple[Any, ...] | None, count: int, t0: Any) -> tuple[np.ndarray, float]:
    """Dates become days since the first row."""
    import pandas

    dates = None if index is None else _as_dates(index)
    if dates is not None:
        day = pandas.Timedelta(days=1)
        times = np.asarray((dates - dates[0]) / day, float)
        if t0 is not None and not isinstance(t0, numbers.Real):
            t0 = (type(dates[0])(t0) - dates[0]) / day
    elif index is not None and all(isinstance(label, numbers.Real) for label in index):
        times = np.array(index, float)
    else:
        times = np.arange(1.0, count + 1)
    for row in np.flatnonzero(~(np.diff(times) >= 0))[:1]:
        assert index is not None
        raise ValueError(
            f"The index of observed is the time of each row, and {index[row + 1]} comes after "
            f"{index[row]}. Call .sort_index() on the data."
        )
    if t0 is None:
        intervals = np.diff(np.unique(times))
        return times, times[0] - (intervals[0] if len(intervals) else 1)
    if not isinstance(t0, numbers.Real) or not t0 <= times[0]:
        raise ValueError(
            f"t0 must be a time no later than the first row's, {times[0]:g}: got {t0}."
        )
    return times, float(t0)


def _as_dates(index: tuple[Any, ...]) -> Any:
    """Dates or durations, or None if the labels are neither."""
    import pandas

    own = pandas.Index(list(index), tupleize_cols=False)
    if isinstance(own, pandas.PeriodIndex):
        return own.to_timestamp()
    if isinstance(own, pandas.TimedeltaIndex):
        return own
    if own.inferred_type in ("date", "datetime", "datetime64"):
        return pandas.DatetimeIndex(own)
    if not all(isinstance(label, str) and LIKE_A_DATE.match(label) for label in index):
        return None
    try:
        return pandas.to_datetime(own, format="ISO8601")
    except ValueError:
        raise ValueError(
            f"The index of observed is text such as {index[0]!r}, which could be read as more than "
            "one date. Convert it with pandas.to_datetime(..., format=...)."
        ) from None


def _covariates(covariates: Any, observed: Any, count: int) -> dict[str, Any]:
    if covariates is None:
        return {}
    if labels.is_frame(covariates) or isinstance(covariates, Mapping):
        columns = {str(name): covariates[name] for name in covariates}
    else:
        columns = {str(getattr(covariates, "name", None) or UNNAMED): covariates}
    if taken := [name for name in RESERVED if name in columns]:
        raise ValueError(
            f"covariates has {taken}, which every row has of its own. Rename that, or for times "
            "make it the index of the data."
        )
    return {name: _column(name, column, observed, count) for name, column in columns.items()}


def _column(name: str, column: Any, observed: Any, count: int) -> Any:
    """In the order of the data. One with an index may cover more rows than they do."""
    what = f"covariates[{name!r}]"
    if is_traced(column):
        return column
    values = data.to_numpy(what, np.asarray(column) if labels.is_frame(column) else column)
    own = index_of(column)
    wanted = index_of(observed)
    if own is not None and wanted is not None and own != wanted:
        places = {label: place for place, label in enumerate(own)}
        if len(places) < len(own) or not places.keys() >= set(wanted):
            raise ValueError(
                f"{what} has the index {labels.some(own)}, and observed has {labels.some(wanted)}. "
                "It needs one row for each of the data's."
            )
        values = values[[places[label] for label in wanted]]
    elif own is not None and wanted is None:
        data_rows = labels.Labels((None,))
        values = values[
            labels.paired(what, labels.of_rows(column), "observed", data_rows, len(own))
        ]
    if values.shape[:1] != (count,):
        raise ValueError(f"{what} has shape {values.shape}, and observed has {count:,} rows.")
    for row, *_ in np.argwhere(~np.isfinite(values))[:1]:
        raise ValueError(f"{what} is {values[row]} in row {row}. Fill it in.")
    return values

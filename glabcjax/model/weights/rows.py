"""What a process is told of each row: its covariates, its time and the time since the last."""

import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from glabcjax.basics.arrays import is_traced
from glabcjax.basics.checks import whole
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


def rows_again(
    fitted: dict[str, Any], index: Any, count: int, covariates: Any, t0: Any
) -> dict[str, Any]:
    """For another process over the same data. What it does not state is as was `fitted`."""
    rows = rows_of(_blank(index, count), count, covariates, t0)
    return fitted | {
        name: own
        for name, own in rows.items()
        if name not in RESERVED or name not in fitted or t0 is not None
    }


def rows_after(fitted: dict[str, Any], index: Any, ahead: Any, covariates: Any) -> dict[str, Any]:
    """Further rows. `ahead` is their number, or their times, or a table of their covariates."""
    import pandas

    times = np.asarray(fitted["t"], float)
    dates = None if index is None else _as_dates(tuple(index))
    past = pandas.Index(times) if dates is None else dates
    if labels.is_frame(ahead) or isinstance(ahead, Mapping):
        covariates = ahead if len(list(ahead)) else covariates
        ahead = index_of(ahead) or len(
            ahead if labels.is_frame(ahead) else next(iter(ahead.values()))
        )
    if np.ndim(ahead) == 0:
        ahead = _continued(past, whole("ahead", ahead), float(fitted["dt"][-1]))
        if index is not None and isinstance(index[-1], pandas.Period):
            ahead = [pandas.Period(date, index[-1].freq) for date in ahead]
    later = tuple(ahead)
    given = pandas.Index(later) if dates is None else _as_dates(later)
    if not later or given is None or (dates is None and given.dtype.kind not in "iuf"):
        raise ValueError(
            f"ahead must be a number of rows, or times like the data's last, {past[-1]}; got "
            f"{labels.some(later)}."
        )
    elapsed = np.asarray((given - past[-1]) / (1 if dates is None else pandas.Timedelta(days=1)))
    steps = np.diff(elapsed, prepend=0.0)
    if not (steps >= 0).all():
        raise ValueError(
            f"The times of ahead must rise from the data's last, {past[-1]}; got "
            f"{labels.some(later)}."
        )
    rows = _covariates(covariates, _blank(later, len(later)), len(later))
    if missing := sorted(fitted.keys() - rows.keys() - set(RESERVED)):
        raise ValueError(
            f"The model has the covariates {missing}. Pass as ahead a table of those, with a row "
            "for each time to come."
        )
    return rows | {"t": times[-1] + elapsed, "dt": steps}


def _continued(past: Any, count: int, first_interval: float) -> Any:
    """By the calendar if the dates follow it, and else by the last interval."""
    import pandas

    past = past.unique()
    if past.dtype.kind == "M" and (freq := pandas.DatetimeIndex(past, freq="infer").freq):
        return pandas.date_range(past[-1], periods=count + 1, freq=freq)[1:]
    unit = 1 if past.dtype.kind == "f" else pandas.Timedelta(days=1)
    interval = past[-1] - past[-2] if len(past) > 1 else first_interval * unit
    return [past[-1] + interval * step for step in range(1, count + 1)]


def _blank(index: Any, count: int) -> Any:
    import pandas

    return pandas.Series(np.zeros(count), None if index is None else pandas.Index(list(index)))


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

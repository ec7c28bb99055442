"""Matching whatever carries names (dict, Series, DataFrame, xarray) by those names.

The observed data set the order. Simulated data that carry no names are taken to be in it.
"""

import datetime
import numbers
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from glabcjax.simulators import data

MOST_SHOWN = 6
NUMERAL = re.compile(r"[\s<>=~$€£]*[+-]?\.?\d[\d.,]*([eE][+-]?\d+)?[\s%]*")


class Labels(NamedTuple):
    axes: tuple[tuple[Any, ...] | None, ...] = ()  # the labels along each axis that has some
    dims: tuple[Any, ...] = ()  # xarray's names for the axes
    parts: tuple[tuple[str, "Labels"], ...] = ()  # of a dict or a table, in the order given
    is_table: bool = False
    is_named: bool = False  # whether the index is known to be more than row numbers
    titles: tuple[Any, ...] = ()  # pandas's name for its index
    levels: tuple[Any, ...] = ()  # and its names for all the levels of that

    @property
    def order(self) -> list[str]:
        return [name for name, _ in self.parts]

    @property
    def rows(self) -> tuple[Any, ...] | None:
        return self.axes[0] if self.axes else None

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Labels":
        return cls(
            axes=record["axes"],
            dims=record["dims"],
            parts=tuple((name, cls.from_record(own)) for name, own in record["parts"]),
            is_table=record["is table"],
            is_named=record["is named"],
            titles=record["titles"],
            levels=record["levels"],
        )

    def to_record(self) -> dict[str, Any]:
        return {
            "axes": _key(self.axes),
            "dims": _key(self.dims),
            "parts": [(name, own.to_record()) for name, own in self.parts],
            "is table": self.is_table,
            "is named": self.is_named,
            "titles": _key(self.titles),
            "levels": _key(self.levels),
        }


NONE = Labels()


def labels_of(value: Any) -> Labels:
    value = _with_index(value)
    if is_frame(value):
        rows = _of_index(value)
        return Labels(
            rows.axes, parts=tuple((_text(c), rows) for c in value.columns), is_table=True
        )
    if isinstance(value, Mapping):
        return Labels(parts=tuple((name, labels_of(part)) for name, part in value.items()))
    if is_series(value):
        return _of_index(value)
    if _is_xarray(value):
        axes = (tuple(value.indexes[dim]) if dim in value.indexes else None for dim in value.dims)
        return Labels(tuple(axes), tuple(value.dims), is_named=_is_named(value))
    return NONE


def of_rows(value: Any) -> Labels:
    """The index of a table whose columns are all data, or of one column. Arrays have none."""
    if is_frame(value) or is_series(value):
        return _of_index(value)
    if _is_xarray(value) and value.dims and value.dims[0] in value.indexes:
        return _of_index(value[value.dims[0]].to_series())
    return NONE


def _of_index(value: Any) -> Labels:
    index = value.index
    return Labels(
        (_own_labels(index),),
        is_named=_is_named(value),
        titles=(index.name,),
        levels=tuple(index.names),
    )


def align(name: str, value: Any, labels: Labels = NONE) -> Any:
    """`value` as real NumPy data in the order of `labels`."""
    return data.to_numpy(name, arrange(name, value, labels))


def arrange(name: str, value: Any, labels: Labels = NONE, strict: bool = True) -> Any:
    """`value` as NumPy data of any kind, in the order of `labels`.

    Unless `strict`, an axis whose numbers or dates differ is left as it is: a summary will follow.
    """
    if type(value) is np.ndarray and not labels.parts or isinstance(value, float):
        return data.to_numpy(name, value, any_kind=True)
    value = _with_index(value)
    if is_frame(value):
        if labels.parts or labels == NONE:
            value = {_text(column): value[column] for column in value.columns}
        elif value.shape[1] == 1:
            value = value.iloc[:, 0]
    elif is_series(value) and labels.parts and set(value.index) == set(labels.order):
        value = dict(value)
    elif (
        labels.is_table
        and not isinstance(value, Mapping)
        and np.shape(value)[1:] == (len(labels.parts),)
    ):
        value = dict(zip(labels.order, np.transpose(value)))
    if isinstance(value, Mapping):
        if labels.parts or not labels.axes or labels.axes[0] is None:
            known = dict(labels.parts)
            named = {
                key: arrange(f"{name}[{key!r}]", part, known.get(key, NONE), strict)
                for key, part in value.items()
            }
            return data.to_numpy(name, named, any_kind=True)
        entries = list(value.values())
        value = [entries[i] for i in _order(name, tuple(value), labels.axes[0], True)]
    elif is_series(value) or _is_xarray(value):
        if _is_xarray(value) and labels.dims:
            if set(value.dims) != set(labels.dims):
                raise ValueError(
                    f"{name} has the dims {value.dims}, and the observed data {labels.dims}."
                )
            value = value.transpose(*labels.dims)
        found = labels_of(value)
        value = data.to_numpy(name, value, any_kind=True)
        for axis, (own, wanted) in enumerate(zip(by_level(found, labels).axes, labels.axes)):
            if own != wanted and (own or wanted):
                order = _order(name, own, wanted, strict, value.shape[axis])
                if order != sorted(order) and not (found.is_named and labels.is_named):
                    refuse_row_numbers(name, own, wanted)
                value = value.take(order, axis)
        return value
    return data.to_numpy(name, value, any_kind=True)


def by_level(found: Labels, wanted: Labels) -> Labels:
    """With the levels of its index in the order of `wanted`'s, if both have the same names."""
    names = set(found.levels)
    is_same = names == set(wanted.levels) and len(names) == len(found.levels) == len(wanted.levels)
    if found.levels == wanted.levels or not is_same or not found.rows:
        return found
    places = [found.levels.index(level) for level in wanted.levels]
    rows = tuple(tuple(label[place] for place in places) for label in found.rows)
    return found._replace(axes=(rows,), levels=wanted.levels)


def places_of(found: tuple[Any, ...], sought: tuple[Any, ...]) -> list[int] | None:
    """Where each sought label is found. None unless they are the same, in order or each once."""
    if found != sought:
        found = _key(found)
        sought = _key(sought)
    if found == sought:
        return list(range(len(found)))
    places = {label: index for index, label in enumerate(found)}
    if len(places) == len(found) == len(sought) and places.keys() == set(sought):
        return [places[label] for label in sought]
    return None


def paired(name: str, found: Labels, other: str, wanted: Labels, count: int) -> list[int]:
    """The row of one table for each row of another, when the two are given together.

    They go by index, as in pandas. They go by position if one has no index, or if it only counts
    its rows and the other's have not been moved.
    """
    numbers = tuple(range(count))
    if not found.axes or not wanted.axes:
        return list(numbers)
    own = by_level(found, wanted).rows
    if (order := places_of(own or numbers, wanted.rows or numbers)) is not None:
        return order
    if not (own and wanted.rows) and _is_sorted(own or wanted.rows):
        return list(numbers)
    raise ValueError(
        f"{name} has the index {some(own or numbers)}, and {other} has "
        f"{some(wanted.rows or numbers)}. To match rows by it, both need the same labels, each "
        "once. To match them by position, call .reset_index(drop=True) on both."
    )


def align_batch(name: str, value: Any, labels: Labels) -> Any:
    """What `arrange` gives, for many data sets along a first axis."""
    if is_frame(value) and not labels.parts:  # one data set a row
        own = _own_labels(value.columns)
        wanted = labels.axes[0] if labels.axes else None
        order = _order(name, own, wanted, True, value.shape[1])
        if order != sorted(order) and not (own and labels.is_named):
            refuse_row_numbers(name, own, wanted)
        value = value.iloc[:, order].to_numpy()
    elif isinstance(value, Mapping) and not labels.parts and labels.axes and labels.axes[0]:
        entries = list(value.values())
        order = _order(name, tuple(value), labels.axes[0], True)
        value = np.stack([entries[i] for i in order], axis=1)
    elif isinstance(value, Mapping):
        known = dict(labels.parts)
        value = {k: align_batch(name, v, known.get(k, NONE)) for k, v in value.items()}
    elif is_listed(value):
        sets = [arrange(name, own, labels) for own in value]
        value = data.each(lambda *parts: np.stack(parts), *sets)
    elif _is_xarray(value) and labels.dims:
        first = tuple(dim for dim in value.dims if dim not in labels.dims)
        longer = labels._replace(axes=(None, *labels.axes), dims=(*first, *labels.dims))
        return arrange(name, value, longer)
    return data.to_numpy(name, value, any_kind=True)


def is_listed(value: Any) -> bool:
    """Whether it is a list of data sets that each carry labels."""
    return isinstance(value, list) and bool(value) and all(of_rows(own).axes for own in value)


def refuse_numbers_in_labels(name: str, value: Any) -> None:
    """Of a column that would be taken to label the rows, though it holds numbers."""
    if isinstance(value, Mapping):
        for key, part in value.items():
            refuse_numbers_in_labels(f"{name}[{key!r}]", part)
    elif is_frame(value):
        for column in _label_columns(value):
            entries = value[column].dropna()
            if entries.dtype.kind == "m" or any(map(_looks_like_a_number, entries)):
                raise ValueError(
                    f"{name}[{column!r}] holds {some(tuple(entries))}, which are not all plain "
                    "numbers, so it could be data or could label the rows. If it is data, "
                    "convert it, as with pd.to_numeric or .dt.total_seconds(). If not, call "
                    f".set_index({column!r})."
                )


def as_mapping(value: Any) -> Any:
    """A Series or a DataFrame as a dict by label, and anything else as it is."""
    if is_frame(value):
        return {name: value[name].to_numpy() for name in value.columns}
    return dict(value) if is_series(value) and _own_labels(value.index) else value


def like_observed(value: Any, observed: Any) -> Any:
    """Plain simulated data in the form of the observed, for a summary that needs that."""
    if isinstance(observed, list | tuple) and isinstance(value, np.ndarray) and value.ndim:
        return value.tolist()
    if isinstance(observed, dict) and isinstance(value, dict):
        return {key: like_observed(part, observed.get(key)) for key, part in value.items()}
    if hasattr(value, "iloc") and hasattr(observed, "iloc") and _own_labels(value.index):
        same = (
            value.index.is_unique
            and len(value) == len(observed)
            and set(value.index) == set(observed.index)
        )
        if same and not value.index.equals(observed.index):
            if not (_is_named(value) and _is_named(observed)):
                own, wanted = map(_own_labels, (value.index, observed.index))
                refuse_row_numbers("The simulator's output", own, wanted)
            value = value.loc[observed.index]
    if is_frame(observed) and not is_frame(value):
        columns = list(_with_index(observed).columns)
        frame = type(observed)(value, columns=None if isinstance(value, Mapping) else columns)
        if len(frame) != len(observed):
            return frame
        return observed.assign(**{c: frame[c].to_numpy() for c in frame.columns})
    if is_series(observed) and not is_series(value) and np.shape(value) == observed.shape:
        return type(observed)(value, observed.index, name=observed.name)
    if _is_xarray(observed) and not _is_xarray(value):
        return observed.copy(data=value)
    return value


def _order(name: str, own: Any, wanted: Any, strict: bool, size: int = 0) -> Any:
    """Where each wanted label is found. An axis without labels of its own counts from 0."""
    size = len(own) if own else size
    count = tuple(range(size))
    if (order := places_of(own or count, wanted or count)) is not None:
        return order
    named = (
        own
        and wanted
        and len(set(own)) == len(own) == len(wanted)
        and all(isinstance(label, str) for label in own)
    )
    if own and wanted and (strict or named):
        raise ValueError(
            f"{name} has the labels {some(own)}, and the observed data have {some(wanted)}. They "
            "must be the same, each once. Use .reindex(labels, fill_value=...) to complete them, "
            "or .to_numpy() to match by position."
        )
    return list(range(size))


def refuse_row_numbers(name: str, own: Any, wanted: Any) -> None:
    """Rows are not moved to match labels that may be only what sorting left of a count."""
    count = tuple(range(len(own or wanted)))
    if set(own or wanted) == set(count):
        raise ValueError(
            f"{name} has the index {some(own or count)}, and the observed data have "
            f"{some(wanted or count)}. If these are only row numbers, as sorting or shuffling "
            "leaves, call .reset_index(drop=True) on both, to match by position. If they are "
            "labels, call .sort_index() on both, or name both indexes with .rename_axis(...)."
        )


def _is_sorted(labels: Any) -> bool:
    try:
        return list(labels) == sorted(labels)
    except TypeError:
        return False


def _is_named(value: Any) -> bool:
    if _is_xarray(value):
        return bool(value.indexes)
    is_tally = is_series(value) and str(value.name) in ("count", "proportion")  # of value_counts
    return is_tally or any(name is not None for name in value.index.names)


def _with_index(value: Any) -> Any:
    """A table's columns of dates or text say which row is which, so they become its index."""
    keys = _label_columns(value) if is_frame(value) else []
    return value.set_index(keys) if keys else value


def _label_columns(frame: Any) -> list[Any]:
    keys = [column for column in frame.columns if not _is_numeric(frame[column])]
    return keys if len(keys) < frame.shape[1] else []


def _is_numeric(column: Any) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind in "biufc"
    kinds = numbers.Number | np.bool_ | np.ndarray | list
    return all(isinstance(entry, kinds) for entry in column.dropna())


def _looks_like_a_number(entry: Any) -> bool:
    if isinstance(entry, str):
        return NUMERAL.fullmatch(entry) is not None
    return isinstance(entry, numbers.Number)


def _own_labels(index: Any) -> tuple[Any, ...] | None:
    if getattr(index, "step", None) == 1 and index.start == 0:  # a RangeIndex
        return None
    labels = tuple(index)
    return None if labels == tuple(range(len(labels))) else labels


def _key(label: Any) -> Any:
    """In a form that can be stored, and that equal labels share."""
    if label is None or type(label) in (int, str):
        return label
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    if isinstance(label, np.number | np.bool_):
        label = label.item()
    if isinstance(label, int | float) and label == label:
        return label
    return str(label.astimezone(datetime.UTC) if getattr(label, "tzinfo", None) else label)


def _text(column: Any) -> str:
    return " ".join(map(str, column)) if isinstance(column, tuple) else str(column)


def some(labels: tuple[Any, ...]) -> str:
    return str(list(labels[:MOST_SHOWN])) + "..." * (len(labels) > MOST_SHOWN)


def is_frame(value: Any) -> bool:
    return hasattr(value, "iloc") and hasattr(type(value), "columns")


def is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and not hasattr(type(value), "columns")


def _is_xarray(value: Any) -> bool:
    return hasattr(value, "indexes") and not isinstance(value, Mapping)

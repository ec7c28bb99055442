"""Matching whatever carries names (dict, Series, DataFrame, xarray) by those names.

The observed data set the order. Simulated data that carry no names are taken to be in it.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from glabcjax.simulators import data

MOST_SHOWN = 6


class Labels(NamedTuple):
    axes: tuple[tuple[Any, ...] | None, ...] = ()  # the labels along each axis that has some
    dims: tuple[Any, ...] = ()  # xarray's names for the axes
    parts: tuple[tuple[str, "Labels"], ...] = ()  # of a dict or a table, in the order given
    is_table: bool = False

    @property
    def order(self) -> list[str]:
        return [name for name, _ in self.parts]


NONE = Labels()


def labels_of(value: Any) -> Labels:
    value = _with_index(value)
    if _is_frame(value):
        rows = Labels((_own_labels(value.index),))
        return Labels(
            rows.axes, parts=tuple((_text(c), rows) for c in value.columns), is_table=True
        )
    if isinstance(value, Mapping):
        return Labels(parts=tuple((name, labels_of(part)) for name, part in value.items()))
    if _is_series(value):
        return Labels((_own_labels(value.index),))
    if _is_xarray(value):
        axes = (tuple(value.indexes[dim]) if dim in value.indexes else None for dim in value.dims)
        return Labels(tuple(axes), tuple(value.dims))
    return NONE


def align(name: str, value: Any, labels: Labels = NONE, strict: bool = True) -> Any:
    """`value` as NumPy data in the order of `labels`.

    Unless `strict`, an axis whose numbers or dates differ is left as it is: a summary will follow.
    """
    if type(value) is np.ndarray and not labels.parts or isinstance(value, float):
        return data.to_numpy(name, value)
    value = _with_index(value)
    if _is_frame(value):
        if labels.parts or labels == NONE:
            value = {_text(column): value[column] for column in value.columns}
        elif value.shape[1] == 1:
            value = value.iloc[:, 0]
    elif _is_series(value) and labels.parts and set(value.index) == set(labels.order):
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
                k: align(f"{name}[{k!r}]", v, known.get(k, NONE), strict) for k, v in value.items()
            }
            return data.to_numpy(name, named)
        entries = list(value.values())
        value = [entries[i] for i in _order(name, tuple(value), labels.axes[0], True)]
    elif _is_series(value) or _is_xarray(value):
        if _is_xarray(value) and labels.dims:
            if set(value.dims) != set(labels.dims):
                raise ValueError(
                    f"{name} has the dims {value.dims}, and the observed data {labels.dims}."
                )
            value = value.transpose(*labels.dims)
        found, value = labels_of(value).axes, data.to_numpy(name, value)
        for axis, (own, wanted) in enumerate(zip(found, labels.axes)):
            if own != wanted and (own or wanted):
                value = value.take(_order(name, own, wanted, strict, value.shape[axis]), axis)
    return data.to_numpy(name, value)


def align_batch(name: str, value: Any, labels: Labels) -> Any:
    """The same for many data sets along a first axis."""
    if _is_frame(value) and not labels.parts:  # one data set a row
        wanted = labels.axes[0] if labels.axes else None
        columns = _order(name, _own_labels(value.columns), wanted, True, value.shape[1])
        return data.to_numpy(name, value.iloc[:, columns].to_numpy(float, na_value=np.nan))
    if isinstance(value, Mapping) and not labels.parts and labels.axes and labels.axes[0]:
        entries = list(value.values())
        return np.stack(
            [entries[i] for i in _order(name, tuple(value), labels.axes[0], True)], axis=1
        )
    if isinstance(value, Mapping):
        known = dict(labels.parts)
        return data.to_numpy(
            name, {k: align_batch(name, v, known.get(k, NONE)) for k, v in value.items()}
        )
    if _is_xarray(value) and labels.dims:
        first = tuple(dim for dim in value.dims if dim not in labels.dims)
        return align(name, value, Labels((None, *labels.axes), (*first, *labels.dims)))
    return data.to_numpy(name, value)


def as_mapping(value: Any) -> Any:
    """A Series or a DataFrame as a dict by label, and anything else as it is."""
    if _is_frame(value):
        return {name: value[name].to_numpy() for name in value.columns}
    return dict(value) if _is_series(value) and _own_labels(value.index) else value


def like_observed(value: Any, observed: Any) -> Any:
    """Plain simulated data in the pandas form of the observed, for a summary that needs that."""
    if hasattr(value, "iloc") and hasattr(observed, "iloc") and _own_labels(value.index):
        same = (
            value.index.is_unique
            and len(value) == len(observed)
            and set(value.index) == set(observed.index)
        )
        value = value.loc[observed.index] if same else value
    if _is_frame(observed) and not _is_frame(value):
        columns = [c for c in observed.columns if _is_numeric(observed[c])]
        frame = type(observed)(value, columns=None if isinstance(value, Mapping) else columns)
        if len(frame) != len(observed):
            return frame
        return observed.assign(**{c: frame[c].to_numpy() for c in frame.columns})
    if _is_series(observed) and not _is_series(value) and np.shape(value) == observed.shape:
        return type(observed)(value, observed.index, name=observed.name)
    if _is_xarray(observed) and not _is_xarray(value):
        return observed.copy(data=value)
    return value


def _order(name: str, own: Any, wanted: Any, strict: bool, size: int = 0) -> Any:
    """Where each wanted label is found. An axis without labels of its own counts from 0."""
    size = len(own) if own else size
    found, sought = own or tuple(range(size)), wanted or tuple(range(size))
    places = {label: index for index, label in enumerate(found)}
    if len(places) == len(found) == len(sought) and places.keys() == set(sought):
        return [places[label] for label in sought]
    named = (
        own
        and wanted
        and len(places) == len(own) == len(wanted)
        and all(isinstance(label, str) for label in own)
    )
    if own and wanted and (strict or named):
        raise ValueError(
            f"{name} has the labels {_some(own)}, and the observed data have {_some(wanted)}. They "
            "must be the same, each once. Use .reindex(labels, fill_value=...) to complete them, "
            "or .to_numpy() to match by position."
        )
    return list(range(size))


def _with_index(value: Any) -> Any:
    """A table's columns of dates or text say which row is which, so they become its index."""
    if not _is_frame(value):
        return value
    keys = [column for column in value.columns if not _is_numeric(value[column])]
    return value.set_index(keys) if 0 < len(keys) < value.shape[1] else value


def _is_numeric(column: Any) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind in "biuf"
    return all(isinstance(entry, int | float | np.number) for entry in column.dropna())


def _own_labels(index: Any) -> tuple[Any, ...] | None:
    labels = tuple(index)
    return None if labels == tuple(range(len(labels))) else labels


def _text(column: Any) -> str:
    return " ".join(map(str, column)) if isinstance(column, tuple) else str(column)


def _some(labels: tuple[Any, ...]) -> str:
    return str(list(labels[:MOST_SHOWN])) + "..." * (len(labels) > MOST_SHOWN)


def _is_frame(value: Any) -> bool:
    return hasattr(value, "iloc") and hasattr(type(value), "columns")


def _is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and not hasattr(type(value), "columns")


def _is_xarray(value: Any) -> bool:
    return hasattr(value, "indexes") and not isinstance(value, Mapping)

"""The data's own names for their axes and entries, in a form that can be stored."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from glabcjax.simulators import data
from glabcjax.simulators.labels import Labels

OBSERVED_NAME = "y"

# For each array, in the order given, a title and labels for each axis. Either may be None.
Axis = tuple[str | None, np.ndarray | None]
Axes = Mapping[str, list[Axis]]


def as_group(observed: Any) -> dict[str, np.ndarray]:
    named = observed if isinstance(observed, Mapping) else {OBSERVED_NAME: observed}
    return {name: np.asarray(part) for name, part in named.items()}


def axes_of(names: Labels, observed: Any) -> Axes:
    """`observed` is as the model holds it, and `names` as the user gave it."""
    arrays = as_group(observed)
    if isinstance(observed, Mapping):
        parts = dict(names.parts)
        order = [name for name in names.order if name in arrays]
        order += [name for name in arrays if name not in order]
        return {name: _along(parts.get(name, Labels()), arrays[name].shape) for name in order}
    if names.is_table and names.parts:  # it became one array
        rows = names.parts[0][1]
        titles = (*(rows.titles or [None]), "column")
        names = Labels((*rows.axes, tuple(names.order)), titles=titles)
    return {OBSERVED_NAME: _along(names, arrays[OBSERVED_NAME].shape)}


def filled(axes: Axes, observed: Any) -> Axes:
    """With a blank for whatever `axes` does not describe."""
    blanks: dict[str, list[Axis]] = {
        name: [(None, None)] * part.ndim for name, part in as_group(observed).items()
    }
    known = {
        name: own for name, own in axes.items() if name in blanks and len(own) == len(blanks[name])
    }
    return known | {name: own for name, own in blanks.items() if name not in known}


def entries(axes: Axes, observed: Any) -> tuple[np.ndarray, list[Any]]:
    """Each entry's place in the flat data, and its label, in the data's own order."""
    axes = filled(axes, observed)
    places = as_group(data.unflatten(np.arange(data.size(observed)), observed))
    order = np.concatenate([places[name].ravel() for name in axes])
    (first, *others) = axes.values()
    if not others and len(first) == 1 and first[0][1] is not None:
        return order, list(first[0][1])
    labels = []
    for name, own in axes.items():
        texts = [
            as_text(np.arange(size) if ticks is None else ticks)
            for size, (_, ticks) in zip(places[name].shape, own)
        ]
        for index in np.ndindex(places[name].shape):
            inside = ", ".join(text[at] for text, at in zip(texts, index))
            labels.append(f"{name}[{inside}]" if index else name)
    return order, labels


def as_text(labels: Any) -> list[str]:
    labels = np.asarray(labels)
    return list(
        np.datetime_as_string(labels, "auto") if labels.dtype.kind == "M" else map(str, labels)
    )


def _along(names: Labels, shape: tuple[int, ...]) -> list[Axis]:
    titles = names.dims or names.titles
    axes: list[Axis] = []
    for axis, size in enumerate(shape):
        title = titles[axis] if axis < len(titles) else None
        ticks = names.axes[axis] if axis < len(names.axes) else None
        fits = ticks is not None and len(ticks) == size
        axes.append((None if title is None else str(title), _as_array(ticks) if fits else None))
    return axes


def _as_array(ticks: Any) -> np.ndarray:
    """Numbers, dates or text."""
    import pandas

    index = pandas.Index(list(ticks), tupleize_cols=False)
    with contextlib.suppress(ValueError, OverflowError):  # older pandas has no dates before 1677
        if isinstance(index, pandas.PeriodIndex):
            index = index.to_timestamp()
        if index.inferred_type == "date":
            index = pandas.DatetimeIndex(index)
    if isinstance(index, pandas.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufm":
        return index.to_numpy()
    return np.array([" ".join(map(str, t)) if isinstance(t, tuple) else str(t) for t in ticks])

"""Laying a reading out as the observed data: by name where both have names, and else by shape."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from glabcjax.simulators.labels import NONE, Labels
from glabcjax.simulators.programs.readings import Doubt, Reading, stacked, unclear

Shape = tuple[int, ...]
UNIT = re.compile(r"\s*+[(\[][^\d()\[\]][^()\[\]]*+[)\]]$")
ENTRY = re.compile(r"(.+?)[\[(](\d{1,9})[\])]")  # x[0] or x(1)
PLACE = re.compile(r"(?:row\.|column\.|V|X|Var)?\d++:?")  # a name that only counts
MOST_SHOWN = 6


class Match(NamedTuple):
    data: Any
    fits: bool  # whether it has the observed shape
    is_by_name: bool = False
    doubt: Doubt | None = None  # which no fit settles


def match(reading: Reading, labels: Labels, shapes: Any) -> Match:
    """`shapes` is the observed data's one shape, or a pair with its name for each array."""
    if is_dict(shapes):
        return _as_dict(reading, labels, dict(shapes))
    return _as_array(reading, labels, shapes or ())


def is_dict(shapes: Any) -> bool:
    return bool(shapes) and isinstance(shapes[0], tuple)


def _as_dict(reading: Reading, labels: Labels, shapes: dict[str, Shape]) -> Match:
    wanted = labels.order or list(shapes)
    inner = dict(labels.parts)
    for parts in _namings(reading):
        found = find(wanted, list(parts))
        if None in found:
            continue
        matches = {}
        for name, key in zip(wanted, found):
            part = _with_keys(parts[str(key)], parts, found, inner.get(name, NONE))
            matches[name] = _as_array(part, inner.get(name, NONE), shapes[name])
        return Match(
            {name: one.data for name, one in matches.items()},
            all(one.fits for one in matches.values()),
            True,
            next((one.doubt for one in matches.values() if one.doubt), None),
        )
    data = _by_position(reading, wanted, shapes, labels.is_table)
    fits = isinstance(data, dict) and all(data[name].shape == shapes[name] for name in wanted)
    return Match(data, fits, doubt=_unmatched(reading, wanted, fits or isinstance(data, dict)))


def _by_position(
    reading: Reading, wanted: list[str], shapes: dict[str, Shape], is_table: bool
) -> Any:
    numbers = reading.numbers
    sizes = [math.prod(shapes[name]) for name in wanted]
    parts = [part.numbers for part in reading.parts.values()]
    if len(parts) == len(wanted):
        return {name: _shaped(p, shapes[name], reading.line) for name, p in zip(wanted, parts)}
    are_columns = len(set(sizes)) == 1 and all(len(shapes[name]) == 1 for name in wanted)
    is_grid = numbers.ndim == 2 and min(numbers.shape) > 1
    if is_table and is_grid and numbers.shape[1] != len(wanted):
        if numbers.size == sum(sizes):
            raise _other_shape(reading.line, numbers.shape, (sizes[0], len(wanted)))
        return numbers
    if is_table or (are_columns and is_grid and numbers.shape[1] == len(wanted)):
        if numbers.size % len(wanted):
            return numbers
        return dict(zip(wanted, numbers.reshape(-1, len(wanted)).T))
    if numbers.size != sum(sizes):
        return squeezed(numbers)
    if len(wanted) == 1:
        return {wanted[0]: _shaped(numbers, shapes[wanted[0]], reading.line)}
    pieces = np.split(numbers.ravel(), np.cumsum(sizes)[:-1])
    return {name: piece.reshape(shapes[name]) for name, piece in zip(wanted, pieces)}


def _as_array(reading: Reading, labels: Labels, shape: Shape) -> Match:
    numbers = reading.numbers
    axes = [axis for axis in labels.axes if axis]
    if len(shape) == 1 and axes:
        by_name = _labelled_entries(reading, axes[0])
        if by_name is not None:
            return Match(by_name, by_name.shape == shape, True)
    if len(shape) == 2 and axes:
        numbers = _labelled_grid(reading, *labels.axes)
    data = _shaped(numbers, shape, reading.line)
    doubt = None
    if len(shape) == 1 and axes and all(isinstance(label, str) for label in axes[0]):
        doubt = _unmatched(reading, axes[0], data.shape == shape)
    return Match(data, data.shape == shape, doubt=doubt)


def _labelled_entries(reading: Reading, labels: Sequence[Any]) -> np.ndarray | None:
    for parts in _namings(reading):
        found = find(labels, list(parts))
        if None not in found:
            return squeezed(stacked([parts[str(key)].numbers for key in found]).T)
    return None


def _labelled_grid(reading: Reading, *axes: Sequence[Any] | None) -> np.ndarray:
    numbers = reading.numbers
    printed = [reading.rows or list(reading.parts), reading.columns]
    if numbers.ndim != 2:
        return numbers
    if reading.parts and not reading.columns and len(reading.parts) == numbers.shape[1]:
        first = next(iter(reading.parts.values())).numbers
        if np.array_equal(first, numbers[:, 0], equal_nan=True):  # they are records
            printed = [reading.rows, list(reading.parts)]
    if _name_an_axis(printed[::-1], axes) and not _name_an_axis(printed, axes):
        numbers = numbers.T
        printed.reverse()
    for place, (axis, names) in enumerate(zip(axes, printed)):
        if axis and len(names) == numbers.shape[place] and None not in (found := find(axis, names)):
            places = {name: index for index, name in enumerate(names)}
            numbers = numbers.take([places[str(key)] for key in found], place)
    return numbers


def _name_an_axis(printed: Sequence[Sequence[str]], axes: Sequence[Sequence[Any] | None]) -> bool:
    return any(axis and None not in find(axis, names) for axis, names in zip(axes, printed))


def _with_keys(
    part: Reading, parts: Mapping[str, Reading], used: list[str | None], labels: Labels
) -> Reading:
    """A column with its rows labelled by a spare column, if that holds the observed index."""
    if part.rows or not labels.axes or not labels.axes[0]:
        return part
    wanted = set(map(_key, labels.axes[0]))
    for name, spare in parts.items():
        if name not in used and spare.numbers.shape == (len(wanted),) == part.numbers.shape:
            rows = list(map(_key, spare.numbers.tolist()))
            if set(rows) == wanted:
                return Reading(part.numbers, part.line, rows=rows)
    return part


def _namings(reading: Reading) -> Iterator[Mapping[str, Reading]]:
    """Each way in which its numbers have names."""
    numbers = reading.numbers
    line = reading.line
    rows = reading.rows
    if not rows and reading.index is not None:
        rows = list(map(_key, reading.index.tolist()))
    if reading.parts:
        yield {
            name: part if part.rows else Reading(part.numbers, line, part.parts, part.columns, rows)
            for name, part in reading.parts.items()
        }
        yield _arrays_of_entries(reading.parts)
    if reading.columns:
        _require_distinct(reading)
        yield reading.by_column(rows)
    if rows and numbers.ndim and len(set(rows)) == len(rows) == len(numbers):
        yield {name: Reading(r, line, rows=reading.columns) for name, r in zip(rows, numbers)}
    nests = [part for part in reading.parts.values() if part.parts or part.columns]
    if len(nests) == 1:
        for parts in _namings(nests[0]):
            yield {**reading.parts, **parts}
    elif nests:
        yield _leaves(reading.parts)


def _require_distinct(reading: Reading) -> None:
    names = [name for name in reading.columns if name]
    if len(set(names)) < len(names):
        raise unclear(reading.line, "which gives two columns one name")


def _leaves(parts: Mapping[str, Reading]) -> dict[str, Reading]:
    """Nested values under their dotted paths, and under their own names where those are unique."""
    found = dict(parts)
    short: dict[str, list[Reading]] = {}
    for outer, part in parts.items():
        for name, leaf in _leaves(part.parts).items():
            found[f"{outer}.{name}"] = leaf
            short.setdefault(name, []).append(leaf)
    return {name: leaves[0] for name, leaves in short.items() if len(leaves) == 1} | found


def _arrays_of_entries(parts: Mapping[str, Reading]) -> dict[str, Reading]:
    """With `x[0]`, `x[1]` and so on gathered as `x`."""
    entries: dict[str, dict[int, np.ndarray]] = {}
    for name, part in parts.items():
        if name.endswith(("]", ")")) and (entry := ENTRY.fullmatch(name)):
            entries.setdefault(entry[1], {})[int(entry[2])] = part.numbers
    arrays = {
        name: Reading(squeezed(stacked([found[place] for place in sorted(found)])))
        for name, found in entries.items()
    }
    return {**arrays, **parts}


def find(wanted: Sequence[Any], printed: Sequence[str]) -> list[str | None]:
    """The printed name for each wanted one: the same, or the only one that differs in style."""
    exact = set(printed)
    if all(str(name) in exact for name in wanted):
        return [str(name) for name in wanted]
    taken = exact.intersection(map(str, wanted))
    similar: dict[str, list[str]] = {}
    for name in exact - taken:
        similar.setdefault(_key(name), []).append(name)
    found: list[str | None] = []
    for name in wanted:
        if str(name) in exact:
            found.append(str(name))
        else:
            candidates = similar.pop(_key(name), [])
            found.append(candidates[0] if len(candidates) == 1 else None)
    return found


def _key(name: Any) -> str:
    """A label without its case, its unit and its punctuation. A number keeps only its value."""
    text = str(name).strip().removesuffix(" 00:00:00")
    try:
        return repr(float(text))
    except ValueError:
        return re.sub(r"""[\s_."'-]""", "", UNIT.sub("", text[:200])).casefold()


def _unmatched(reading: Reading, wanted: Sequence[str], is_used: bool) -> Doubt | None:
    """Names that differ are matched by position, unless one of them speaks against that."""
    options = [list(names) for names in (reading.parts, reading.columns, reading.rows) if names]
    options = [names for names in options if not all(map(PLACE.fullmatch, names))]
    if not is_used:
        for names in options:
            absent = [name for name, key in zip(wanted, find(wanted, names)) if key is None]
            if 0 < len(absent) < len(wanted):
                raise unclear(reading.line, f"but nothing under the observed {_some(absent)}")
    if not is_used or len(wanted) == 1:
        return None
    context = " ".join(options[0]) if options else f"{reading.title} {reading.line[:200]}"
    if reading.doubt is not None and reading.doubt.is_prose:
        context = f"{reading.title} {reading.line[:200]} {context}"
    words = re.findall(r"\w+", context)
    mentioned = [word for word in find(wanted, words) if word is not None]
    as_printed = sorted(mentioned, key=words.index)
    is_crossed = mentioned != as_printed
    for names in options:
        places = [(i, names.index(key)) for i, key in enumerate(find(wanted, names)) if key]
        if len(names) == len(wanted):
            is_crossed = is_crossed or any(own != other for own, other in places)
    printed = _some(as_printed if len(as_printed) == len(wanted) or not options else options[0])
    cause = f"with the names {printed}, where the observed data have {_some(wanted)}"
    if is_crossed:
        raise unclear(reading.line if options else reading.title or reading.line, cause)
    if not any(len(names) == len(wanted) for names in options) or len(mentioned) == len(wanted):
        return None
    return Doubt(reading.line, f"{cause}. They were matched by position")


def _some(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:MOST_SHOWN])
    return f"{shown}, ..." if len(names) > MOST_SHOWN else shown


def _shaped(numbers: np.ndarray, shape: Shape, line: str) -> np.ndarray:
    """In `shape` if there are as many, and otherwise as printed."""
    if numbers.size != math.prod(shape):
        if len(shape) == 2 and numbers.shape[-1:] == shape[-1:] and numbers.ndim <= 2:
            return numbers.reshape(-1, shape[1])
        return squeezed(numbers)
    # Axes may be run together, as the rows of a stack of matrices are, but not cut elsewhere.
    printed = set(np.cumprod([1, *numbers.shape]).tolist())
    observed = set(np.cumprod([1, *shape]).tolist())
    if not (printed <= observed or observed <= printed):
        raise _other_shape(line, numbers.shape, shape)
    return numbers.reshape(shape)


def squeezed(numbers: np.ndarray) -> np.ndarray:
    """One row or one column is a vector."""
    if numbers.ndim == 0 or (numbers.ndim == 2 and 1 in numbers.shape):
        return numbers.ravel()
    return numbers


def _other_shape(line: str, printed: Shape, observed: Shape) -> ValueError:
    cause = f"the start of a table of shape {printed}, but the observed data have shape {observed}"
    return unclear(line, cause)

"""Laying a reading out as the observed data: by name where both have names, and else by shape."""

import functools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from glabcjax.simulators.labels import NONE, Labels, places_of, some
from glabcjax.simulators.programs import cells
from glabcjax.simulators.programs.cells import is_text, unclear
from glabcjax.simulators.programs.tables import PrintedTable, Reading

Shape = tuple[int, ...]
Columns = dict[str, np.ndarray]
SUFFIX = re.compile(r"\s*+[(\[][^\d()\[\]][^()\[\]]*+[)\]]$|[T ]00:00:00(?:[+-]\d\d:\d\d)?$")
ENTRY = re.compile(r"(.+?)[\[(](\d{1,9})[\])]")  # x[0] or x(1)
PLACE = re.compile(r"(?:(?:V|X|Var|Column)?\d++)?")  # a name that only counts
COMMA = re.compile(r"(?:^|[=:]) *+[+-]?\d++(?:,\d++|(?:,\d{3})++\.?\d*+) *+$")  # or one number


class Matcher(NamedTuple):
    reading: Reading
    is_checked: bool  # whether the number of rows must be the observed one

    def data(self, labels: Labels, shapes: Any) -> Any:
        """`shapes` is the observed data's one shape, or a pair with its name for each array."""
        if not shapes or not isinstance(shapes[0], tuple):
            return self._array(self._content(labels, shapes or ()), {}, labels, shapes or ())
        shapes = dict(shapes)
        wanted = labels.order or list(shapes)
        content = self._content(labels, shapes[wanted[0]])
        parts, keys = _by_name(content, wanted) or self._unnamed(content, wanted, shapes, labels)
        return {
            name: self._array(part, keys, dict(labels.parts).get(name, NONE), shapes[name])
            for name, part in zip(wanted, parts)
        }

    def _content(self, labels: Labels, shape: Shape) -> Any:
        """Under the header that has the observed names, and without rows that are no data."""
        content, line, _, headers, empty, _ = self.reading
        if not isinstance(content, PrintedTable):
            return content
        for names in headers:
            if len(set(names)) == len(names) and has_any(labels, names):
                content = PrintedTable(zip(names, content.values()))
                break
        surplus = len(numbers_of(content)) - (*shape, 1)[0]
        first = re.split("[,;\t]", line.replace('"', ""))
        is_wanted = labels.order and set(labels.order) <= set(first) - {"0"}
        if is_wanted and len(first) == len(content) and not headers:  # its names are years, say
            return PrintedTable(zip(first, (part[1:] for part in content.values())))
        if surplus == 1 and first == list(map(str, range(len(content)))):
            if self.is_checked:
                empty = [0]
            elif len(content) > 1:
                raise unclear(line, "which may be data, or pandas's header for unnamed columns")
        if surplus and empty:
            return PrintedTable({name: np.delete(part, empty, 0) for name, part in content.items()})
        return content

    def _unnamed(
        self, content: Any, wanted: list[str], shapes: dict[str, Shape], labels: Labels
    ) -> tuple[Sequence[Any], Columns]:
        """The parts of content that has no columns or entries of the wanted names."""
        for column in _texts(content).values():
            rows = {label: np.asarray(row) for label, row in zip(column, numbers_of(content))}
            if len(rows) == len(column) and (found := _by_name(rows, wanted)):
                return found[0], {}
            if len(rows) == len(wanted) > 1 and _kind(column[0]) == "word" and not labels.is_table:
                raise self._other_names(list(rows), wanted)
        if len(wanted) == 1 and type(content) is not dict and not labels.is_table:
            return [content], {}
        self._require_no_names(content, wanted)
        table = (*shapes[wanted[0]], len(wanted))
        are_columns = len(table) == 2 and len(set(shapes.values())) == 1
        numbers, keys = self._without_index(content, labels, table if are_columns else ())
        if labels.is_table or (are_columns and numbers.shape[1:] == table[1:]):
            return list(self._shaped(numbers, table).T), keys
        sizes = [math.prod(shapes[name]) for name in wanted]
        if numbers.size != sum(sizes):
            raise self._misfit(numbers, shapes)
        return np.split(numbers.ravel(), np.cumsum(sizes)[:-1]), {}

    def _array(self, content: Any, keys: Columns, labels: Labels, shape: Shape) -> np.ndarray:
        """`keys` are columns beside the content, which may label its rows."""
        if is_text(content):
            raise unclear(self.reading.line, f"and has {content.flat[0]!r} in place of a number")
        for axis, wanted in enumerate(labels.axes):
            if wanted and (found := _by_name(content, wanted)):
                others = Labels(labels.axes[:axis] + labels.axes[axis + 1 :])
                rest = shape[:axis] + shape[axis + 1 :]
                return np.stack([self._array(p, found[1], others, rest) for p in found[0]], axis)
        numbers, own = self._without_index(content, labels, shape)
        keys = {name: p for name, p in (keys | own).items() if p.shape == numbers.shape[:1]}
        has_total = any(key(column[-1]) in ("total", "sum") for column in keys.values())
        if has_total and numbers.shape[:1] != shape[:1]:
            raise unclear(self.reading.line, "in a table whose last row is a total")
        if labels.rows and keys:
            numbers = numbers[self._order(keys, labels)]
        names = tuple(name for name in _names(content) if name not in keys)
        if labels.axes and labels.axes[-1] and _kind(labels.axes[-1][0]) == "word":
            self._require_no_names(content if len(names) > 1 else None, labels.axes[-1])
        are_all_data = numbers.size in (len(names), math.prod(shape) * (numbers.ndim > 1))
        if len(names) > 1 and len(shape) < 2 and not (self.is_checked or are_all_data):
            raise unclear(self.reading.line, f"but which of {some(names)} is the data?")
        return self._shaped(numbers, shape)

    def _without_index(
        self, content: Any, labels: Labels, shape: Shape
    ) -> tuple[np.ndarray, Columns]:
        """The numbers, and the columns that label them: text, and one too many that is an index."""
        numbers = numbers_of(content)
        keys = _texts(content)
        width = math.prod(shape[1:])
        if not (isinstance(content, PrintedTable) and shape and numbers.shape[1:] == (width + 1,)):
            return numbers, keys
        name, first = next((n, part) for n, part in content.items() if not is_text(part))
        if _names(content):
            may_be_index = numbers.size != math.prod(shape)
        else:
            may_be_index = len(first) == shape[0] > 1 and not COMMA.search(self.reading.line)
        is_index = _counts(first) or set(first) == set(labels.rows or ())
        if (may_be_index and is_index) or key(name) in map(key, labels.levels):
            return numbers_of(PrintedTable({**content, name: np.empty(0)})), keys | {name: first}
        return numbers, keys

    def _order(self, keys: Columns, labels: Labels) -> list[int] | slice:
        """The printed row for each observed one, if both have labels."""
        wanted = labels.rows or ()
        named = [keys[name] for level in labels.levels for name in keys if key(name) == key(level)]
        options: list[Sequence[Any]] = [*(named or keys.values())]
        if isinstance(wanted[0], tuple):
            options = [list(zip(*(named or _texts(keys).values())))]
        alike = [
            option for option in options if len(option) and _kind(option[0]) == _kind(wanted[0])
        ]
        for column in alike:
            for spelt in _spellings(column):
                if (
                    order := places_of(tuple(map(key, spelt)), tuple(map(key, wanted)))
                ) is not None:
                    return order
        if alike and (named or _kind(wanted[0]) != "number"):
            is_set = _kind(wanted[0]) == "word" and len(set(alike[0])) == len(alike[0])
            if len(alike[0]) == len(wanted) and (self.is_checked or is_set):
                raise self._other_names(list(map(str, alike[0])), wanted)
        return slice(None)

    def _require_no_names(self, content: Any, wanted: Sequence[str]) -> None:
        """Numbers go by position only if nothing that was printed speaks of another order."""
        names = _names(content)
        if len(names) > 1 or (names and type(content) is dict):
            raise self._other_names(names, wanted)
        words = dict.fromkeys(map(key, re.findall(r"\w++", self.reading.title)))
        mentioned = [name for name in map(key, wanted) if name in words]
        if mentioned != (as_printed := [word for word in words if word in mentioned]):
            raise self._other_names(as_printed, wanted)

    def _shaped(self, numbers: np.ndarray, shape: Shape) -> np.ndarray:
        """In `shape`, or under a summary with any number of rows."""
        if numbers.size == math.prod(shape):
            # Axes may be run together, as the rows of a stack of matrices are, but not cut anew.
            printed, observed = (set(np.cumprod([1, *axes])) for axes in (numbers.shape, shape))
            if printed <= observed or observed <= printed:
                return numbers.reshape(shape)
        elif shape and not self.is_checked:
            rows = np.atleast_2d(numbers)
            is_table = len(rows) > 1 and (len(rows) == shape[0] or _counts(rows[:, 0]))
            is_one_number = COMMA.search(self.reading.line) and (len(rows) > 1 or shape == (1,))
            is_vector = numbers.ndim < 2 or not (is_table or is_one_number)
            if shape[1:] in (numbers.shape, numbers.shape[1:]) or (
                is_vector and shape[1:] in ((), (1,))
            ):
                return numbers.reshape(-1, *shape[1:])
        raise self._misfit(numbers, shape)

    def _misfit(self, numbers: np.ndarray, observed: Any) -> ValueError:
        cause = f"the start of data of shape {numbers.shape}, and the observed shape is {observed}"
        if COMMA.search(self.reading.line):
            cause += ". That comma parts numbers: it is no decimal mark, and groups no thousands"
        elif self.is_checked:
            cause += ". If the length varies, pass a summary= that gives a fixed number of values"
        return unclear(self.reading.line, cause)

    def _other_names(self, printed: Sequence[Any], wanted: Sequence[Any]) -> ValueError:
        return unclear(
            self.reading.line,
            f"with the names {some(tuple(printed))}, where the observed data have "
            f"{some(tuple(wanted))}. Give both the same names. To match by position, print no "
            "names, or give the observed data as a plain array",
        )


def has_any(labels: Labels, words: Sequence[str]) -> bool:
    """Whether one of the words is a name or a label in the observed data."""
    own = [*labels.order, *(label for axis in labels.axes for label in axis or ())]
    is_own = not set(map(key, words)).isdisjoint(map(key, own))
    return is_own or any(has_any(part, words) for _, part in labels.parts[:1])


@functools.lru_cache(2**16)
def key(label: Any) -> Any:
    """Without its case, its unit and its punctuation. A number keeps only its value."""
    if isinstance(label, tuple):
        return tuple(map(key, label))
    text = SUFFIX.sub("", str(label).strip())
    if cells.DECIMAL.fullmatch(text):
        return cells.number(text)
    return re.sub(r"""[\s_."']|(?<!\d)-""", "", text).casefold()


def numbers_of(content: Any) -> np.ndarray:
    """All its numbers, in the order printed. They are flat unless they have one shape."""
    if not isinstance(content, dict):
        return np.empty(0) if is_text(content) else content
    parts = [part for part in map(numbers_of, content.values()) if part.size]
    if len({part.shape for part in parts}) != 1:
        return np.concatenate([np.empty(0), *map(np.ravel, parts)])
    return np.stack(parts, int(isinstance(content, PrintedTable))) if parts[1:] else parts[0]


def as_printed(reading: Reading) -> Any:
    """With no data to be laid out as: a dict if its numbers have names, and else an array."""
    if _names(reading.content):
        named = {name: numbers_of(part) for name, part in reading.content.items()}
        return {name: part for name, part in named.items() if part.size}
    numbers = numbers_of(reading.content)
    return numbers.squeeze() if numbers.ndim == 2 else numbers


def _names(content: Any) -> tuple[str, ...]:
    """Of its numeric parts, but for those that only count."""
    parts = content if isinstance(content, dict) else {}
    return tuple(name for name in parts if not (is_text(parts[name]) or PLACE.fullmatch(name)))


def _texts(content: Any) -> Columns:
    parts = content if isinstance(content, dict) else {}
    return {name: part for name, part in parts.items() if is_text(part) and part.ndim == 1}


def _kind(label: Any) -> str:
    if isinstance(key(label), float):
        return "number"
    return "date" if cells.DATE.match(str(label)) else "word"


def _counts(values: np.ndarray) -> bool:
    return values.ndim == 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _spellings(column: Sequence[Any]) -> Iterator[Sequence[Any]]:
    """Labels as printed, and then dates with the month first and with the day first."""
    yield column
    if _kind(column[0]) == "date":
        import pandas as pd  # slow to import, and few outputs need it

        for dayfirst in (False, True):
            yield pd.to_datetime(column, errors="coerce", dayfirst=dayfirst, format="mixed")


def _by_name(content: Any, wanted: Sequence[Any]) -> tuple[list[Any], Columns] | None:
    """The part for each wanted name, and the columns that are left."""
    parts = _flat(content) if isinstance(content, dict) else {}
    styles: dict[str, list[str]] = {}
    for name in parts.keys() - set(wanted):
        styles.setdefault(key(name), []).append(name)
    found: list[str] = []
    for name in wanted:
        candidates = [name] if name in parts else styles.pop(key(name), [])
        if len(candidates) != 1:
            return None
        found += candidates
    spare = {n: p for n, p in parts.items() if n not in found and getattr(p, "ndim", 0) == 1}
    return [parts[name] for name in found], spare


def _flat(content: dict[str, Any]) -> dict[str, Any]:
    """With nested parts under their dotted paths and own names, and `x[0]`, `x[1]` gathered."""
    inner: dict[str, list[Any]] = {}
    entries: dict[str, dict[int, Any]] = {}
    for outer, part in content.items():
        for name, leaf in _flat(part).items() if isinstance(part, dict) else ():
            inner.setdefault(name, []).append(leaf)
            inner[f"{outer}.{name}"] = [leaf]
        if entry := ENTRY.fullmatch(outer):
            entries.setdefault(entry[1], {})[int(entry[2])] = part
    for name, found in entries.items():
        inner[name] = [type(content)({f"V{place}": found[place] for place in sorted(found)})]
    return {name: leaves[0] for name, leaves in inner.items() if len(leaves) == 1} | content

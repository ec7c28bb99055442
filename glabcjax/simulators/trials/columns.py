"""Tables of named values as rows of numbers, and back."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from glabcjax.basics.arrays import Either, is_traced, namespace
from glabcjax.simulators import data, labels
from glabcjax.simulators.labels import Labels

Level = str | int | float
Table = Any  # an array, a dict of arrays or a DataFrame
TYPES = {"f": float, "i": int, "b": bool}


class Field(NamedTuple):
    name: str | None  # None for a lone array
    shape: tuple[int, ...] = ()  # in one row
    kind: str = "f"  # a key of `TYPES`
    levels: tuple[Level, ...] = ()  # of text or categories, each coded by its place
    title: str | None = None  # that a lone array had as a Series

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numbered(self) -> bool:
        """Whether its levels are numbers, and others than their codes."""
        is_text = any(isinstance(level, str) for level in self.levels)
        return not is_text and self.levels != tuple(range(len(self.levels)))

    def numbers(self, what: str, values: Table) -> Any:
        """Plain numbers are taken for codes, as a simulator gives them."""
        if is_traced(values):
            return namespace(None).asarray(values)
        if self.levels and _has_levels(values):
            return self._codes(what, np.asarray(values, object))
        return data.to_numpy(what, values)

    def read(self, what: str, values: Table, or_codes: bool = False) -> Any:
        """As a user gives them: a number is the level of that value, or the code of a text.

        With `or_codes`, numbers that can only be codes are those. Under a trace, nothing can be
        refused, and what is no level becomes -1.
        """
        array = self.numbers(what, values)
        if not self.levels or (not is_traced(values) and _has_levels(values)):
            return array
        places = tuple(range(len(self.levels)))
        numerals = [own for own in self.levels if isinstance(own, str) and own.isdecimal()]
        if numerals != list(map(str, places[: len(numerals)])) and not (
            or_codes or is_traced(array)
        ):
            raise ValueError(
                f"{what} holds numbers, and its levels are the texts {list(self.levels)}. Pass "
                "text, since numbers would be taken for their codes."
            )
        codes = _places(array, self.levels if self.is_numbered else places)
        if is_traced(codes):
            return codes
        if or_codes and self.is_numbered and not np.any(_places(array, places) < 0):
            if not np.any(codes < 0) and not np.array_equal(codes, array, equal_nan=True):
                raise ValueError(
                    f"{what} could hold the categories {list(self.levels)} or their codes. Pass a "
                    "pandas Categorical."
                )
            return array
        if np.any(codes < 0):
            raise ValueError(
                f"{what} holds {array[codes < 0][0]}, and its levels are {list(self.levels)}."
            )
        return codes

    def _codes(self, what: str, entries: np.ndarray) -> np.ndarray:
        known = {level: float(code) for code, level in enumerate(self.levels)}
        levels = [None if _is_gap(entry) else _plain(entry) for entry in entries.flat]
        if unknown := [level for level in levels if level is not None and level not in known]:
            raise ValueError(
                f"{what} holds {unknown[0]!r}, and its levels are {list(known)}. To allow more, "
                "build the model on a pandas Categorical that lists them all."
            )
        codes = [np.nan if level is None else known[level] for level in levels]
        return np.reshape(codes, entries.shape)


class Columns(NamedTuple):
    fields: tuple[Field, ...] = ()

    @classmethod
    def of(cls, what: str, table: Table) -> "Columns":
        """From a table with a row along its first axis."""
        fields = []
        for name, values in named(table).items():
            where = _where(what, name)
            if getattr(values, "dtype", np.dtype(float)).kind in "mM":
                raise TypeError(f"{where} holds dates or durations. Turn them into numbers.")
            levels = _levels(values)
            array = np.asarray(values, object) if levels else data.to_numpy(where, values)
            if not array.ndim:
                raise ValueError(f"{where} is one value, and needs one for each trial.")
            kind = "i" if levels else array.dtype.kind
            title = _title(values) if name is None else None
            fields.append(Field(name, array.shape[1:], kind, levels, title))
        return cls(tuple(fields))

    @classmethod
    def like(cls, example: Mapping[str, Any]) -> "Columns":
        """From the arrays of one row, or their shapes and types."""
        kinds = {"u": "i", "i": "i", "b": "b"}
        return cls(
            tuple(
                Field(name, tuple(like.shape), kinds.get(np.dtype(like.dtype).kind, "f"))
                for name, like in example.items()
            )
        )

    @classmethod
    def from_record(cls, record: list[dict[str, Any]]) -> "Columns":
        return cls(
            tuple(
                Field(f["name"], f["shape"], f["kind"], f["levels"], f.get("title")) for f in record
            )
        )

    def to_record(self) -> list[dict[str, Any]]:
        return [
            {"name": name, "shape": shape, "kind": kind, "levels": levels, "title": title}
            for name, shape, kind, levels, title in self.fields
        ]

    @property
    def size(self) -> int:
        return sum(field.size for field in self.fields)

    @property
    def names(self) -> list[Any]:
        return [field.name for field in self.fields]

    @property
    def titles(self) -> list[str | None]:
        """Under which each is looked for in a table."""
        return [field.name or field.title for field in self.fields]

    @property
    def is_named(self) -> bool:
        return None not in self.names

    @property
    def each(self) -> list[Field]:
        """The field of each number in a row."""
        return [field for field in self.fields for _ in range(field.size)]

    def labels(self, unnamed: str) -> list[str]:
        return [
            f"{field.name or unnamed}{list(index) if index else ''}"
            for field in self.fields
            for index in np.ndindex(field.shape)
        ]

    def labelled(self, index: Labels) -> Labels:
        """The labels of what `decode` gives for rows that have this index."""
        return Labels(parts=tuple((name, index) for name in self.names)) if self.is_named else index

    def only(self, names: Collection[str | None]) -> "Columns":
        return Columns(tuple(field for field in self.fields if field.name in names))

    def with_levels_of(self, fitted: "Columns") -> "Columns":
        """Each column that `fitted` has too gets the same codes, unless it only adds to them."""
        known = dict(zip(fitted.titles, fitted.fields))
        if len(self.fields) == len(fitted.fields) == 1 and not (self.is_named and fitted.is_named):
            known = {self.titles[0]: fitted.fields[0]}
        fields = []
        for title, field in zip(self.titles, self.fields):
            old = known.get(title, field)
            adds_to_them = old.levels and field.levels[: len(old.levels)] == old.levels
            if (old.levels or field.levels) and not adds_to_them:
                field = field._replace(kind=old.kind, levels=old.levels)
            fields.append(field)
        return Columns(tuple(fields))

    def read(
        self, what: str, table: Table, broadcasts: bool = False, or_codes: bool = False
    ) -> tuple[Any, Labels]:
        """What `encode` gives, for a user's table, and the labels of its rows.

        Columns that each have an index are matched by it.
        """
        index = labels.of_rows(table)
        coded = {}
        first = what
        for field, values in zip(self.fields, self._pick(what, table) if self.fields else ()):
            where = _where(what, field.name)
            array = field.read(where, values, or_codes)
            own = labels.of_rows(values) if isinstance(table, Mapping) else labels.NONE
            if own.axes and not index.axes:
                index = own
                first = where
            elif own.axes and own != index:
                array = array[labels.paired(where, own, first, index, len(array))]
            coded[field.name] = array
        return self.encode(what, coded if self.is_named else coded[None], broadcasts), index

    def encode(self, what: str, table: Table, broadcasts: bool = False) -> Any:
        """Shaped (..., number). Other columns are left out, and a gap is NaN."""
        if not self.fields:
            return np.zeros(0)
        parts = []
        for field, values in zip(self.fields, self._pick(what, table)):
            where = _where(what, field.name)
            array = field.numbers(where, values)
            lead = array.shape[: max(array.ndim - len(field.shape), 0)]
            if lead + field.shape != array.shape:
                raise ValueError(
                    f"{where} has shape {array.shape}, and one row of it has {field.shape}."
                )
            parts.append(array.reshape(*lead, field.size))
        leads = {field.name: part.shape[:-1] for field, part in zip(self.fields, parts)}
        if not broadcasts and len(set(leads.values())) > 1:
            raise ValueError(f"The columns of {what} differ in length: {leads}.")
        lead = np.broadcast_shapes(*leads.values())
        xp = namespace(None) if is_traced(parts) else np
        parts = [xp.broadcast_to(part.astype(float), (*lead, part.shape[-1])) for part in parts]
        return xp.concatenate(parts, axis=-1)

    def as_given(self, rows: Any) -> Any:
        """The reverse of `read`: levels that are numbers stand in place of their codes."""
        if not any(field.is_numbered for field in self.fields):
            return rows
        xp = namespace(rows)
        columns = [rows[..., place] for place in range(self.size)]
        for place, field in enumerate(self.each):
            if field.is_numbered:
                codes = columns[place]
                levels = xp.asarray(field.levels, rows.dtype)[xp.nan_to_num(codes).astype(int)]
                columns[place] = xp.where(xp.isnan(codes), np.nan, levels)
        return xp.stack(columns, axis=-1)

    def decode(self, rows: Either, typed: bool = True) -> Table:
        """Levels stay as their codes. Unless `typed`, all values stay floats, which hold gaps."""
        table = {}
        start = 0
        for field in self.fields:
            values = rows[..., start : start + field.size].reshape(rows.shape[:-1] + field.shape)
            table[field.name] = values.astype(TYPES[field.kind]) if typed else values
            start += field.size
        return table if self.is_named else table[None]

    def spelled(self, rows: np.ndarray) -> Table:
        """With levels in place of their codes, wherever there is no gap."""
        table = named(self.decode(rows, typed=False))
        for name, _, _, levels, _ in self.fields:
            if levels and isinstance(levels[0], str) and np.isfinite(table[name]).all():
                table[name] = np.array(levels)[table[name].astype(int)]
        return table if self.is_named else table[None]

    def _pick(self, what: str, table: Table) -> list[Table]:
        given = named(table)
        found = columns_of(table)
        if all(title is not None and title in found for title in self.titles):
            return [found[title] for title in self.titles]
        if not self.is_named:
            parts = list(given.values())
            is_whole = None in given or (len(parts) == 1 and not self.fields[0].shape)
            return [parts[0] if is_whole else np.column_stack(parts)]
        if None in given:  # a plain array, in the columns' order
            if len(self.fields) == 1:
                return [table]
            array = table if is_traced(table) else np.asarray(table)
            if array.shape[-1:] == (len(self.fields),):
                return [array[..., index] for index in range(len(self.fields))]
            raise ValueError(f"{what} has shape {array.shape}, and needs the columns {self.names}.")
        missing = [name for name in self.names if name not in found]
        raise ValueError(f"{what} lacks {missing}; it has {list(found)}.")


class Layout(NamedTuple):
    """What one trial is given, and what it gives."""

    params: Columns
    covariates: Columns
    outputs: Columns

    @property
    def inputs(self) -> Columns:
        """The parameters, and then the covariates."""
        covariates = (own._replace(name=own.name or "covariates") for own in self.covariates.fields)
        return Columns((*self.params.fields, *covariates))


def named(table: Table) -> dict[Any, Table]:
    if hasattr(type(table), "columns"):
        return {str(name): table[name] for name in table.columns}
    return dict(table) if isinstance(table, Mapping) else {None: table}


def columns_of(table: Table) -> dict[Any, Table]:
    """With the named levels of a pandas index, and with a Series under its own name."""
    if not hasattr(table, "iloc"):
        coords = getattr(table, "coords", {})  # xarray's
        return {str(name): own for name, own in coords.items() if own.ndim} | named(table)
    index = table.index
    levels = {
        str(name): index.get_level_values(place).to_series(index=index)
        for place, name in enumerate(index.names)
        if name is not None
    }
    return levels | (named(table) if labels.is_frame(table) else {_title(table): table})


def _title(values: Table) -> str | None:
    return str(values.name) if labels.is_series(values) and values.name is not None else None


def _places(array: Any, levels: tuple[Level, ...]) -> Any:
    """Of each number among the levels, or else -1. A gap stays one."""
    xp = namespace(array)
    is_level = array[..., None] == xp.asarray(
        levels, array.dtype if array.dtype.kind == "f" else None
    )
    places = xp.where(is_level.any(axis=-1), is_level.argmax(axis=-1), -1.0)
    return xp.where(xp.isnan(array), np.nan, places)


def _where(what: str, name: str | None) -> str:
    return what if name is None else f"{what}[{name!r}]"


def _has_levels(values: Table) -> bool:
    if hasattr(getattr(values, "dtype", None), "categories"):
        return True
    array = np.asarray(values)
    return array.dtype.kind in "OUT" and any(isinstance(entry, str) for entry in array.flat)


def _levels(values: Table) -> tuple[Level, ...]:
    """A categorical column's own order, or else the alphabet's."""
    if is_traced(values) or not _has_levels(values):
        return ()
    if hasattr(getattr(values, "dtype", None), "categories"):
        return tuple(map(_plain, values.dtype.categories))
    entries = {_plain(entry) for entry in np.asarray(values, object).flat if not _is_gap(entry)}
    return tuple(sorted(entries, key=str))


def _plain(entry: object) -> Level:
    entry = entry.item() if isinstance(entry, np.generic) else entry
    return entry if isinstance(entry, int | float) else str(entry)


def _is_gap(entry: object) -> bool:
    return entry is None or type(entry).__name__ == "NAType" or entry != entry

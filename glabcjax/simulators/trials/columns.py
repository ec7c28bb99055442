"""Tables of named values as rows of numbers, and back."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from glabcjax.basics.arrays import Either, is_traced, namespace
from glabcjax.simulators import data

Level = str | int | float
Table = Any  # an array, a dict of arrays or a DataFrame
TYPES = {"f": float, "i": int, "b": bool}


class Field(NamedTuple):
    name: str | None  # None for a lone array
    shape: tuple[int, ...] = ()  # in one row
    kind: str = "f"  # a key of `TYPES`
    levels: tuple[Level, ...] = ()  # of text or categories, each coded by its place

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def numbers(self, what: str, values: Table) -> Any:
        if is_traced(values):
            return namespace(None).asarray(values)
        if self.levels and _has_levels(values):
            return self._codes(what, np.asarray(values, object))
        return data.to_numpy(what, values)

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
            fields.append(Field(name, array.shape[1:], "i" if levels else array.dtype.kind, levels))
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
        return cls(tuple(Field(f["name"], f["shape"], f["kind"], f["levels"]) for f in record))

    def to_record(self) -> list[dict[str, Any]]:
        return [
            {"name": name, "shape": shape, "kind": kind, "levels": levels}
            for name, shape, kind, levels in self.fields
        ]

    @property
    def size(self) -> int:
        return sum(field.size for field in self.fields)

    @property
    def names(self) -> list[Any]:
        return [field.name for field in self.fields]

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

    def only(self, names: Collection[str | None]) -> "Columns":
        return Columns(tuple(field for field in self.fields if field.name in names))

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

    def require_plain_codes(self, what: str, table: Table) -> None:
        """Refuse numbers that could be either a column's levels or their codes."""
        for field, values in zip(self.fields, self._pick(what, table) if self.fields else ()):
            numbers = [level for level in field.levels if not isinstance(level, str)]
            is_ambiguous = numbers != list(range(len(numbers)))
            if is_ambiguous and not is_traced(values) and not _has_levels(values):
                raise ValueError(
                    f"{_where(what, field.name)} was learnt as the categories {numbers}. Pass a "
                    "pandas Categorical, since plain numbers would be taken for their codes."
                )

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
        for name, _, _, levels in self.fields:
            if levels and isinstance(levels[0], str) and np.isfinite(table[name]).all():
                table[name] = np.array(levels)[table[name].astype(int)]
        return table if self.is_named else table[None]

    def _pick(self, what: str, table: Table) -> list[Table]:
        given = named(table)
        if not self.is_named:
            return [table if None in given else np.column_stack(list(given.values()))]
        if None in given:  # a plain array, in the columns' order
            array = table if is_traced(table) else np.asarray(table)
            if len(self.fields) == 1:
                return [array]
            if array.shape[-1:] == (len(self.fields),):
                return [array[..., index] for index in range(len(self.fields))]
            raise ValueError(f"{what} has shape {array.shape}, and needs the columns {self.names}.")
        if missing := [name for name in self.names if name not in given]:
            raise ValueError(f"{what} lacks {missing}; it has {list(given)}.")
        return [given[name] for name in self.names]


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

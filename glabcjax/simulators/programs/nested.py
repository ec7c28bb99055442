"""Output in brackets: JSON, and the lists, arrays and dicts that languages print."""

import itertools
import json
import re
from typing import Any

import numpy as np

from glabcjax.simulators.programs import cells
from glabcjax.simulators.programs.readings import Doubt, Reading, counts, stacked, unclear

DEEPEST = 32
TOKEN = re.compile(r""""(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'|[][{}():;]|[^][{}():;,\s]++""")
INNERMOST = re.compile(r"\[([^][]*+)\]")
OPENING = {"[": "]", "(": ")", "{": "}"}


class NotNested(Exception):
    """The text has brackets, but is no list or dict."""


def read(text: str) -> Reading | None:
    """The numbers of one value in brackets, or None if the text is something else."""
    text = text.strip()
    line = " ".join(text[:400].split())
    try:
        try:
            value = json.loads(text, object_pairs_hook=lambda pairs: _record(pairs, line))
        except ValueError:
            rows = _rows_of_numbers(text)
            if rows is not None:
                return Reading(rows, line)
            value = _literal(text, line)
        return _reading(value, line, 0)
    except NotNested:
        return None
    except RecursionError:
        raise unclear(line, f"which is nested more than {DEEPEST} deep") from None
    except OverflowError:
        raise unclear(line, "which has a number too large for double precision") from None


def _record(pairs: list[tuple[str, Any]], line: str) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        raise unclear(line, "which gives one name two values")
    return record


def _rows_of_numbers(text: str) -> np.ndarray | None:
    """A vector or a matrix as NumPy prints it. This is only a faster way than `_literal`."""
    rows = INNERMOST.findall(text)
    frame = "".join(INNERMOST.sub("", text).replace(",", " ").split())
    if not rows or frame not in ("", "[]") or (not frame and len(rows) > 1):
        return None
    split = [row.replace(",", " ").split() for row in rows]
    values = cells.numbers(list(itertools.chain.from_iterable(split)))
    if values is None or not frame or len(set(map(len, split))) > 1:
        return values
    return values.reshape(len(rows), -1)


def _literal(text: str, line: str) -> Any:
    """Lists and dicts, with commas or without. Their entries stay text."""
    stack: list[tuple[str, list[Any]]] = [("", [])]
    for token in TOKEN.findall(text):
        if token in OPENING:
            stack.append((OPENING[token], []))
        elif token in OPENING.values():
            closing, entries = stack.pop()
            if token != closing:
                raise NotNested
            stack[-1][1].append(_container(closing, entries, line))
        elif token[0] in "\"'":
            stack[-1][1].append(token[1:-1])
        elif token == "--":  # NumPy's masked entry
            stack[-1][1].append(None)
        else:
            stack[-1][1].append(token)
    if len(stack) > 1 or len(stack[0][1]) != 1:
        raise NotNested
    return stack[0][1][0]


def _container(closing: str, entries: list[Any], line: str) -> Any:
    if ":" in entries:
        names = entries[::3]
        is_record = len(entries) % 3 == 0 and entries[1::3] == [":"] * len(names)
        if closing != "}" or not is_record or not all(isinstance(name, str) for name in names):
            raise NotNested
        return _record(list(zip(names, entries[2::3])), line)
    if closing == ")" and len(entries) == 1 and ",)" not in line:
        raise NotNested  # perhaps an accountant's negative number
    if ";" in entries:
        rows = itertools.groupby(entries, lambda entry: entry == ";")
        return [list(row) for is_end, row in rows if not is_end]
    return entries


def _reading(value: Any, line: str, depth: int) -> Reading:
    if depth > DEEPEST:
        raise RecursionError
    if isinstance(value, dict):
        return _of_record(value, line, depth)
    if isinstance(value, list):
        return _of_list(value, line, depth)
    if isinstance(value, str):
        found = cells.number(value) if value.strip() else None
        if found is not None:
            return Reading(np.array(found), line)
        doubt = None
        if (fault := cells.fault(value)) and not cells.DATE.fullmatch(value):
            doubt = Doubt(line, fault)
        return Reading(np.empty(0), line, doubt=doubt)
    return Reading(np.array(value, float), line)


def _of_list(entries: list[Any], line: str, depth: int) -> Reading:
    kinds = set(map(type, entries))
    if kinds == {dict} and entries[0]:
        names = entries[0].keys()
        if all(entry.keys() == names for entry in entries):
            return _of_records(entries, line, depth)
    if kinds <= {int, float, bool, type(None)}:
        return Reading(np.array(entries, float), line)
    if kinds == {list} and len(set(map(len, entries))) == 1:
        flat = list(itertools.chain.from_iterable(entries))
        if set(map(type, flat)) <= {int, float, bool, type(None)}:
            return Reading(np.array(flat, float).reshape(len(entries), -1), line)
    if kinds == {str} and (values := cells.numbers(entries)) is not None:
        return Reading(values, line)
    readings = [_reading(entry, line, depth + 1) for entry in entries]
    numeric = [reading for reading in readings if reading.numbers.size]
    doubt = next((reading.doubt for reading in readings if reading.doubt), None)
    if not numeric:
        return Reading(np.empty(0), line, rows=list(map(str, entries)), doubt=doubt)
    for entry, reading in zip(entries, readings):
        if isinstance(entry, str) and not reading.numbers.size:
            if fault := cells.fault(entry):
                raise unclear(line, fault)
            doubt = Doubt(line, f"which has the text {entry[:40]!r} among its numbers", True)
    if dict in kinds:
        doubt = doubt or Doubt(line, "whose records do not all have the same names", True)
    return Reading(stacked([reading.numbers for reading in numeric]), line, doubt=doubt)


def _of_records(records: list[dict[str, Any]], line: str, depth: int) -> Reading:
    """A table, with its columns in the order of the first record."""
    columns = {name: [record[name] for record in records] for name in records[0]}
    table = _of_record(columns, line, depth + 1)
    if len({part.numbers.shape for part in table.parts.values()}) == 1:
        table.numbers = np.stack([part.numbers for part in table.parts.values()], axis=1)
    elif table.parts:
        rows = [part.numbers.reshape(len(records), -1) for part in _regular(table, len(records))]
        table.numbers = np.hstack(rows)
    return table


def _regular(table: Reading, height: int) -> list[Reading]:
    parts = list(table.parts.values())
    if any(part.numbers.shape[:1] != (height,) for part in parts):
        raise unclear(table.line, "whose records do not all have as many numbers")
    return parts


def _of_record(record: dict[str, Any], line: str, depth: int) -> Reading:
    if {"columns", "data"} <= record.keys() <= {"columns", "data", "index"}:  # pandas's "split"
        return _of_split_table(record, line, depth)
    readings = {name: _reading(value, line, depth + 1) for name, value in record.items()}
    parts = {name: part for name, part in readings.items() if part.numbers.size}
    doubt = next((part.doubt for part in readings.values() if part.doubt), None)
    labels = next((part.rows for part in readings.values() if not part.numbers.size), ())
    inner = [list(part.parts) for part in parts.values()]
    if inner and inner[0] and all(sorted(names) == sorted(inner[0]) for names in inner):
        return _of_crossed(parts, inner[0], line, doubt)
    numbers = stacked([part.numbers for part in parts.values()])
    return Reading(numbers, line, parts, rows=labels, doubt=doubt)


def _of_crossed(
    parts: dict[str, Reading], inner: list[str], line: str, doubt: Doubt | None
) -> Reading:
    """A dict of dicts with the same names, as pandas writes a table by columns or by rows."""
    outer = list(parts)
    numbers = stacked(
        [stacked([part.parts[name].numbers for name in inner]) for part in parts.values()]
    )
    if numbers.shape != (len(outer), len(inner)):
        return Reading(numbers, line, parts, doubt=doubt)
    if not _is_index(inner):
        return Reading(numbers, line, parts, columns=inner, rows=outer, doubt=doubt)
    if _is_index(outer) and min(numbers.shape) > 1:
        raise unclear(line, "which does not say whether rows or columns come first")
    return Reading(numbers.T, line, columns=outer, rows=inner, doubt=doubt)


def _is_index(names: list[str]) -> bool:
    values = cells.numbers(names)
    return values is not None and counts(values)


def _of_split_table(record: dict[str, Any], line: str, depth: int) -> Reading:
    names = record["columns"]
    rows = record["data"]
    if not (isinstance(names, list) and isinstance(rows, list)) or not all(
        isinstance(row, list) and len(row) == len(names) for row in rows
    ):
        raise unclear(line, "whose data do not have an entry for each of its columns")
    records = [_record(list(zip(map(str, names), row)), line) for row in rows]
    table = _of_list(records, line, depth + 1)
    if isinstance(record.get("index"), list):
        table.rows = table.rows or list(map(str, record["index"]))
    return table

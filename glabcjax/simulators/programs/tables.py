"""Rows of cells, delimited or aligned, with or without a title, a header and row labels."""

import csv
import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from glabcjax.simulators.programs import cells
from glabcjax.simulators.programs.cells import unclear

FIGURE = re.compile(r"[+-]?\.?\d[\d.,]*+(?:[eEdD][+-]?\d++|[+-]\d{3})?")  # with either mark
UNIT = re.compile(r" [(\[][^\s()\[\]]*+[)\]]")
DELIMITED = re.compile(r"\D[,;|]|[,;|](?!\d)|\b[^\W\d]\w*+ [^\t]*+\t")  # so spaces part no cells
PROBED = 1000  # characters of a line, which show its delimiter


class PrintedTable(dict[str, Any]):
    """Columns by name. Those with no name are numbered."""


class Reading(NamedTuple):
    content: Any  # an array of numbers or of text, or a dict or a `PrintedTable` of such contents
    line: str  # the first of the data
    title: str = ""  # all that stands above them
    headers: Sequence[list[str]] = ()  # what those lines may call the columns, nearest first
    empty: Sequence[int] = ()  # rows of bare delimiters, which are gaps or only space
    words: Sequence[str] = ()  # which are prose, unless one is a name in the observed data


def read(lines: list[str], remarks: list[str]) -> Reading:
    """`remarks` are the comments, where NumPy writes a header."""
    start, end, delimiter = _extent(lines)
    if delimiter == "\t" and len({line.count("\t") for line in lines} - {0}) > 1:  # they only align
        lines = [re.sub("\t++", "\t", line) for line in lines]
    first = _split(lines[start], delimiter)
    above = lines[:start][::-1]
    headers = {line: _names(line, delimiter, first) for line in above + remarks[::-1]}
    header = next(filter(headers.get, above), None)
    for line in above + lines[end:]:
        if set(line) <= set("* ") and len(line.split()) == len(first):
            raise unclear(line, "which stands for numbers that did not fit their format")
        is_padded = delimiter != " " and line.endswith(delimiter)  # as a spreadsheet's title is
        if line != header and not is_padded:
            cells.require_title(line)
    body = lines[start:end] if header is None else list(filter(header.__ne__, lines[start:end]))
    names = None if header is None else headers[header]
    reading = _read_rows(body, delimiter, names, list(filter(None, headers.values())))
    return reading._replace(title=" ".join(remarks + lines[:start]))


def _extent(lines: list[str]) -> tuple[int, int, str]:
    """The first row, the line after the last, and the delimiter."""
    start, delimiter = _first_number(lines)
    first = _split(lines[start], delimiter)
    figures = [place for place, cell in enumerate(first[:PROBED]) if FIGURE.fullmatch(cell)]

    def has_values(line: str) -> bool:
        row = _split(line, delimiter)
        is_alike = figures and len(row) == len(first)
        return cells.numbers([row[place] for place in figures] if is_alike else row) is not None

    def is_closing(line: str) -> bool:
        is_row = delimiter in ",;|\t" and len(_split(line, delimiter)) == len(first) > 1
        return not (re.search(r"\d", line) or has_values(line) or (is_row and " " not in line))

    end = len(lines)
    while end > start + 1 and is_closing(lines[end - 1]):
        end -= 1
    if first == ["", *map(str, range(len(first) - 1))] and end > start + 1:
        return start + lines[start + 1].lstrip('"').startswith("0"), end, delimiter  # pandas's
    while start and has_values(lines[start - 1]):
        start -= 1
    return start, end, delimiter


def _first_number(lines: list[str]) -> tuple[int, str]:
    """The first line with a number, and the delimiter that finds the most there."""
    for is_value in (FIGURE.fullmatch, lambda cell: cell and cells.number(cell) is not None):
        for start, line in enumerate(lines):
            scores = {
                delimiter: (
                    sum(bool(is_value(cell)) for cell in _split(line[:PROBED], delimiter)),
                    start > 0 and delimiter in lines[start - 1],
                )
                for delimiter in ";|\t, "
                if (not DELIMITED.search(line[:PROBED]) if delimiter == " " else delimiter in line)
            }
            delimiter = max(scores, key=scores.__getitem__)
            if scores[delimiter][0]:
                return start, delimiter
    for line in lines:
        cells.require_title(line)
    raise unclear("\n".join(lines), "which has no number")


def _rows(lines: Sequence[str], delimiter: str) -> list[list[str]]:
    if delimiter == " ":
        if '"' not in "".join(lines):
            return list(map(str.split, lines))
        lines = [" ".join(line.split()) for line in lines]
    return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))


def _split(line: str, delimiter: str) -> list[str]:
    return list(map(str.strip, _rows([line], delimiter)[0]))


def _names(line: str, delimiter: str, row: list[str]) -> list[str] | None:
    """A name for each cell of the row, if the line has them."""
    names = _split(line, delimiter)
    if len(names) != len(row) > 1 and delimiter in " \t":  # names may hold spaces
        spaced = (UNIT.sub("", line).split(), re.split(r"\s\s++|\t", line.strip()))
        names = next((some for some in spaced if len(some) == len(row)), names)
    is_delimited = delimiter != " " and len(names) > 1 and ", " not in line
    is_labelled = cells.number(row[0]) is None
    if len(names) == len(row) + 1 and not names[-1]:
        names.pop()
    elif len(names) == len(row) - 1 and not row[-1]:
        names.append("")
    elif len(names) == len(row) - 1 and (is_delimited or '"' in line or is_labelled):
        names.insert(0, "")  # R gives its row names no header
    is_named = any(map(cells.WORD.match, names)) or names[:2] == ["", "0"]
    is_named |= is_delimited and bool(re.search(r"[^\W\d]|%", line))  # as 1st,2nd and 5%,95% are
    is_title = line.rstrip().endswith((":", "!")) or (len(row) > 2 and not any(names[1:]))
    return names if len(names) == len(row) and is_named and not is_title else None


def _read_rows(
    lines: list[str], delimiter: str, names: list[str] | None, headers: list[list[str]]
) -> Reading:
    rows = _rows(lines, delimiter)
    if len(rows) < len(lines):
        raise unclear(next(line for line in lines if '"' in line), "whose quote never closes")
    if len(set(map(len, [*rows, names or rows[0]]))) > 1:
        return Reading(_read_ragged(lines, rows, names), lines[0])
    width = len(rows[0])
    headers = [some for some in headers if len(some) == width]
    flat = list(itertools.chain.from_iterable(rows))
    if names or delimiter != " ":
        flat = cells.with_points(flat, delimiter)
    is_long = width > max(len(rows), PROBED) and not headers  # too wide to take column by column
    if is_long and all(flat) and (values := cells.numbers(flat)) is not None:
        return Reading(values.reshape(-1, width), lines[0])

    blank = [""] * width
    table = PrintedTable()
    kept: list[int] = []
    for place, name in enumerate(names or blank):
        column = flat[place::width]
        is_margin = place == width - 1 or (delimiter in "\t|" and (not place or len(rows) > 1))
        if not (name or any(column)) and (names or is_margin):
            continue
        if name in table:
            raise unclear(delimiter.join(names or ()), "which gives two columns one name")
        if names and not kept and name in ("", "Unnamed: 0"):
            table[""] = np.array(column, object)
        else:
            table[name or f"V{place}"] = cells.column(column, lines)
        kept.append(place)
    labels = list(filter(cells.is_text, table.values()))
    if not names:
        _require_labels(labels, lines, delimiter)
    is_alone = labels and len(rows) == 1 and (delimiter == " " or not names)  # as in Error 137
    return Reading(
        table,
        lines[0],
        headers=[[some[place] for place in kept] for some in headers],
        empty=[place for place, row in enumerate(rows) if row == blank],
        words=[*(part[0] for part in labels), *(names or ())] if is_alone else (),
    )


def _read_ragged(lines: list[str], rows: list[list[str]], names: list[str] | None) -> np.ndarray:
    """Lines of any length are one vector, unless a header says how many columns there are."""
    if names:
        line = next(line for line, row in zip(lines, rows) if len(row) != len(names))
        raise unclear(line, f"which is no row of the table of {names}")
    values = cells.numbers([cell for row in rows for cell in (row if row[-1] else row[:-1])])
    if values is None:
        line = next(line for line, row in zip(lines, rows) if cells.numbers(row) is None)
        raise unclear(line, cells.MIXED)
    return values


def _require_labels(labels: list[np.ndarray], lines: list[str], delimiter: str) -> None:
    """With no header, only words and dates label rows, and several words are a sentence."""
    for part in labels:
        for cell, line in zip(part, lines):
            if not cells.is_label(cell):
                raise unclear(line, f"where {cell[:40]!r} is not a number")
    if delimiter == " " and sum(not cells.DATE.match(part[0]) for part in labels) > 1:
        raise unclear(lines[0], cells.MIXED)

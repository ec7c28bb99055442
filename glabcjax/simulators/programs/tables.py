"""Rows of cells: delimited or aligned, with or without a header and an index."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glabcjax.simulators.programs import cells
from glabcjax.simulators.programs.readings import Doubt, Reading, counts, unclear

LOOKED_AHEAD = 10_000  # rows, for the first cell of a column that is no gap
END = "\0"  # of a line, among the cells of many
SPACED_CELL = re.compile(r'"([^"]*+)"|(\S++)')
UNIT = re.compile(r" [(\[][^\s()\[\]]*+[)\]]")
UNIT_ALONE = re.compile(r"-|%|°[CF]|[a-z]{1,4}/[a-z]{1,4}|[(\[][^\d()\[\]]++[)\]]")
TOTAL = re.compile(r"totals?|sum", re.IGNORECASE)
TYPES = re.compile(r"(?:\s*+<\w++>)++\s*+")  # under the header of a tibble or a data.table
TITLE_ENDS = (":", "=", ".", "!")


class Run(NamedTuple):
    """Consecutive lines that have numbers and text in the same cells."""

    numbers: np.ndarray  # a row for each line, and a column for each cell that is a number
    words: dict[int, list[str]]  # the other columns, by their places
    end: int  # the line after the last


def delimiter_of(line: str) -> str | None:
    """None stands for spaces."""
    unquoted = re.sub(r'"[^"]*+"', "", line) if '"' in line else line
    for delimiter in ";|":
        if delimiter in unquoted:
            return delimiter
    if "\t" in unquoted and ",\t" not in unquoted:
        return "\t"
    return "," if "," in unquoted else None


def split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        if '"' not in line:
            return line.split()
        return [quoted or bare for quoted, bare in SPACED_CELL.findall(line)]
    if '"' in line:
        try:
            row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise unclear(line, f"which is no row of a table ({error})") from None
    else:
        row = line.split(delimiter)
    return [cell.strip() for cell in row]


def read_run(
    lines: Sequence[str], start: int, delimiter: str | None, notes: Sequence[int] = ()
) -> Run:
    """The line at `start` and those like it, in pieces that grow while they are all alike.

    `notes` are the places of columns of text that begin with a gap.
    """
    first = split(lines[start], delimiter)
    worded = [place for place, cell in enumerate(first) if cells.number(cell) is None]
    worded = sorted([*worded, *notes])
    pieces = []
    words: dict[int, list[str]] = {place: [] for place in worded}
    end = start
    size = 1
    growth = 8
    while size and end < len(lines):
        chunk = lines[end : end + size]
        piece = _read_piece(chunk, delimiter, len(first), worded)
        if piece is None:
            size //= 2
            growth = 1 if size > 1 else 2
            continue
        pieces.append(piece.numbers)
        for place in worded:
            words[place] += piece.words[place]
        end += len(chunk)
        size = min(size * growth, 2**15)
    return Run(np.concatenate(pieces), words, end)


def _read_piece(
    lines: Sequence[str], delimiter: str | None, width: int, worded: list[int]
) -> Run | None:
    if len(lines) == 1:
        flat = split(lines[0], delimiter)
    elif width == 1 and not worded:
        flat = list(lines)
    else:
        gap = delimiter or " "
        flat = f"{gap}{END}{gap}".join(lines).replace('"', "").split(delimiter)
        if flat[width :: width + 1] != [END] * (len(lines) - 1):
            return None
        del flat[width :: width + 1]
    if len(flat) != width * len(lines):
        return None
    words = {place: flat[place::width] for place in worded}
    if worded:
        if not all(map(_is_text, words.values())):
            return None
        kept = np.ones(width, bool)
        kept[worded] = False
        flat = np.array(flat, object).reshape(-1, width)[:, kept].ravel().tolist()
    numbers = cells.numbers(flat)
    if numbers is None:
        return None
    return Run(numbers.reshape(len(lines), width - len(worded)), words, len(lines))


def _is_text(column: list[str]) -> bool:
    """Whether no cell is a number, or what is left of one."""
    return not any(
        cells.DECIMAL.fullmatch(cell.strip()) or cells.OVERFLOW.fullmatch(cell.strip())
        for cell in set(column)
    )


def read_table(lines: Sequence[str], start: int) -> tuple[Reading, int] | None:
    """The table whose header is at `start` and the line after it, or None if that is no header."""
    header = lines[start]
    below = start + 1
    if below + 1 < len(lines) and _is_second_header(header, lines[below]):
        below += 1
    if below == len(lines) or header.rstrip().endswith(TITLE_ENDS) or "=" in lines[below]:
        return None
    delimiter = delimiter_of(header)
    names = split(header, delimiter)
    if not _may_be_names(names):
        return None
    if delimiter is None or (delimiter == "\t" and "\t" not in lines[below]):
        delimiter = delimiter_of(lines[below]) if len(names) > 1 else None
    row = split(lines[below], delimiter)
    if delimiter is None and len(row) > 2 and _is_sentence(lines, below, row):
        return None
    if delimiter is None and len(names) > len(row) and not any(map(str.isdigit, names)):
        names = _spaced_names(header, len(row))
    if not _is_header_of(names, row, delimiter):
        return None
    is_short = len(names) == len(row) - 1
    if is_short and delimiter is not None and not row[-1]:  # every row ends in the delimiter
        names.append("")
    elif is_short:
        leaves_room = _indent(header) > _indent(lines[below]) or header.startswith('"')
        if not (leaves_room or cells.number(row[0]) is None or below > start + 1):
            return None
        names.insert(0, "")
    notes = _notes(lines, below, row, delimiter) if delimiter else []
    run = read_run(lines, below, delimiter, notes)
    if run.end < len(lines):
        _require_no_broken_row(lines, run, row, delimiter)
    return _table(header, names, run), run.end


def _notes(lines: Sequence[str], start: int, first: list[str], delimiter: str) -> list[int]:
    """The columns whose first cell is a gap, and whose first other cell is text."""
    undecided = [place for place, cell in enumerate(first) if not cell or cells.GAP.fullmatch(cell)]
    notes = []
    for below in range(start + 1, min(start + LOOKED_AHEAD, len(lines))):
        row = split(lines[below], delimiter)
        if not undecided or len(row) != len(first) or not any(map(cells.DECIMAL.fullmatch, row)):
            break
        filled = {p for p in undecided if row[p] and not cells.GAP.fullmatch(row[p])}
        notes += [p for p in filled if cells.number(row[p]) is None and not _fault(row[p])]
        undecided = [place for place in undecided if place not in filled]
    return notes


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip(" "))


def _is_second_header(header: str, line: str) -> bool:
    """The columns' types or units, or the name that pandas prints above an index."""
    if TYPES.fullmatch(line):
        return True
    delimiter = delimiter_of(header)
    units = split(line, delimiter)
    if len(units) == len(split(header, delimiter)) > 1 and any(map(UNIT_ALONE.fullmatch, units)):
        return not any(unit and cells.number(unit) is not None for unit in units)
    return header.startswith(" ") and line.rstrip().isidentifier() and cells.number(line) is None


def _is_sentence(lines: Sequence[str], start: int, row: list[str]) -> bool:
    """Whether a line of words and numbers is more likely prose than the first row of a table."""
    if sum(cells.number(cell) is None and not cells.has_digit(cell) for cell in row) < 2:
        return False
    return start + 1 == len(lines) or len(lines[start + 1].split()) != len(row)


def _spaced_names(header: str, width: int) -> list[str]:
    """Names that hold spaces, as units do."""
    names = UNIT.sub("", header).split()
    return names if len(names) == width else re.split(r"\s\s++", header.strip())


def _may_be_names(names: list[str]) -> bool:
    """A name may be spelt as a value is, like inf or NA, but only one that counts is a number."""
    numeric = [name for name in names if cells.DECIMAL.fullmatch(name)]
    if numeric:
        return all(name.isdigit() for name in numeric)
    words = [name for name in names if cells.number(name) is None]
    are_quantiles = len(words) > 1 and all(word.endswith("%") for word in words)
    return are_quantiles or any(cells.fault(word) is None for word in words)


def _is_header_of(names: list[str], row: list[str], delimiter: str | None) -> bool:
    if len(row) - len(names) not in (0, 1):
        return False
    is_number = [cells.number(cell) is not None for cell in row]
    if not any(cell and number for cell, number in zip(row, is_number)):
        return False
    faulty = [cell for cell in row if _fault(cell)]
    if faulty and (delimiter is None or not all(re.search(r"[^\W\d]", cell) for cell in faulty)):
        return False
    if any(cell.endswith(":") and not cell[:-1].isdigit() for cell in row):
        return False
    given = [name for name in names if name]
    if any(map(cells.DECIMAL.fullmatch, given)):  # pandas's own names, beside its own index
        is_default = given == list(map(str, range(len(given))))
        return is_default and len(given) == len(row) - 1 and row[0] == "0"
    above_numbers = [name for name, n in zip(reversed(names), reversed(is_number)) if n]
    return any(cells.number(name) is None for name in above_numbers)


def _fault(cell: str) -> str | None:
    """What is wrong with a cell that is no number, no word, no date and no row's number."""
    if cells.number(cell) is not None or cells.DATE.fullmatch(cell):
        return None
    return None if cell.endswith(":") and cell[:-1].isdigit() else cells.fault(cell)


def _require_no_broken_row(
    lines: Sequence[str], run: Run, first: list[str], delimiter: str | None
) -> None:
    """The line that ended a table must not be one more row of it, with a cell gone wrong."""
    line = lines[run.end]
    row = split(line, delimiter)
    if len(row) != len(first) or not any(map(cells.DECIMAL.fullmatch, row)):
        return
    is_last = run.end + 1 == len(lines) or len(split(lines[run.end + 1], delimiter)) != len(row)
    may_be_prose = delimiter is None and any(map(str.isalpha, row))
    for place, (above, cell) in enumerate(zip(first, row)):
        fault = None if place in run.words or may_be_prose else _fault(cell)
        if fault is not None:
            raise unclear(line, fault)
        is_of_another_kind = (place in run.words) != (cells.number(cell) is None)
        if is_of_another_kind and delimiter is not None and cell and not is_last:
            raise unclear(line, f"which has {cell[:40]!r} in the column of {above[:40]!r}")


def _table(header: str, names: list[str], run: Run) -> Reading:
    numbers = run.numbers
    columns = [name for place, name in enumerate(names) if place not in run.words]
    rows: Sequence[str] = ()
    doubt = None
    for column in run.words.values():
        rows = rows or [cell.strip() for cell in column]
        if fault := _fault(column[0].strip()):
            doubt = Doubt(header, f"above a column that was left out, {fault}", True)
    if rows and TOTAL.fullmatch(rows[-1]):
        doubt = Doubt(header, f"above a table whose last row, {rows[-1]!r}, was taken as data")
    filled = [bool(name) or not np.isnan(numbers[:, i]).all() for i, name in enumerate(columns)]
    numbers = numbers[:, filled]
    columns = [name for name, is_filled in zip(columns, filled) if is_filled]
    index = None
    if len(columns) > 1 and 0 not in run.words and filled[0] and _is_index(columns[0], numbers):
        index = numbers[:, 0]
        numbers = numbers[:, 1:]
        columns = columns[1:]
    return Reading(numbers, header, columns=columns, rows=rows, index=index, doubt=doubt)


def _is_index(name: str, numbers: np.ndarray) -> bool:
    return not name or (name == "Unnamed: 0" and counts(numbers[:, 0]))

"""Numbers as languages and spreadsheets spell them, and the text that may stand beside them."""

import contextlib
import math
import re
from collections.abc import Sequence

import numpy as np

DECIMAL = re.compile(r"[+-]?(?:\d++\.?\d*+|\.\d++)(?:[ed][+-]?\d++)?", re.IGNORECASE)
BARE_EXPONENT = re.compile(r"([+-]?\d?\.\d\d++)([+-][1-3]\d\d)")  # Fortran's, past 99
INFINITE = re.compile(r"[+-]?(?:inf|infinity|∞|1\.#inf0*+)", re.IGNORECASE)
GAP = re.compile(
    r"|NA|na|(?i:[+-]?nan(?:\(\w*+\))?|-?1\.#(?:ind|qnan)0*+|n/a|<na>|null|none|missing|nothing)"
    r"|#(?:N/A|DIV/0!|NUM!|VALUE!|REF!|NAME\?|NULL!)"
)
LOGICALS = {"true": 1.0, "false": 0.0, ".true.": 1.0, ".false.": 0.0}
WORD = re.compile(r"\W*+[^\W\d]")
DATE = re.compile(r"\d++([-/.: ])\w++\1\d|\d\d?:\d\d|\d{4}-?[QW]\d|\d{4}-[01]\d$")
DECIMAL_COMMA = re.compile(r"[+-]?(?:\d++|[1-9]\d{0,2}(?:\.\d{3})++)(?:,\d++)?(?:[eE].++)? *+")
DECIMAL_POINT = re.compile(r"[+-]?(?:\d++|[1-9]\d{0,2}(?:,\d{3})++)(?:\.\d++)?(?:[eE].++)? *+")
FAILURE = re.compile(
    r"\b(?:failed|diverged|aborted|[kK]illed|not converged?|fault)\b|^\W*+(?:ERROR|FATAL)"
)
MIXED = "which mixes numbers with other text"


def unclear(line: str, cause: str) -> ValueError:
    return ValueError(
        f"The program printed {line.strip()[:200]!r}, {cause}. Print the data alone, as plain "
        "numbers, a table, name = value lines or JSON, with remarks after a # or on standard "
        "error; or read the output yourself with parse=."
    )


def number(cell: str) -> float | None:
    """The value of a cell, or None if it is text. An empty cell is a gap."""
    cell = cell.strip()
    if DECIMAL.fullmatch(cell):
        return float(cell.lower().replace("d", "e"))
    if GAP.fullmatch(cell):
        return math.nan
    if INFINITE.fullmatch(cell):
        return -math.inf if cell.startswith("-") else math.inf
    if match := BARE_EXPONENT.fullmatch(cell):
        return float(f"{match[1]}e{match[2]}")
    return LOGICALS.get(cell.lower())


def numbers(cells: Sequence[str]) -> np.ndarray | None:
    """The values of many cells, or None if any is text."""
    if "_" not in "".join(cells):  # which Python allows between digits
        with contextlib.suppress(ValueError):
            return np.fromiter(map(float, cells), float, len(cells))
    values = list(map(number, cells))
    return None if None in values else np.array(values)


def column(cells: Sequence[str], lines: Sequence[str]) -> np.ndarray:
    """Numbers, or else strings that label them. `lines` are those on which the cells stand."""
    if cells[0] in ("T", "F") and set(cells) <= {"T", "F"}:  # Fortran's logical values
        return np.array([cell == "T" for cell in cells], float)
    values = numbers(cells)
    if values is not None:
        return values
    if any(DECIMAL.fullmatch(cell.strip()) for cell in set(cells)):
        row = next(row for row, cell in enumerate(cells) if number(cell) is None)
        raise unclear(lines[row], f"where {cells[row][:40]!r} is not a number")
    return np.array([cell.strip() for cell in cells], object)


def is_text(part: object) -> bool:
    return isinstance(part, np.ndarray) and part.dtype == object


def is_label(cell: str) -> bool:
    """Whether text is a word or a date, and not what is left of a number."""
    return bool(not cell or WORD.match(cell) or DATE.match(cell))


def require_title(line: str) -> None:
    """A line that is passed over must hold no number, and tell of no failure."""
    if re.search(r"(?<![\w.])\.?\d", line):
        raise unclear(line, MIXED)
    if FAILURE.search(line):
        raise unclear(line, "which tells of a failure")


def with_points(cells: list[str], delimiter: str) -> list[str]:
    """A table has one decimal mark, and the other groups thousands."""
    if "," not in "".join(cells):
        return cells
    commas = set(filter(DECIMAL_COMMA.fullmatch, cells))
    points = set(filter(DECIMAL_POINT.fullmatch, cells))
    marked = [cell for cell in commas | points if "," in cell]
    if not marked:
        return cells
    if commas > points or (commas == points and delimiter == ";"):
        return [c.replace(".", "").replace(",", ".") if c in commas else c for c in cells]
    if commas < points:
        return [cell.replace(",", "") if cell in points else cell for cell in cells]
    raise unclear(min(marked), "where a comma may be a decimal mark or group thousands")

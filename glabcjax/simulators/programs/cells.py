"""Single values, as languages and spreadsheets spell them."""

import math
import re
from collections.abc import Sequence

import numpy as np

DECIMAL = re.compile(r"[+-]?(?:\d++\.?\d*+|\.\d++)(?:[ed][+-]?\d++)?", re.IGNORECASE)
BARE_EXPONENT = re.compile(r"([+-]?\d?\.\d\d++)([+-][1-3]\d\d)")  # Fortran's, past 99
HEXADECIMAL = re.compile(r"[+-]?0x[01](?:\.[\da-f]*+)?p[+-]\d{1,3}", re.IGNORECASE)  # C's %a
INFINITE = re.compile(r"[+-]?(?:inf|infinity|∞|1\.#inf0*+)", re.IGNORECASE)
GAP = re.compile(
    r"NA|na|(?i:[+-]?nan(?:\(\w*+\))?|-?1\.#(?:ind|qnan)0*+|n/a|<na>|null|none|missing|nothing)"
    r"|#(?:N/A|DIV/0!|NUM!|VALUE!|REF!|NAME\?|NULL!)"
)
LOGICALS = {"true": 1.0, "false": 0.0, ".true.": 1.0, ".false.": 0.0}
DATE = re.compile(
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d\d?[- ][A-Za-z]{3}[- ]\d{2,4})"
    r"(?:[T ][\d:.+Z -]++(?:[AP]M)?)?|\d\d?:\d\d(?::[\d.]++)?|\d{4}-?[QW]\d\d?|\d{4}-[01]\d"
)
OVERFLOW = re.compile(r"[\d.+-]*+\*\*[*\d.+-]*+|###++")
ELLIPSIS = re.compile(r"\.\.\.?|[…⋮⋱⋯]")
BRACKETED = re.compile(r"\([\d.,]++\)")
NEARLY_A_NUMBER = re.compile(r"[\W_]*+\d(?!\d*+(?:st|nd|rd|th)\b)")


def number(cell: str) -> float | None:
    """The value of a cell, or None if it is text. An empty cell is a gap."""
    cell = cell.strip()
    if DECIMAL.fullmatch(cell):
        return float(cell.lower().replace("d", "e"))
    if not cell or GAP.fullmatch(cell):
        return math.nan
    if INFINITE.fullmatch(cell):
        return -math.inf if cell.startswith("-") else math.inf
    if match := BARE_EXPONENT.fullmatch(cell):
        return float(f"{match[1]}e{match[2]}")
    if HEXADECIMAL.fullmatch(cell):
        return float.fromhex(cell)
    return LOGICALS.get(cell.lower())


def numbers(cells: Sequence[str]) -> np.ndarray | None:
    """The values of many cells, or None if any is text."""
    joined = "".join(cells)
    if "_" not in joined:  # which Python allows between digits
        try:
            return np.fromiter(map(float, cells), float, len(cells))
        except ValueError:
            pass
    values = []
    for cell in cells:
        value = _quickly(cell)
        if value is None:
            return None
        values.append(value)
    return np.array(values)


def _quickly(cell: str) -> float | None:
    if cell[-1:].isdigit() and "_" not in cell:
        try:
            return float(cell.replace("D", "e"))
        except ValueError:
            pass
    return number(cell)


def has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def fault(cell: str) -> str | None:
    """Why a cell that is no number cannot be passed over as a word either."""
    if OVERFLOW.fullmatch(cell):
        return f"where {cell!r} stands for a number that did not fit its format"
    if ELLIPSIS.fullmatch(cell):
        return f"where {cell!r} stands for numbers that were left out"
    if BRACKETED.fullmatch(cell):
        return f"where the brackets of {cell!r} may mean a negative number"
    if NEARLY_A_NUMBER.match(cell):
        return f"where {cell[:40]!r} is not quite a number"
    return None

"""The numbers that a program printed."""

import codecs
import itertools
import math
import re
from typing import Any

import numpy as np

from glabcjax.simulators.labels import Labels

NUMBER = re.compile(
    r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf(inity)?|nan(\(ind\))?)", re.IGNORECASE
)
GAPS = {"na", "n/a", "#n/a", "<na>", "null", "none", "missing"}
R_INDEX = re.compile(r"^\s*\[\d+,?\]\s+(?=\S)")  # as R prints before a vector or a matrix's row
COMMENT = re.compile(r"(^\s*#(?![A-Z/0]+[!?,;])|\s#\s).*")
COLOUR = re.compile(r"\x1b\[[\d;]*m")
PUNCTUATION = re.compile(r"""[][(){}"'=|]|:(?!\d\d\b(?!\.))""")
BARE_COMMA = re.compile(r"\d,\d")


class Printed(np.ndarray):
    """They take the observed data's shape if there are as many."""

    header: tuple[str, ...] = ()  # the words above them

    def as_data(self, names: Labels, shapes: Any, is_checked: bool) -> tuple[Any, str | None]:
        """The data, and any warning. They are `is_checked` if their shape must be the observed."""
        return self._shaped(names, shapes), None

    def _shaped(self, names: Labels, like: Any) -> Any:
        """A program's numbers as the observed data are laid out, if there are as many."""
        numbers, header = np.asarray(self), self.header
        wanted = names.order or (names.axes and names.axes[0]) or ()
        if wanted and set(wanted) <= set(header) and numbers.shape[-1] == len(header):
            numbers = numbers[..., [header.index(name) for name in wanted]]
        if not like or not isinstance(like[0], tuple):
            return numbers.reshape(like) if numbers.size == math.prod(like) else numbers
        shapes = dict(like)
        sizes = [math.prod(shapes[name]) for name in names.order]
        if names.is_table or (numbers.ndim == 2 and sizes == [len(numbers)] * numbers.shape[1]):
            return (
                dict(zip(names.order, numbers.reshape(-1, len(sizes)).T))
                if numbers.size % len(sizes) == 0
                else numbers
            )
        pieces = zip(names.order, np.split(numbers.ravel(), np.cumsum(sizes)[:-1]))
        return (
            {name: piece.reshape(shapes[name]) for name, piece in pieces}
            if numbers.size == sum(sizes)
            else numbers
        )


def decode(output: bytes) -> str:
    is_utf16 = output.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return output.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")


def read_numbers(text: str) -> Printed:
    """A table if all lines have as many numbers, and else a vector. Words are skipped."""
    lines = COLOUR.sub("", text).replace("\N{MINUS SIGN}", "-").splitlines()
    rows = [row for number, line in enumerate(lines, 1) if (row := _read_line(number, line))]
    if not rows:
        raise ValueError(f"The program printed no number. Its output was {text[:200]!r}.")
    is_table = len(rows) > 1 and len(set(map(len, rows))) == 1 and len(rows[0]) > 1
    numbers = np.array(rows if is_table else [value for row in rows for value in row]).view(Printed)
    above = itertools.takewhile(lambda line: not _read_line(0, line), lines)
    numbers.header = tuple(re.findall(r'[^\s,;"#]+', ["", *filter(str.strip, above)][-1]))
    return numbers


def _read_line(number: int, line: str) -> list[float]:
    plain = PUNCTUATION.sub(" ", R_INDEX.sub("", COMMENT.sub("", line)))
    spaced = re.search(r"\d\s+[+-]?\d|;", plain) or re.search(r'"[+-]?[\d.]+,\d[\d,.]*"', line)
    if spaced and BARE_COMMA.search(plain):
        raise _unclear(number, line, "a comma that may be a decimal mark")
    values: list[float] = []
    fields = re.split(r"[,;\t]", plain.strip(" ").removesuffix(","))
    for field in (
        fields if any(NUMBER.search(f) or f.strip().lower() in GAPS for f in fields) else ()
    ):
        if not field.strip() and re.search("[,;]", plain):
            values.append(np.nan)  # an empty cell keeps its place
        for word in field.split():
            if NUMBER.fullmatch(word):
                values.append(
                    float(
                        re.sub(r"\(ind\)|(?<=[\d.])d", lambda m: "e" * (m[0] == "d"), word.lower())
                    )
                )
            elif word.lower() in GAPS or word.startswith("#"):  # as a spreadsheet marks an error
                values.append(np.nan)
            elif re.match(r"[^a-z]*\d", word.lower()):
                raise _unclear(number, line, f"{word!r}, which is not quite a number")
    return (
        values
        if any(NUMBER.fullmatch(w) or w.lower() in GAPS for f in fields for w in f.split())
        else []
    )


def _unclear(number: int, line: str, what: str) -> ValueError:
    return ValueError(
        f"Line {number} of the program's output, {line[:80]!r}, has {what}. Print plain numbers, "
        "or read the output yourself with parse=."
    )

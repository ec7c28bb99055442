"""What a program's output may be taken to say, and what is in doubt about it."""

import dataclasses
import enum
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

QUOTED = 100  # characters of a line


class UnclearOutput(ValueError):
    """Output that could be misread."""


class Doubt(NamedTuple):
    """A line that may have been misread. It matters unless the observed data's shape settles it."""

    line: str
    cause: str
    is_prose: bool = False  # under a summary, the right count of numbers may be chance

    def __str__(self) -> str:
        line = self.line.strip().partition("\n")[0]
        if len(line) > QUOTED:
            line = line[:QUOTED] + "[...]"
        return (
            f"The program printed {line!r}, {self.cause}. Print the data alone, as plain numbers, "
            "a table, name = value lines or JSON, or read the output yourself with parse=."
        )


def unclear(line: str, cause: str) -> UnclearOutput:
    return UnclearOutput(str(Doubt(line, cause)))


@dataclasses.dataclass(slots=True)
class Reading:
    numbers: np.ndarray  # in the order printed, and flat unless they were printed with a shape
    line: str = ""  # the first
    parts: Mapping[str, "Reading"] = dataclasses.field(default_factory=dict)
    columns: Sequence[str] = ()
    rows: Sequence[str] = ()
    index: np.ndarray | None = None  # a first column of numbers that was taken to label the rows
    doubt: Doubt | None = None
    title: str = ""  # words above it or within it that are no header

    def by_column(self, rows: Sequence[str] = ()) -> dict[str, "Reading"]:
        return {
            name: Reading(self.numbers[:, place], self.line, rows=rows or self.rows)
            for place, name in enumerate(self.columns)
        }


class Use(enum.Enum):
    """What becomes of a second reading, if it fits the observed data and the first does not.

    Without a summary the fit is proof enough. Under one, lengths may vary and it may be chance.
    """

    TAKE = enum.auto()  # under a summary, with a warning
    MENTION = enum.auto()  # under a summary the first reading stays, with a warning
    REFUSE = enum.auto()  # an error, with a summary or without


class Alternative(NamedTuple):
    reading: Reading
    doubt: Doubt
    use: Use = Use.TAKE
    is_likelier: bool = False  # than the first reading, where neither fits


def stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Along a new first axis if their shapes are equal, and otherwise end to end."""
    if len(arrays) == 1:
        return arrays[0]
    if len({array.shape for array in arrays}) == 1:
        return np.array(arrays)
    return np.concatenate([np.empty(0), *(array.ravel() for array in arrays)])


def counts(values: np.ndarray) -> bool:
    """Whether they count up from 0 or 1, as an index does."""
    return values.size > 0 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())

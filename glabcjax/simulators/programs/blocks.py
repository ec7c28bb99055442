"""Cutting output into blocks of one format each, and putting their numbers together."""

import dataclasses
import re
from collections.abc import Iterator, Sequence

import numpy as np

from glabcjax.simulators.programs import cells, lines, nested, tables
from glabcjax.simulators.programs.readings import (
    Alternative,
    Doubt,
    Reading,
    Use,
    counts,
    stacked,
    unclear,
)

OPENS = re.compile(r"""[\[{]\s*+(?:$|[-+\d."'\[{]|nan|inf|True|False|true|false|null)""")
RULE = re.compile(r"(?=.*?[-=─━]{2})[-=+|:_ \t─━┌┬┐├┼┤└┴┘╞═╪╡]++")
HEADING = re.compile(r"\s*+(?:\$([\w.]++)|([^\W\d][\w. ]*+)[=:])\s*+")  # of the lines below
SCALE = re.compile(r"\s*+(1(?:\.0++)?e[+-]\d{1,3})\s++\*\s*+")  # MATLAB's common factor
SOME_COLUMNS = re.compile(r"\s*+Columns? (\d{1,9})(?: (?:through|and) (\d{1,9}))?:?\s*+")
SLICE = re.compile(r", , \w++|\w*+\(:,:,[\d,]++\) =|\[:, :, [\d, ]++\] =")
SERIES_END = re.compile(r"(?:(?:Name|Freq|Length): [^,]*+, )*+dtype: \w++\s*+")
WIDEST_BLOCK = 1000  # columns that MATLAB prints side by side


@dataclasses.dataclass
class Blocks:
    readings: list[Reading] = dataclasses.field(default_factory=list)
    garbled: Doubt | None = None  # the first line of prose that could not be searched for numbers
    doubt: Doubt | None = None  # about a line that gave no number


def read_blocks(text: str) -> Blocks:
    if text.lstrip().startswith(("[", "{")) and (whole := _read_documents(text)):
        return Blocks([whole] if whole.numbers.size else [], doubt=whole.doubt)
    remaining = list(filter(str.strip, text.split("\n")))
    if any(sign in text for sign in ("--", "==", "─", "━")):
        remaining = [line for line in remaining if not RULE.fullmatch(line)]
    blocks = Blocks()
    heading = None
    omission = None  # an ellipsis after some numbers
    title = ""
    scale = 1.0
    start = 0
    while start < len(remaining):
        line = remaining[start]
        end = start + 1
        reading = None
        if (named := HEADING.fullmatch(line)) and not SOME_COLUMNS.fullmatch(line):
            heading = (named[1] or named[2]).strip()
            scale = 1.0
        elif factor := SCALE.fullmatch(line):
            scale = float(factor[1])
        elif SLICE.match(line):
            raise unclear(line, "a slice of an array whose order of axes differs from NumPy's")
        elif SERIES_END.fullmatch(line):
            _take_index(blocks.readings)
        else:
            try:
                reading, end = _read_block(remaining, start)
            except lines.Garbled as garbled:
                blocks.garbled = blocks.garbled or garbled.doubt
        if reading is not None and reading.numbers.size:
            if omission is not None:
                raise unclear(omission.line, omission.cause)
            if scale != 1:
                with np.errstate(all="ignore"):
                    reading.numbers = reading.numbers * scale
            if heading is not None and not reading.parts and not _is_prose(reading):
                reading = Reading(reading.numbers, line, {heading: reading}, doubt=reading.doubt)
            reading.title = title
            blocks.readings.append(reading)
            heading = None
            title = ""
        elif reading is not None and reading.doubt:
            if blocks.readings and cells.ELLIPSIS.search(line):
                omission = reading.doubt
            blocks.doubt = blocks.doubt or reading.doubt
        elif reading is not None:
            title = line
        start = end
    blocks.readings = _unwrapped(blocks.readings)
    return blocks


def _read_documents(text: str) -> Reading | None:
    """One value in brackets, or one a line."""
    documents = text.strip().split("\n") if "}\n{" in text or "]\n[" in text else []
    if documents and all(line.endswith(("}", "]")) and line[0] in "{[" for line in documents):
        reading = nested.read("[" + ",".join(documents) + "]")
        if reading is not None and not (reading.doubt and reading.doubt.is_prose):
            return reading
    return nested.read(text) if text.rstrip().endswith(("]", "}")) else None


def _read_block(remaining: list[str], start: int) -> tuple[Reading, int]:
    line = remaining[start]
    if some := SOME_COLUMNS.fullmatch(line):
        places = range(int(some[1]), int(some[2] or some[1]) + 1)[:WIDEST_BLOCK]
        remaining[start] = line = " ".join(f"column.{place}" for place in places) or "column"
    if ("[" in line or "{" in line) and OPENS.search(line):
        end = _closing_line(remaining, start)
        joined = "\n".join(remaining[start:end])
        if line.lstrip().startswith(("[", "{")) and (value := nested.read(joined.rstrip(" ,;"))):
            return value, end
        if end > start + 1:
            return lines.read_worded([joined.replace("\n", " ")], 0)[0], end
    if "=" not in line and ": " not in line and (table := tables.read_table(remaining, start)):
        return table
    return (
        lines.read_plain(remaining, start)
        or _read_labelled(remaining, start)
        or lines.read_worded(remaining, start)
    )


def _closing_line(remaining: list[str], start: int) -> int:
    depth = 0
    for end in range(start, len(remaining)):
        line = remaining[end]
        depth += line.count("[") + line.count("{") - line.count("]") - line.count("}")
        if depth <= 0 or (end == start and ")" in line and "(" not in line):  # as in [0, 1)
            return end + 1
    raise unclear(remaining[start], "whose brackets never close, as if the output was cut short")


def _read_labelled(remaining: list[str], start: int) -> tuple[Reading, int] | None:
    """Rows that each begin with a date."""
    line = remaining[start]
    delimiter = tables.delimiter_of(line)
    row = tables.split(line, delimiter)
    if len(row) < 2 or not cells.DATE.fullmatch(row[0]) or cells.numbers(row[1:]) is None:
        return None
    run = tables.read_run(remaining, start, delimiter)
    if run.end == start + 1 or not all(cells.DATE.fullmatch(day.strip()) for day in run.words[0]):
        raise unclear(line, f"where {row[0]!r} is not quite a number")
    return Reading(run.numbers, line, rows=run.words[0]), run.end


def _take_index(readings: list[Reading]) -> None:
    """The lines just read were a pandas Series."""
    for reading in reversed(readings):
        if reading.parts and reading.doubt:
            reading.doubt = None
            continue
        if reading.numbers.shape[1:] == (2,) and not reading.parts and not reading.columns:
            reading.index = reading.numbers[:, 0]
            reading.numbers = reading.numbers[:, 1:]
        return


def _is_prose(reading: Reading) -> bool:
    return reading.doubt is not None and reading.doubt.is_prose


def _unwrapped(readings: list[Reading]) -> list[Reading]:
    """With the pieces of a table that was too wide for the screen side by side again."""
    groups: list[list[Reading]] = []
    for reading in readings:
        if groups and _continues(_inner(groups[-1][-1]), reading):
            groups[-1].append(reading)
        else:
            groups.append([reading])
    for first, *rest in groups:
        if rest:
            table = _inner(first)
            pieces = [table, *rest]
            table.columns = [name for piece in pieces for name in piece.columns]
            table.numbers = np.hstack([piece.numbers for piece in pieces])
            first.numbers = table.numbers
    return [group[0] for group in groups]


def _inner(reading: Reading) -> Reading:
    """The table under a heading."""
    if len(reading.parts) == 1 and not reading.columns:
        return next(iter(reading.parts.values()))
    return reading


def _continues(left: Reading, right: Reading) -> bool:
    if not (left.columns and right.columns) or len(left.numbers) != len(right.numbers):
        return False
    if left.parts or right.parts or not set(left.columns).isdisjoint(right.columns):
        return False
    if right.columns[0].startswith("column."):
        return right.columns[0] != "column.1"
    if left.index is not None and right.index is not None:
        return bool(np.array_equal(left.index, right.index))
    return bool(left.rows) and left.rows == right.rows


def joined(readings: Sequence[Reading]) -> Reading:
    """All their numbers in order, and all their names."""
    if len(readings) == 1:
        return readings[0]
    arrays = [np.atleast_2d(reading.numbers) for reading in readings]
    if len({array.shape[1:] for array in arrays}) == 1:
        numbers = np.concatenate(arrays)
    else:
        numbers = np.concatenate([array.ravel() for array in arrays])
    first = readings[0]
    doubts = [reading.doubt for reading in readings if reading.doubt]
    doubt = next((doubt for doubt in doubts if doubt.is_prose), doubts[0] if doubts else None)
    if first.columns and all(_is_more_of(first, reading) for reading in readings):
        rows = [label for reading in readings for label in reading.rows]
        return Reading(numbers, first.line, columns=first.columns, rows=rows, doubt=doubt)
    named = [reading for reading in readings if reading.parts or reading.columns]
    if named and len(named) < len(readings) and not (doubt and doubt.is_prose):
        doubt = Doubt(named[0].line, "among numbers that have no such names")
    line = (named or readings)[0].line
    title = "\n".join([first.title, *(reading.line[:200] for reading in readings[:100])])
    return Reading(numbers, line, _all_parts(readings), doubt=doubt, title=title)


def _is_more_of(table: Reading, reading: Reading) -> bool:
    """Whether it has more rows of a table, under the same header again or under none."""
    if reading.parts or reading.numbers.shape[1:] != table.numbers.shape[1:]:
        return False
    return reading.columns == table.columns or not (reading.columns or table.rows)


def _all_parts(readings: Sequence[Reading]) -> dict[str, Reading]:
    found: dict[str, list[Reading]] = {}
    latest: list[Reading] = []
    wrapped = set()
    for reading in readings:
        parts = reading.parts or reading.by_column()
        if not parts and latest and latest[-1].numbers.size > 1:  # its values go on below
            latest.append(reading)
            wrapped.add(id(latest))
        for name, part in parts.items():
            latest = found.setdefault(name, [])
            latest.append(part)
    return {name: _one_part(pieces, id(pieces) in wrapped) for name, pieces in found.items()}


def _one_part(pieces: list[Reading], is_wrapped: bool) -> Reading:
    if len(pieces) == 1:
        return pieces[0]
    arrays = [piece.numbers for piece in pieces]
    if is_wrapped:
        return Reading(np.concatenate([array.ravel() for array in arrays]), pieces[0].line)
    numbers = stacked(arrays)
    return Reading(numbers.ravel() if arrays[0].size == 1 else numbers, pieces[0].line)


def data_alone(readings: Sequence[Reading]) -> Iterator[Alternative]:
    """The readings without those that look like remarks: a banner, a seed, a run time."""
    for is_left_out in (_is_remark, _is_prose, _is_aside):
        remarks = [reading for reading in readings if is_left_out(reading)]
        rest = [reading for reading in readings if not is_left_out(reading)]
        if remarks and rest:
            cause = f"{lines.PROSE}. Its numbers were left out of the data"
            doubt = Doubt(remarks[0].line, cause, True)
            is_likelier = not any(map(_is_prose, rest)) and all(map(_is_banner, remarks))
            yield Alternative(joined(rest), doubt, Use.TAKE, is_likelier)


def _is_remark(reading: Reading) -> bool:
    """Whether it is a sentence, and not values that each follow a word."""
    return reading.doubt is not None and reading.doubt.cause == lines.PROSE


def _is_banner(reading: Reading) -> bool:
    """Prose with no list of numbers in it, as the first line of the data might have."""
    lines_read = len(reading.numbers) if reading.numbers.ndim == 2 else 1
    are_single = all(part.numbers.size <= lines_read for part in reading.parts.values())
    return _is_prose(reading) and are_single


def _is_aside(reading: Reading) -> bool:
    """Prose, or single values with names."""
    if _is_remark(reading):
        return True
    if reading.rows and len(reading.columns) == 1:  # as they look under a title
        return True
    return bool(reading.parts) and all(part.numbers.size == 1 for part in reading.parts.values())


def other_layouts(reading: Reading) -> Iterator[Alternative]:
    """With a first row or column that counts taken as labels, or an index taken as data."""
    numbers = reading.numbers
    arrays = [part for part in reading.parts.values() if part.numbers.size > 1]
    if len(arrays) == 1 and len(reading.parts) > 1:
        doubt = Doubt(reading.line, "whose single values were left out, and its array kept")
        yield Alternative(arrays[0], doubt)
    if reading.index is not None:
        doubt = Doubt(reading.line, "above a first column that was taken as data, not as an index")
        yield Alternative(Reading(np.column_stack([reading.index, numbers]), reading.line), doubt)
    if numbers.ndim != 2 or len(numbers) < 2:
        return
    if numbers.shape[1] > 1 and counts(numbers[:, 0]):
        doubt = Doubt(reading.line, "whose first column counts the rows, and was left out")
        rest = Reading(numbers[:, 1:], reading.line, columns=reading.columns[1:], rows=reading.rows)
        yield Alternative(rest, doubt)
    if not reading.columns and not reading.parts and numbers[0, 0] == 0 and counts(numbers[0]):
        doubt = Doubt(reading.line, "which may be the header that pandas gives unnamed columns")
        use = Use.TAKE if numbers.shape[1] > 2 else Use.MENTION
        if numbers.shape[1] > 1 or (numbers % 1).any():
            yield Alternative(Reading(numbers[1:], reading.line), doubt, use)

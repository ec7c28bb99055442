"""Lines with no header above them: plain numbers, `name = value`, or prose."""

import re
from collections.abc import Sequence

import numpy as np

from glabcjax.simulators.programs import cells, nested, tables
from glabcjax.simulators.programs.readings import Doubt, Reading, stacked, unclear

TOKEN = re.compile(
    r"""[^\W\d][\w.]*+(?:\[[\d, ]++\]|\([\d, ]++\))(?= *+[=:])"""  # x[0] = ...
    r"""|(?<!\w)\([\d.]++\)|[+-]?nan\(\w*+\)"""
    r"""|(?<![\w.])\d\d?(?::\d\d)++(?![\d.])"""  # a time of day
    r"""|(?<![\w.])\d++(?:'\d{3})++[\d.]*+"""  # thousands, as the Swiss group them
    r"""|=>?|:|[^][(){}"'=:|,;\s]++"""
)
ONE_NUMBER = re.compile(r"[+-]?(?:\d++,\d++|\d{1,3}(?:,\d{3})++(?:\.\d++)?)")  # or several
WORD = re.compile(r"(?<![\w.])[^\W\d]{2}|%\|")  # or a progress bar
EMPTY_CELL = re.compile(r"(?<=[,;]) *+(?=[,;])")
FULL_STOP = re.compile(r"(\.\d++)\.\s*+$")
RECORD_TYPE = re.compile(r"""^\s*+\w++\((?=["']?[^\W\d]\w*+["']? *+=)""")  # Point(x=1, y=2)
ASSIGNS = ("=", ":", "=>", "->", "<-")
NAME_OF_BRACKETS = re.compile(r"\s*+([^\W\d][\w. ]*+)[=:]\s*+(?=[\[{])")
SPACED_NUMBERS = re.compile(r"\d ++[+-]?\d")
GROUPED_BY_SPACES = re.compile(r"[+-]?[1-9]\d{0,2}(?: \d{3})++(?:\.\d++)?")
RAGGED_LINES = 64  # read together
PROSE = "which mixes words and numbers"
UNNAMED = "where words stand among the numbers"
COMMA = "where a comma may be a decimal mark or group thousands"


class Garbled(Exception):
    """A line of prose with something that is not quite a number. It does no harm if left out."""

    def __init__(self, doubt: Doubt) -> None:
        super().__init__(doubt)
        self.doubt = doubt


def read_plain(lines: Sequence[str], start: int) -> tuple[Reading, int] | None:
    """The numbers of the lines from `start` on that hold nothing else, and the line after them."""
    line = lines[start]
    delimiter = tables.delimiter_of(line)
    row = tables.split(line, delimiter)
    if delimiter == "\t" and cells.numbers(row) is None:
        delimiter = None
        row = tables.split(line, delimiter)
    values = cells.numbers(row)
    if values is None:
        return None
    is_last = start + 1 == len(lines)
    if is_last or len(tables.split(lines[start + 1], delimiter)) != len(row):
        if not is_last and (ragged := _read_ragged(lines, start, delimiter)):
            return ragged
        numbers = values[None]
        end = start + 1
    else:
        numbers, _, end = tables.read_run(lines, start, delimiter)
    doubt = None
    if delimiter is not None:
        numbers, doubt = _without_margins(lines[start:end], numbers, delimiter)
    return Reading(numbers, line, doubt=doubt), end


def _read_ragged(
    lines: Sequence[str], start: int, delimiter: str | None
) -> tuple[Reading, int] | None:
    """Many lines of any length, at once. This is only a faster way than one by one."""
    pieces = []
    end = start
    while end + RAGGED_LINES <= len(lines):
        if cells.numbers(lines[end + 1].split(delimiter)) is None:
            break
        row = (delimiter or " ").join(lines[end : end + RAGGED_LINES]).split(delimiter)
        values = None if "" in row else cells.numbers(row)
        if values is None:
            break
        pieces.append(values)
        end += RAGGED_LINES
    return (Reading(np.concatenate(pieces), lines[start]), end) if pieces else None


def _without_margins(
    lines: Sequence[str], numbers: np.ndarray, delimiter: str
) -> tuple[np.ndarray, Doubt | None]:
    """A delimiter that ends every line leaves no empty cell, nor do tabs that only align."""
    if delimiter in "\t|" and all(line.lstrip(" ").startswith(delimiter) for line in lines):
        numbers = numbers[:, 1:]
    if all(line.rstrip(" ").endswith(delimiter) for line in lines):
        numbers = numbers[:, :-1]
    if ONE_NUMBER.fullmatch(lines[0].strip()):
        return numbers, Doubt(lines[0], COMMA)
    return numbers, None


def read_worded(lines: Sequence[str], start: int) -> tuple[Reading, int]:
    """A line with words or punctuation, and with it the following ones if they are alike."""
    line = lines[start]
    reading = _read_line(line)
    if start + 2 < len(lines) and reading.numbers.size:
        alike = _read_alike(lines, start, reading)
        if alike is not None:
            return alike
    return reading, start + 1


def _read_alike(lines: Sequence[str], start: int, first: Reading) -> tuple[Reading, int] | None:
    """Many lines with the same words, at once. This is only a faster way than one by one."""
    words = re.sub(r"[-+.\deE\s]++", "", lines[start])
    if any(re.sub(r"[-+.\deE\s]++", "", line) != words for line in lines[start + 1 : start + 3]):
        return None
    if first.numbers.ndim != 1 or len(first.parts) not in (0, first.numbers.size):
        return None
    pieces = []
    end = start
    size = 4
    template = _tokens([lines[start]])
    while end < len(lines):
        chunk = lines[end : end + size]
        piece = _values_of(_tokens(chunk), template, len(chunk))
        if piece is None or piece.shape[1] != first.numbers.size:
            break
        pieces.append(piece)
        end += len(chunk)
        size = min(size * 4, 2**15)
    if not pieces:
        return None
    numbers = np.concatenate(pieces)
    parts = {name: Reading(column, first.line) for name, column in zip(first.parts, numbers.T)}
    return Reading(numbers, first.line, parts, doubt=first.doubt), end


def _tokens(lines: Sequence[str]) -> list[str]:
    text = f" {tables.END} ".join([*lines, ""])
    for sign in ("=", ":", ", "):
        text = text.replace(sign, f" {sign} ")
    return text.split()


def _values_of(tokens: list[str], template: list[str], height: int) -> np.ndarray | None:
    width = len(template)
    if len(tokens) != width * height:
        return None
    columns = []
    for place, token in enumerate(template):
        column = tokens[place::width]
        if cells.number(token) is None:
            if column != [token] * height:
                return None
        elif (values := cells.numbers(column)) is None:
            return None
        else:
            columns.append(values)
    return np.stack(columns, axis=1) if columns else None


def _read_line(line: str) -> Reading:
    if (named := NAME_OF_BRACKETS.match(line)) and (inner := nested.read(line[named.end() :])):
        parts = {named[1].strip(): inner} if inner.numbers.size else {}
        return Reading(inner.numbers, line, parts, doubt=inner.doubt)
    bare = re.sub(r"[\[({][^][(){}]*+[\])}]", " x ", line)
    has_bare_comma = re.search(r"\d,\d", bare)
    if has_bare_comma and SPACED_NUMBERS.search(bare):
        _refuse(line, COMMA)
    tokens, values = _scan(line)
    words = [token for token, value in zip(tokens, values) if value is None]
    is_named = any(word in ASSIGNS for word in words)
    if not is_named and not any(map(cells.has_digit, tokens)) and not _is_labelled(values):
        return _without_numbers(line, words)
    for place, (token, value) in enumerate(zip(tokens, values)):
        fault = None if value is not None else cells.fault(token)
        is_ornament = place == len(tokens) - 1 and token == "..." and len(words) > 1
        if fault and not is_ornament:
            if not any(map(cells.has_digit, tokens)) and tokens[max(place - 1, 0)] not in ASSIGNS:
                return Reading(np.empty(0), line)
            _refuse(line, fault)
    numbers = np.array([value for value in values if value is not None])
    if not numbers.size or set(words) <= {":"}:
        return _unworded(line, numbers)
    parts, is_prose = _named(line, tokens, values, is_named)
    doubt = None
    if is_prose:
        doubt = Doubt(line, PROSE, True)
    elif not is_named:
        doubt = Doubt(line, UNNAMED, True)
    elif has_bare_comma:
        doubt = Doubt(line, COMMA)
    return Reading(numbers, line, parts, doubt=doubt)


def _scan(line: str) -> tuple[list[str], list[float | None]]:
    """Its words, numbers and signs of assignment, and the value of each that has one."""
    line = RECORD_TYPE.sub("", FULL_STOP.sub(r"\1", line))
    tokens = TOKEN.findall(EMPTY_CELL.sub("NA", line))
    values = list(map(cells.number, tokens))
    for place, token in enumerate(tokens[1:]):
        if token in ASSIGNS and tokens[place].isalpha():  # a name, though it be inf or NA
            values[place] = None
    return tokens, values


def _is_labelled(values: list[float | None]) -> bool:
    """Whether a line with no digit is a name and its values, such as `mean NA`."""
    return len(values) > 1 and None not in values[1:]


def _without_numbers(line: str, words: list[str]) -> Reading:
    if words and all(cells.OVERFLOW.fullmatch(w) or cells.ELLIPSIS.fullmatch(w) for w in words):
        return Reading(np.empty(0), line, doubt=Doubt(line, str(cells.fault(words[0]))))
    if len(words) == 2 and cells.OVERFLOW.fullmatch(words[1]) and words[0].isidentifier():
        return Reading(np.empty(0), line, doubt=Doubt(line, str(cells.fault(words[1]))))
    return Reading(np.empty(0), line)


def _unworded(line: str, numbers: np.ndarray) -> Reading:
    """Numbers with punctuation. Semicolons end the rows of a matrix."""
    rows = [row.strip() for row in line.strip(" ;").split(";")]
    if len(rows) == 1:
        return Reading(numbers, line)
    doubt = None
    if any(map(GROUPED_BY_SPACES.fullmatch, rows)):
        doubt = Doubt(line, "where a space may group thousands")
    if len({len(TOKEN.findall(row)) for row in rows}) == 1 and numbers.size % len(rows) == 0:
        numbers = numbers.reshape(len(rows), -1)
    return Reading(numbers, line, doubt=doubt)


def _refuse(line: str, cause: str) -> None:
    if WORD.search(line) and "**" not in line.partition("=")[2]:
        raise Garbled(Doubt(line, cause))
    raise unclear(line, cause)


def _named(
    line: str, tokens: list[str], values: list[float | None], is_named: bool
) -> tuple[dict[str, Reading], bool]:
    """The numbers under the words before them, and whether any word or number is left over."""
    found: dict[str, list[list[float]]] = {}
    current: list[float] | None = None
    words: list[str] = []
    is_prose = False
    is_assigned = False
    for token, value, following in zip(tokens, values, [*tokens[1:], ""]):
        if token in ASSIGNS:
            is_prose = is_prose or not words
            is_assigned = True
        elif value is None:
            if is_assigned:  # a name whose value is text, or that introduces other names
                words = [token] if following in ASSIGNS else []
                is_assigned = False
            else:
                words.append(token)
        else:
            if words:
                is_prose = is_prose or is_assigned != is_named or (len(words) > 1 and not is_named)
                current = []
                found.setdefault(" ".join(words), []).append(current)
            words = []
            is_assigned = False
            if current is None:
                is_prose = True
            else:
                current.append(value)
    parts = {
        name: Reading(stacked([np.array(one) for one in lists]), line)
        for name, lists in found.items()
    }
    return parts, is_prose or bool(words)

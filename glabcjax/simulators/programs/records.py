"""Values by name: JSON, and `name = value` lines."""

import ast
import contextlib
import json
import re
from typing import Any

import numpy as np

from glabcjax.simulators.programs import cells
from glabcjax.simulators.programs.cells import unclear
from glabcjax.simulators.programs.tables import PrintedTable, Reading

OPENS = re.compile(
    r"(?mi)^ *+(?:\{|(?:\[|\((?=.*,)) *+(?:$|[^a-z]|nan|inf\b|np\.|true|false|null|none))"
)
WORD = r"[^\W\d](?:[\w./]|-\w)*+(?: ?[\[(][^\[\]()=:\n]++[\])])?"  # with a unit or an index
SIGN = r" *+(?:=>?|:|->|<-)"
NAME = re.compile(rf"(?m)(?:(?:^|[,;])[ \t]*+((?:{WORD} )*{WORD})|[ \t]({WORD})){SIGN}")
ASSIGNS = re.compile(
    rf"(?m)^[ \t]*+(?:{WORD}:? )*{WORD}{SIGN}[ \t]*+(?:[-+.\d\[(]|(?i:nan?|inf|true|false)\b)"
)
HEADING = re.compile(rf"(?m)^ *+{WORD}: *+\n(?= *+[-+.\d])")  # of the numbers below
NUMPY_SCALAR = re.compile(r"\bnp\.\w++\(([^()]*+)\)")


def read_json(lines: list[str]) -> Reading:
    """One value, or one a line, between any lines of title."""
    start = next(place for place, line in enumerate(lines) if OPENS.match(line))
    end = len(lines)
    while end > start + 1 and not lines[end - 1].rstrip().endswith(("]", "}", ")")):
        end -= 1
    for line in lines[:start] + lines[end:]:
        cells.require_title(line)
    body = lines[start:end]
    value = _load("\n".join(body))
    if value is None:
        value = list(map(_load, body))
        if None in value:
            raise unclear(body[value.index(None)], "which is not JSON, or is cut short")
    return Reading(_content(value, body[0]), body[0])


def _load(text: str) -> Any:
    """A list or a dict, or else None. Python's own spelling keeps every digit, so it serves too."""

    def record(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(dict(pairs)) < len(pairs):
            raise unclear(text, "which gives one name two values")
        return dict(pairs)

    try:
        value = json.loads(text, object_pairs_hook=record)
    except json.JSONDecodeError:
        text = re.sub(r"""(?<![\w'"])-?(?:nan|inf)\b(?!['"])""", r"'\g<0>'", text)
        try:
            value = ast.literal_eval(NUMPY_SCALAR.sub(r"\1", text.strip()))
        except (SyntaxError, ValueError, TypeError):
            return None
    return value if isinstance(value, list | tuple | dict) else None


def _content(value: Any, line: str) -> Any:
    if isinstance(value, dict):
        return _of_object({str(name): part for name, part in value.items()}, line)
    if not isinstance(value, list | tuple):
        return _content([value], line).reshape(())
    kinds = set(map(type, value))
    if kinds <= {int, float, bool, type(None)}:
        return np.array(value, float)
    if kinds == {dict}:
        if any(record.keys() != value[0].keys() for record in value):
            raise unclear(line, "whose records do not all have the same names")
        columns = {name: [record[name] for record in value] for name in value[0]}
        return PrintedTable({str(name): _content(column, line) for name, column in columns.items()})
    if not kinds & {list, tuple, dict}:
        return cells.column(list(map(str, value)), [line] * len(value))
    if not kinds <= {list, tuple} or len(set(map(len, value))) > 1:
        raise unclear(line, "whose lists are not all of one length")
    with contextlib.suppress(TypeError, ValueError):
        return np.array(value, float)
    return _content([dict(enumerate(row)) for row in value], line)


def _of_object(value: dict[str, Any], line: str) -> dict[str, Any]:
    """The layouts of `DataFrame.to_json` are tables."""
    inner = [set(part) if isinstance(part, dict) else None for part in value.values()]
    if {"columns", "data"} <= value.keys() <= {"columns", "data", "index"}:
        records = [dict(zip(value["columns"], row, strict=True)) for row in value["data"]]
        labels = value.get("index", range(len(records)))
    elif not inner or not inner[0] or inner.count(inner[0]) < len(inner):
        return {name: _content(part, line) for name, part in value.items()}
    elif all(str(label).isdigit() for label in inner[0]):
        labels = list(next(iter(value.values())))
        records = [{name: part[label] for name, part in value.items()} for label in labels]
    else:
        labels, records = list(value), list(value.values())
    return PrintedTable({"": np.array(list(map(str, labels)), object), **_content(records, line)})


def read_assignments(lines: list[str]) -> Reading:
    """A name that repeats is a series. A list of values may go on in the lines below."""
    while not (NAME.search(lines[-1]) or re.search(r"\d|\]|^\W*(?i:nan?|inf)\b", lines[-1])):
        cells.require_title(lines.pop())
    title, *rest = NAME.split("\n".join(lines))
    for line in title.splitlines():
        cells.require_title(line)
    found: dict[str, list[Any]] = {}
    for phrase, word, text in zip(rest[::3], rest[1::3], rest[2::3]):
        if text.strip():
            found.setdefault(phrase or word, []).append(_value(text, lines))
    parts = {
        name: _content(values, _line_of(name, lines)) if values[1:] else _content(values[0], name)
        for name, values in found.items()
    }
    counts = set(map(len, found.values()))
    are_rows = len(counts) == 1 and counts != {1}
    return Reading(PrintedTable(parts) if are_rows else parts, next(filter(NAME.search, lines)))


def _value(text: str, lines: list[str]) -> Any:
    own, *below = text.rstrip().splitlines()
    text = text.strip().rstrip(",;")
    if text.startswith(("[", "(", "{")) and (value := _load(text)) is not None:
        return value
    values = cells.numbers(re.split(r"\s*+[,;]\s*+|\s++", text))
    if values is not None and not (below and len(re.findall(r"[^\s,;]++", own)) == 1):
        return values.tolist() if len(values) > 1 else values.item()
    for line in below:
        if own.strip() and re.search(r"\b\d", line):
            raise unclear(_line_of(own, lines), f"and then {line[:200]!r}, which has no name")
        cells.require_title(line)
    if below and own.strip():
        return _value(own, lines)
    if not cells.is_label(text) or not cells.DATE.match(text) and re.search(r"\s\W*\d", text):
        raise unclear(_line_of(own, lines), cells.MIXED)
    if cells.FAILURE.search(text):
        cells.require_title(_line_of(own, lines))
    return text


def _line_of(text: str, lines: list[str]) -> str:
    return next(line for line in lines if text in line)

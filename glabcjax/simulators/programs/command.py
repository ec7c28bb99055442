"""Putting parameters into a command."""

import difflib
import re
from collections.abc import Mapping, Sequence

import numpy as np

BRACES = re.compile(r"\{([^{}]++)\}")
INDEXED = re.compile(r"(.+?)((?:\[[-\d,: ]++\])++)")
FORMAT = re.compile(r"[<>^]?[-+]?\d{0,3}(?:\.\d{1,3})?[deEfFgG%]")  # not a script's {rate: 5}
NAME = re.compile(r"\s*+([^\W\d][\w.-]*+)(?:\[[^\]]*+\])*+(?:[:!]\S*+)?\s*+")
OPTION = re.compile(r"--?[A-Za-z][\w.-]*+")
SIMILAR = 0.7  # by difflib's ratio; two letters swapped among four give 0.75

Values = Mapping[str, np.ndarray]


def fill(command: Sequence[str], values: Values) -> tuple[list[str], str | None]:
    """The arguments of one call, and a warning if a placeholder seems to be misspelt."""
    used: set[str] = set()
    unknown: list[str] = []

    def replace(braces: re.Match[str]) -> str:
        found = _look_up(braces[1], values)
        if found is None:
            unknown.append(braces[1])
            return braces[0]
        used.add(found[0])
        return found[1]

    arguments = [BRACES.sub(replace, part) for part in command]
    return arguments, _misspelling(unknown, [name for name in values if name not in used])


def _look_up(field: str, values: Values) -> tuple[str, str] | None:
    """The parameter that a field names and its text, or None if the braces are not ours."""
    readings = [(field, "")]
    target, colon, specification = field.rpartition(":")
    if colon and FORMAT.fullmatch(specification):
        readings.append((target, specification))
    for target, specification in readings:
        if target in values:  # which comes first, since a name may itself look like beta[0]
            return target, _text(values[target], specification, field)
        if (indexed := INDEXED.fullmatch(target)) and indexed[1] in values:
            entries = _entries(indexed[1], values[indexed[1]], indexed[2])
            return indexed[1], _text(entries, specification, field)
    return None


def _entries(name: str, value: np.ndarray, subscripts: str) -> np.ndarray:
    try:
        found = value
        for subscript in subscripts[1:-1].split("]["):
            found = found[tuple(map(_position, subscript.split(",")))]
        return found
    except (IndexError, TypeError, ValueError):
        raise IndexError(
            f"The command has {{{name}{subscripts}}}, but {name!r} has shape {np.shape(value)}. "
            "Entries are counted from 0, or from -1 at the end."
        ) from None


def _position(text: str) -> int | slice:
    if ":" not in text:
        return int(text)
    return slice(*(int(bound) if bound.strip() else None for bound in text.split(":")))


def _text(value: np.ndarray, specification: str, field: str) -> str:
    """An array is one argument, with commas between its entries."""
    entries = np.ravel(value).tolist()
    if not specification:
        return ",".join(map(_exactly, entries))
    if specification.endswith("d"):
        if any(entry % 1 for entry in entries):
            raise ValueError(
                f"The command has {{{field}}}, which takes whole numbers, but got {value}. To "
                f"round, write {{{field[:-1]}.0f}}."
            )
        entries = list(map(int, entries))
    return ",".join(format(entry, specification) for entry in entries)


def _exactly(entry: float) -> str:
    """To its last digit, and with no exponent: a parser may take -3e-05 for an option."""
    if not isinstance(entry, float):
        return str(int(entry))
    if entry < 0 or 1e-20 < entry < 1e20:
        return np.format_float_positional(entry, trim="0")
    return repr(entry)  # written out, it might not fit the buffer of an old program


def _misspelling(unknown: list[str], unused: list[str]) -> str | None:
    spellings = {name.casefold(): name for name in unused}
    for field in unknown if unused else ():
        name = NAME.fullmatch(field)
        if name is None:
            continue
        written = name[1].casefold()
        close = difflib.get_close_matches(written, spellings, 1, SIMILAR)
        close += [own for own in spellings if sorted(own) == sorted(written)]
        close += [own for own in spellings if own == field.strip().casefold()]
        if close:
            meant = spellings[close[0]]
            return (
                f"The command has {{{field}}}, which is passed on as it stands, and does not use "
                f"{meant!r}. Did you mean {{{meant}}}?"
            )
    return None


def advice(command: Sequence[str], arguments: Sequence[str]) -> str:
    """For a call that failed: how to pass a value that a parser may have taken for an option."""
    for option, template, argument in zip(command, command[1:], arguments[1:]):
        is_filled = template != argument and template.startswith("{")
        is_plain = re.fullmatch(r"-\d*+\.?\d++|-\d++", argument)
        if is_filled and argument.startswith("-") and not is_plain:
            start = f"\nThe program may have taken {argument[:40]!r} for an option. "
            if OPTION.fullmatch(option):
                return f"{start}If so, give '{option}={template}' as one argument."
            return f"{start}If so, put '--' before {template!r}."
    return ""

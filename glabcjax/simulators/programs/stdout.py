"""What a program printed, and which reading of it is the data."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from glabcjax.simulators.labels import Labels
from glabcjax.simulators.programs import blocks, dialects, lines, matching, tables
from glabcjax.simulators.programs.matching import Match
from glabcjax.simulators.programs.readings import (
    Alternative,
    Doubt,
    Reading,
    UnclearOutput,
    Use,
    counts,
    unclear,
)


class Printed(np.ndarray):
    """The numbers of one call. An array derived from it is plain numbers, with no names."""

    output: "Output | None" = None
    parsed: Any = None  # what `parse=` gave, which stands in their place
    warning: str | None = None  # about the command

    def as_data(self, names: Labels, shapes: Any, is_checked: bool) -> tuple[Any, str | None]:
        """The data, and any warning. They are `is_checked` if their shape must be the observed."""
        if self.parsed is not None:
            return self.parsed, self.warning
        numbers = np.asarray(self)
        output = self.output
        if output is None or numbers.tobytes() != output.whole.numbers.tobytes():
            return matching.match(Reading(numbers), names, shapes).data, self.warning
        data, doubt = output.choose(names, shapes, is_checked)
        warnings = [str(warning) for warning in (self.warning, doubt) if warning]
        return data, "\n".join(warnings) or None


def read(printed: str) -> Printed:
    """Output that no observed data could make sense of is refused here, and so fails its call."""
    text, comments = dialects.without_comments(dialects.plain(printed))
    usual, doubt = dialects.usual(text)
    found = blocks.read_blocks(usual)
    found.doubt = found.doubt or doubt
    if not found.readings:
        if found.garbled or found.doubt:
            raise UnclearOutput(str(found.garbled or found.doubt))
        raise UnclearOutput(
            f"The program printed no number. Its output was {printed[:200]!r}. If it writes its "
            "data to a file, read that with parse=."
        )
    output = Output(text, comments, found, blocks.joined(found.readings))
    numbers = matching.squeezed(output.whole.numbers).copy().view(Printed)
    numbers.output = output
    return numbers


def carrying(parsed: Any, warning: str) -> Printed:
    printed = np.empty(0).view(Printed)
    printed.parsed = parsed
    printed.warning = warning
    return printed


@dataclasses.dataclass
class Output:
    text: str
    comments: str  # which may name the columns
    found: blocks.Blocks
    whole: Reading  # every number that was found

    def choose(self, names: Labels, shapes: Any, is_checked: bool) -> tuple[Any, Doubt | None]:
        """All the numbers if they fit the observed data, and else another reading that does."""
        whole = _with_header(self.whole, self.comments, names)
        first: Match | UnclearOutput
        try:
            first = self._match_whole(whole, names, shapes)
        except UnclearOutput as refusal:
            first = refusal
        doubt = self._doubt(first)
        if isinstance(first, Match) and first.fits:
            is_settled = is_checked or doubt is None or not doubt.is_prose
            return first.data, first.doubt or (None if is_settled else doubt)

        likelier = None
        for other in self._alternatives(whole):
            try:
                second = matching.match(other.reading, names, shapes)
            except UnclearOutput:
                continue
            if isinstance(first, Match) and first.is_by_name and not second.is_by_name:
                continue
            if not second.fits:
                if other.is_likelier and likelier is None:
                    likelier = (second.data, other.doubt)
            elif other.use is Use.REFUSE:
                raise UnclearOutput(str(other.doubt))
            elif is_checked:
                return second.data, second.doubt
            elif other.use is Use.MENTION and isinstance(first, Match):
                return first.data, other.doubt
            else:
                return second.data, second.doubt or other.doubt

        if isinstance(first, UnclearOutput):
            raise first
        if is_checked:
            raise _misfit(whole, first, shapes, self.found.garbled or doubt)
        if likelier is not None and not first.is_by_name:
            return likelier
        return first.data, first.doubt or _open_doubt(whole, first, shapes, doubt)

    def _match_whole(self, whole: Reading, names: Labels, shapes: Any) -> Match:
        found = matching.match(whole, names, shapes)
        is_all_prose = all(reading.doubt for reading in self.found.readings)
        if self.found.garbled and is_all_prose and not found.is_by_name:
            raise UnclearOutput(str(self.found.garbled))
        return found

    def _doubt(self, first: Match | UnclearOutput) -> Doubt | None:
        if self.found.garbled:
            return Doubt(self.found.garbled.line, f"{lines.PROSE}, and was left out", True)
        doubt = self.whole.doubt
        if isinstance(first, Match) and first.is_by_name and doubt and doubt.cause == lines.UNNAMED:
            doubt = None  # the words turned out to be names
        return doubt or self.found.doubt

    def _alternatives(self, whole: Reading) -> Iterator[Alternative]:
        for alone in blocks.data_alone(self.found.readings):
            yield alone
            for other in blocks.other_layouts(alone.reading):
                yield other._replace(doubt=alone.doubt)
        yield from blocks.other_layouts(whole)
        for text, doubt, use in dialects.unusual(self.text):
            try:
                found = blocks.read_blocks(text)
            except UnclearOutput:
                continue
            if found.readings:
                yield Alternative(blocks.joined(found.readings), doubt, use)
                for alone in blocks.data_alone(found.readings):
                    yield Alternative(alone.reading, doubt, use)


def _with_header(reading: Reading, comments: str, names: Labels) -> Reading:
    """A comment names the columns if it has a word for each, and the observed data have one."""
    if not comments or reading.columns or reading.parts:
        return reading
    numbers = np.atleast_2d(reading.numbers)
    wanted = names.order or [label for axis in names.axes for label in axis or ()]
    nearest_first = comments.strip().split("\n")[::-1]
    for line in nearest_first:
        words = line.lstrip(" #")
        columns = tables.split(words, tables.delimiter_of(words))
        if numbers.shape[1:] == (len(columns),) and any(matching.find(wanted, columns)):
            return dataclasses.replace(reading, numbers=numbers, columns=columns, line=line)
    return dataclasses.replace(reading, title=nearest_first[0])


def _misfit(whole: Reading, first: Match, shapes: Any, doubt: Doubt | None) -> UnclearOutput:
    if isinstance(first.data, dict):
        printed: Any = {name: part.shape for name, part in first.data.items()}
    else:
        printed = first.data.shape
    observed = dict(shapes) if matching.is_dict(shapes) else shapes
    cause = (
        f"{doubt.cause if doubt else 'where its data begin'}. The simulated data has shape "
        f"{printed} but the observed data has shape {observed}. If the length varies, pass a "
        "summary= that gives a fixed number of statistics"
    )
    return unclear(doubt.line if doubt else whole.line, cause)


def _open_doubt(whole: Reading, first: Match, shapes: Any, doubt: Doubt | None) -> Doubt | None:
    """What to say of data for a summary that have another shape than the observed."""
    if doubt is not None and doubt.is_prose:
        return doubt
    if matching.is_dict(shapes):
        is_table = isinstance(first.data, dict) and doubt and doubt.cause == lines.COMMA
        return None if is_table and len(shapes) == 2 and not whole.parts else doubt
    printed = first.data.shape
    if len(printed) == len(shapes) > 1 and printed[1:] == shapes[1:]:  # only more or fewer rows
        return None if doubt is None or doubt.cause == lines.COMMA else doubt
    if doubt is not None:
        return doubt
    if len(whole.parts) > 1 or len(whole.columns) > 1:
        return Doubt(whole.line, "with several names, whose values were all taken as the data")
    if len(printed) != 2:
        return None
    is_crossed = len(shapes) == 2 and printed[0] not in (shapes[0], printed[1])
    has_labels = math.prod(shapes) in printed or (printed[0] > 1 and counts(first.data[:, 0]))
    if is_crossed or (len(shapes) < 2 and has_labels):
        cause = f"the start of a table of shape {printed}; the observed data have shape {shapes}"
        return Doubt(whole.line, cause)
    return None

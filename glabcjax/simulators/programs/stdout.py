"""What a program printed: which format it is in, and whether it is data at all."""

import json
import re
from typing import Any

import numpy as np

from glabcjax.simulators.labels import Labels
from glabcjax.simulators.programs import matching, records, tables
from glabcjax.simulators.programs.cells import unclear

R = 'R, which rounds and cuts. Use write.csv(x, row.names = FALSE), or cat(sprintf("%.17g", x))'
MATLAB = "MATLAB or Octave, which round and scale. Use fprintf('%.17g\\n', x.')"
NUMPY = "NumPy or the like, which rounds and cuts. Use print(json.dumps(x.tolist()))"
PANDAS = "pandas, which rounds and cuts. Use print(x.to_csv())"
JULIA = "Julia, which rounds and cuts. Use DelimitedFiles.writedlm(stdout, x)"
DISPLAYS = {  # by how a line begins
    r"# A tibble|\[\d++\] ++\S|\[,\d++\]|<\w++> ++<|, , \w++$": R,
    r"ans =|\w++(?:\([:,\d]++\))? =$|1\.0++e[+-]\d++ \*$|Columns \d++ (?:through|and)": MATLAB,
    r"\[\d++ rows x \d|(?:(?:Name|Freq|Length): .*)?dtype: \w++$": PANDAS,
    r"\d++(?:-element|(?:×\d++)++) \w|\[[^\[\],;\n]++;": JULIA,
    r"(?:\w++ ?[=:] ?)?\[++ *+(?:[-+.\de]++|nan|-?inf|True|False)(?: ++[^\s,\]]|\]\n \[)": NUMPY,
    r".*?\b(?:[aA]rray|tensor)\(\[": NUMPY,
}
DISPLAY = re.compile("(?m)^ *+(?:" + "|".join(f"({pattern})" for pattern in DISPLAYS) + ")")
ALARM = re.compile(
    r"""(?im)(?:^\W*+|[,{] *+["'])(error|warning|fatal|killed|exit)(?: code| status)?["']?"""
    r"""(?:[ :]++[1-9]\d*+(?![.e,])|: *+["']?(?!null|none|false|nan?\b|inf)[a-z])"""
)
COLOUR = re.compile(r"\x1b(?:\[[\d;?]*+[A-Za-z]|\(B)")
THOUSANDS = re.compile(r"(?<=\d)[\xa0\u2009\u202f](?=\d{3}(?!\d))")
CHARACTERS = str.maketrans("\0\xa0\u2212\uff0e\u2502", "  -.|", "\x1a\ufeff\u200b")
QUOTED = re.compile(r'(?<![^,;\t\n])"(?:[^"]|"")*+"')
COMMENT = re.compile(r'(?m)^ *+(?:#(?![A-Z/0]++[!?]|N/A|##++[,;\t])|//)(.*)|[ \t]#[ \t][^"\n]*+$')
RULE = re.compile(r"(?m)^(?=.*?(?:[-=─━]{3}|\|:?-))[-=+|:_ \t\u2500-\u257f]++$")
ENDS = 4000  # characters, within which a display shows itself


class Printed(np.ndarray):
    """The numbers of one call. An array derived from it is plain numbers, with no names."""

    reading: tables.Reading | None = None
    parsed: Any = None  # what `parse=` gave, which stands in their place
    warning: str | None = None  # about the command

    def require_data(self, names: Labels) -> None:
        """`Error 137` is a name and its value only if the observed data have that name."""
        if self.reading and self.reading.words and not matching.has_any(names, self.reading.words):
            raise unclear(self.reading.line, "which is a message, and not data")

    def as_data(self, names: Labels, shapes: Any, is_checked: bool) -> Any:
        """They are `is_checked` if their shape must be the observed."""
        if self.parsed is not None:
            return self.parsed
        numbers = np.asarray(self)
        reading = self.reading
        if reading is None or numbers.tobytes() != matching.numbers_of(reading.content).tobytes():
            reading = tables.Reading(numbers, str(numbers))
        return matching.Matcher(reading, is_checked).data(names, shapes)


def decode(output: bytes) -> str:
    return output.decode(json.detect_encoding(output), errors="replace")


def read(printed: str) -> Printed:
    """Output that no observed data could make sense of is refused here, and so fails its call."""
    text = COLOUR.sub("", printed).replace("\r\n", "\n").replace("\r", "\n")
    text = (text if text.isascii() else THOUSANDS.sub("", text)).translate(CHARACTERS)
    _refuse_displays(text)
    remarks = [remark for remark in COMMENT.findall(text[:ENDS]) if remark.strip()]
    text = RULE.sub("", COMMENT.sub("", text))
    if '"' in text and any(line.count('"') % 2 for line in text.split("\n")):
        text = QUOTED.sub(lambda cell: cell[0].replace("\n", " "), text)
    lines = list(filter(str.strip, text.split("\n")))
    opens = records.OPENS.search(text)
    if opens and not re.search(r"=|\b\d", text[: opens.start()]):
        reading = records.read_json(lines)
    elif records.ASSIGNS.search(text) or len(records.HEADING.findall(text)) > 1:
        reading = records.read_assignments(lines)
    else:
        reading = tables.read(lines, remarks)
    if alarm := ALARM.search(text):
        reading = reading._replace(line=_line_at(text, alarm.end()), words=[alarm[1]])
    whole = matching.numbers_of(reading.content)
    if not whole.size:
        raise unclear(printed, "which has no number")
    numbers = np.atleast_1d(whole.squeeze() if whole.ndim == 2 else whole).copy().view(Printed)
    numbers.reading = reading
    return numbers


def carrying(parsed: Any, warning: str) -> Printed:
    printed = np.empty(0).view(Printed)
    printed.parsed = parsed
    printed.warning = warning
    return printed


def _refuse_displays(text: str) -> None:
    ends = text if len(text) < 2 * ENDS else text[:ENDS] + text[-ENDS:]
    if display := DISPLAY.search(ends):
        language = list(DISPLAYS.values())[(display.lastindex or 1) - 1]
        raise unclear(_line_at(ends, display.start()), f"a display by {language}")
    # A data frame's header is aligned to the right, and leaves room for the row names.
    for header, row in re.findall(r"(?m)^( .*\S.*)\n(?=(\S.*))", ends)[:1]:
        is_index_name = len(row.split()) == 1 and row.endswith("  ")
        if len(header) == len(row) and (len(row.split()) > len(header.split()) or is_index_name):
            raise unclear(header, f"a display by {PANDAS}; or by {R}")


def _line_at(text: str, position: int) -> str:
    return text[text.rfind("\n", 0, position) + 1 :].partition("\n")[0]

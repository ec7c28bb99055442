"""Rewriting output in one dialect: no colours, no decoration, and a point for the decimal mark."""

import codecs
import re
from collections.abc import Iterator
from typing import NamedTuple

from glabcjax.simulators.programs.readings import Doubt, Use, unclear

# Each applies only if its first text occurs, since looking for that is many times faster.
REWRITES = [
    (trigger, re.compile(pattern, re.MULTILINE), replacement)
    for trigger, pattern, replacement in [
        ("\x1b", r"\x1b(?:\[[\d;?]*+[A-Za-z]|\(B|\][^\a\x1b\n]*+(?:\a|\x1b\\))", ""),
        ("np.", r"\bnp\.(?:float|u?int)\d++\(([^()\n]*+)\)|\bnp\.(True|False)_", r"\1\2"),
        ("shape=(", r"(?<=\]),\s++shape=\([\d, ]*+\)", ""),
        ("dtype=", r",\s++dtype=[\w.]++(?:, weak_type=True)?(?=\))", ""),
        ("rray(", r"\b[Aa]rray\(([^()]*+)\)", r"\1"),
        ("tensor(", r"\btensor\(([^()]*+)\)", r"\1"),
        ("{Float", r"^\d++(?:-element|×\d++) \w++\{\w++\}:$", ""),  # Julia
        ("{Int", r"^\d++(?:-element|×\d++) \w++\{\w++\}:$", ""),
        (" rows x ", r"^\[\d++ rows x \d++ columns\]$", ""),  # pandas
        (" \\\n", r" \\$", ""),
        ("Time Series:", r"^Time Series:\nStart = .*\nEnd = .*\nFrequency = .*$", ""),  # R
        ("[[1]]\n", r"^\[\[\d++\]\]\n(?= *+\[,?1\] )", ""),
        (",]", r"^ *+\[(\d++),\](?= )", r"row.\1"),
        ("[,", r"\[,(\d++)\]", r"column.\1"),
        ("[1] ", r"\n *+\[(?![01]\])\d++\] (?= *+\S)", " "),
        ("] ", r"^ *+\[\d++\] (?= *+[^\s\[])", ""),
        (',"', r'(,"[^"\n,][^"\n]*+)\n([^"\n]*+"(?:,|$))', r"\1 \2"),  # a cell of two lines
        ("sep=", r"\Asep=.$", ""),  # Excel
    ]
]
CHARACTERS = {
    "\r\n": "\n",
    "\r": "\n",
    "\f": "\n",
    "\v": "\n",
    "\0": " ",
    "\x1a": "",
    "\N{ZERO WIDTH NO-BREAK SPACE}": "",
    "\N{ZERO WIDTH SPACE}": "",
    "\N{MINUS SIGN}": "-",
    "\N{FULLWIDTH FULL STOP}": ".",
    "\N{BOX DRAWINGS LIGHT VERTICAL}": "|",
}
THIN_SPACES = "\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
SPACED_THOUSANDS = re.compile(rf"(?<=\d)[{THIN_SPACES}](?=\d{{3}}(?!\d))")
CUT_SHORT = re.compile(r"reached (?:'max' / )?getOption|# \S+ [\d,]+ more (?:row|variable)")
COMMENT = re.compile(r"(?m)^ *+#(?![A-Z/0]++[!?,;]|N/A|##++[,;\t]).*|[ \t]#[ \t].*")
COMMENT_HEADER = re.compile(r"(?m)(?:^ *+#.*+\n){1,8}+\s*+(?=[-+.\d])")
EMPTY_ROW = re.compile(r"(?m)^ *+[,;][,; ]*+$")
GROUPED = re.compile(r"(?<![\w.,])\d++(?:[.,]\d++)++")
QUOTED_NUMBER = re.compile(r'(?<![^\s,;:\[])"[+-]?[\d.]++,\d[\d.,]*+(?:[eE][+-]?\d++)?"')
BARE_COMMA = re.compile(r",(?<=\d,)\d")
OUTER_DELIMITER = re.compile(r"[;\t]")
DECIMAL_COMMA = re.compile(r"(?:\d++|[1-9]\d{0,2}(?:\.\d{3})++)(?:,\d++)?")
DECIMAL_POINT = re.compile(r"(?:\d++|[1-9]\d{0,2}(?:,\d{3})++)(?:\.\d++)?")
DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.\d{2,4}")
ONE_NUMBER_A_LINE = re.compile(
    r"(?m)^([^\d\n,]*+)([+-]?(?:\d{1,3}(?:,\d{3})++(?:\.\d++)?|[\d.]++,\d++(?:[eE][+-]?\d++)?)) *$"
)
FORM = str.maketrans("23456789;", "11111111 ")  # digits matter only in being zero or not
LOGICAL = re.compile(r"\b(?:true|false|True|False|TRUE|FALSE)\b")
LETTER_LOGICAL = re.compile(r"(?<![^\s,;])[TF](?![^\s,;])(?! *+[=:])")
TABS = re.compile(r"\t\t++")
TWO_TABS = "where two tabs may or may not hold an empty cell"
LAST_DELIMITER = re.compile(r"(?m)[,;\t] *+$")


class Rewriting(NamedTuple):
    text: str
    doubt: Doubt
    use: Use


def decode(output: bytes) -> str:
    if output.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return output.decode("utf-32", errors="replace")
    if output.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return output.decode("utf-16", errors="replace")
    return output.decode("utf-8-sig", errors="replace")


def line_at(text: str, position: int) -> str:
    """The line around a position, or as much of it as leads there."""
    start = max(text.rfind("\n", 0, position) + 1, position - 60)
    return text[start : start + 200].partition("\n")[0]


def plain(text: str) -> str:
    """Without what a terminal or a language's printer adds around the values."""
    if text[:8].count("\0") >= 3:
        raise unclear(text, "which looks like binary data, or UTF-16 with no byte-order mark")
    for old, new in CHARACTERS.items():
        if old[0] in text:
            text = text.replace(old, new)
    for space in THIN_SPACES:
        if space in text:
            text = SPACED_THOUSANDS.sub("", text).replace(space, " ")
    if ("reached " in text or " more " in text) and (cut := CUT_SHORT.search(text)):
        raise unclear(line_at(text, cut.start()), "so some numbers were left out")
    for trigger, pattern, replacement in REWRITES:
        if trigger in text:
            text = pattern.sub(replacement, text)
    return text


def without_comments(text: str) -> tuple[str, str]:
    """The rest, and the comments just above the numbers, where NumPy writes a header."""
    if "#" not in text or text.lstrip().startswith(('{"', '[{"')):
        return text, ""
    header = COMMENT_HEADER.search(text)
    if "# " in text or "\n#" in text or text.lstrip().startswith("#"):
        end = text.find("\n", text.rfind("#")) + 1 or len(text)
        text = COMMENT.sub("", text[:end]) + text[end:]
    return text, header[0] if header else ""


def usual(text: str) -> tuple[str, Doubt | None]:
    """The likeliest meaning of commas and of empty rows."""
    doubt = None
    if re.fullmatch(r"\s*+(?:[TF]\s++)*+[TF]?", text):  # Fortran's logical values, and no other
        return text.replace("T", "1").replace("F", "0"), None
    if _may_have_empty_rows(text) and (row := EMPTY_ROW.search(text)):
        doubt = Doubt(row[0], "a row of empty cells, which was left out")
        text = EMPTY_ROW.sub("", text)
    if "\t\t" in text and _tabs_align(text):
        doubt = doubt or Doubt(line_at(text, text.index("\t\t")), TWO_TABS)
        text = TABS.sub("\t", text)
    if "," not in text or text.lstrip().startswith(("{", "[")):
        return text, doubt
    if '"' in text and (quoted := QUOTED_NUMBER.findall(text)):
        mark = _decimal_mark(text, " ".join(quoted))
        return QUOTED_NUMBER.sub(lambda cell: _with_point(cell[0], mark), text), doubt
    if _has_marked_cells(text):
        mark = _decimal_mark(text, text)
        if mark is not None:
            return _with_point(text, mark), doubt
    return text, doubt


def unusual(text: str) -> Iterator[Rewriting]:
    """Other meanings, for when the usual one does not fit the observed data."""
    expected, _ = usual(text)
    if ";" in text and (comma := BARE_COMMA.search(text)):
        cause = "where a comma may part two numbers or be a decimal mark"
        doubt = Doubt(line_at(text, comma.start()), cause)
        yield Rewriting(text.replace(";", "\n"), doubt, Use.TAKE)
    if "," in expected and (cell := ONE_NUMBER_A_LINE.search(expected)):
        cause = "where a comma may part two numbers, group thousands or be a decimal mark"
        joined = ONE_NUMBER_A_LINE.sub(lambda line: line[0].replace(",", ""), expected)
        yield Rewriting(joined, Doubt(cell[0], cause), Use.REFUSE)
    if _may_have_empty_rows(text) and (row := EMPTY_ROW.search(text)):
        filled = EMPTY_ROW.sub(lambda row: "NA" + row[0].strip() + "NA", text)
        yield Rewriting(usual(filled)[0], Doubt(row[0], "which may be a row of gaps"), Use.TAKE)
    if "\t\t" in text:
        doubt = Doubt(line_at(text, text.index("\t\t")), TWO_TABS)
        yield Rewriting(usual(re.sub(r"\t(?=\t)", "\tNA", text))[0], doubt, Use.TAKE)
        yield Rewriting(usual(TABS.sub("\t", text))[0], doubt, Use.TAKE)
    if last := LAST_DELIMITER.search(expected):
        doubt = Doubt(line_at(expected, last.start()), "which may or may not end in an empty cell")
        yield Rewriting(LAST_DELIMITER.sub(r"\g<0>NA", expected), doubt, Use.MENTION)
        yield Rewriting(LAST_DELIMITER.sub("", expected), doubt, Use.MENTION)
    if letter := LETTER_LOGICAL.search(expected):
        doubt = Doubt(line_at(expected, letter.start()), "where T and F may be names or values")
        spelt = LETTER_LOGICAL.sub(lambda one: "1" if one[0] == "T" else "0", expected)
        yield Rewriting(spelt, doubt, Use.TAKE)
    if word := LOGICAL.search(expected):
        doubt = Doubt(line_at(expected, word.start()), f"where {word[0]} may or may not be data")
        yield Rewriting(LOGICAL.sub('"flag"', expected), doubt, Use.TAKE)


def _may_have_empty_rows(text: str) -> bool:
    return text.startswith((",", ";")) or "\n," in text or "\n;" in text


def _tabs_align(text: str) -> bool:
    """Whether they line cells up. Between the cells of a table, each line has as many."""
    tabbed = [line for line in text.split("\n") if "\t" in line]
    is_table = len({line.count("\t") for line in tabbed}) == 1
    return not is_table or all("\t\t" in line for line in tabbed)


def _has_marked_cells(text: str) -> bool:
    """Whether commas occur inside cells that something else delimits."""
    if "[" in text and "]" in text and re.search(r"\[ *+[-+.\d]", text):
        return False
    comma = BARE_COMMA.search(text) if ";" in text or "\t" in text else None
    if comma is None:
        return False
    line = line_at(text, comma.start()).strip()
    header = line_at(text, text.index(","))
    is_in_text = header.count(",") == line.count(",") > 1 and not OUTER_DELIMITER.search(header)
    return bool(OUTER_DELIMITER.search(line)) and not is_in_text


def _decimal_mark(text: str, cells: str) -> str | None:
    """The one mark under which every cell is a number, or None if commas part numbers."""
    forms = set(cells.translate(FORM).split())
    found = {cell for form in forms for cell in GROUPED.findall(form)}
    found = {cell for cell in found if not DOTTED_DATE.fullmatch(cell)}
    is_comma = all(map(DECIMAL_COMMA.fullmatch, found))
    is_point = all(map(DECIMAL_POINT.fullmatch, found))
    if is_comma != is_point:
        return "," if is_comma else "."
    if cells is text and ";" in text:
        # Semicolons are used where commas are decimal marks.
        return "," if is_comma else None
    comma = QUOTED_NUMBER.search(text) or BARE_COMMA.search(text)
    raise unclear(
        line_at(text, comma.start() if comma else 0),
        "where a comma may group thousands or be a decimal mark",
    )


def _with_point(text: str, mark: str | None) -> str:
    if mark == "." or "." not in text:
        return text.replace(",", "" if mark == "." else ".")

    def rewrite(cell: re.Match[str]) -> str:
        if DOTTED_DATE.fullmatch(cell[0]):
            return cell[0]
        return cell[0].replace(".", "").replace(",", ".")

    return GROUPED.sub(rewrite, text)

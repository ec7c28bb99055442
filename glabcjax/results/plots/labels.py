"""Users' names in a figure: which are shown, and as plain text."""

from collections.abc import Collection, Sequence
from typing import Any

from glabcjax.basics.checks import one_of

PLAIN = {"parse_math": False, "usetex": False}  # or a name with $ or _ would be read as TeX
MOST_NAMED = 4  # of those that are left out


def label(axis: Any, *, x: str = "", y: str = "", title: str = "") -> None:
    axis.set_xlabel(x, **PLAIN)
    axis.set_ylabel(y, **PLAIN)
    axis.set_title(title, **PLAIN)


def select(scalars: Collection[str], parameters: Sequence[str]) -> list[str]:
    """The scalars that `parameters` names, each by itself or by its array's name."""
    choices: dict[str, list[str]] = {}
    for name in scalars:
        if name.endswith("]"):
            choices.setdefault(name.rpartition("[")[0], []).append(name)
    choices |= {name: [name] for name in scalars}
    wanted = [parameters] if isinstance(parameters, str) else parameters
    return [own for name in wanted for own in choices[one_of("parameters", name, list(choices))]]


def note_left_out(figure: Any, names: Sequence[str]) -> None:
    if not names:
        return
    text = "Not shown: " + ", ".join(names[:MOST_NAMED])
    if len(names) > MOST_NAMED:
        text += f" and {len(names) - MOST_NAMED:,} more"
    figure.supxlabel(text, fontsize="small", **PLAIN)

"""How results print: a headline, a short table and their warnings."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from glabcjax.model.decoding import scalars

MOST_ROWS = 12
WIDTH = 100


def moments(samples: Mapping[str, np.ndarray], most: int | None = None) -> Any:
    """A table of each scalar's mean, standard deviation and quantiles."""
    from glabcjax.results.table import Table  # pandas is slow to import

    rows = {
        label: [values.mean(), values.std(), *np.quantile(values, [0.05, 0.5, 0.95])]
        for label, column in list(scalars(samples, 2).items())[:most]
        if (values := column.astype(float)).size
    }
    return Table(list(rows.values()), list(rows), ["mean", "sd", "5%", "50%", "95%"])


def as_text(headline: str, samples: Mapping[str, np.ndarray], warnings: Sequence[str]) -> str:
    table = moments(samples, MOST_ROWS)
    notes = _notes(samples, warnings)
    lines = (textwrap.fill(note, WIDTH, subsequent_indent="  ") for note in notes)
    return "\n".join([headline, *[repr(table)] * (not table.empty), *lines])


def as_html(headline: str, samples: Mapping[str, np.ndarray], warnings: Sequence[str]) -> str:
    notes = "".join(f"<p>{html.escape(note)}</p>" for note in _notes(samples, warnings))
    return (
        f"<p><b>{html.escape(headline)}</b></p>{moments(samples, MOST_ROWS)._repr_html_()}{notes}"
    )


def _notes(samples: Mapping[str, np.ndarray], warnings: Sequence[str]) -> list[str]:
    more = len(scalars(samples, 2)) - MOST_ROWS
    firsts = [f"Warning: {text.partition(chr(10))[0]}" for text in warnings]
    return [f"and {more:,} more in summary()"] * (more > 0) + firsts

"""A summary table that keeps every digit, and prints only those that mean something."""

import math
import textwrap
from typing import Any

import pandas

WIDTH = 100
COUNTS = ("ess", "recycled_ess")  # columns that begin so are printed whole
ERRORS = ("mcse_mean", "mcse")


class Table(pandas.DataFrame):
    @property
    def _constructor(self) -> Any:
        return Table

    def __repr__(self) -> str:
        note = f"\n{self.attrs['note']}" if "note" in self.attrs else ""
        return self._as_text().to_string(line_width=WIDTH) + textwrap.fill(
            note, WIDTH, replace_whitespace=False
        )

    def _repr_html_(self) -> str:
        return self._as_text().to_html()

    def _as_text(self) -> pandas.DataFrame:
        rows = [_format_row(row) for row in pandas.DataFrame(self).to_dict("records")]
        return pandas.DataFrame(rows, self.index, self.columns)


def _format_row(row: dict[Any, Any]) -> list[str]:
    """To the first digit of the Monte Carlo error or, without one, the third of the spread."""
    spreads = [row.get(name) for name in ERRORS] + [
        0.01 * row["sd"] if isinstance(row.get("sd"), float) else None
    ]
    error = next((s for s in spreads if isinstance(s, float) and 0 < s < math.inf), None)
    return [_format(str(name), value, error) for name, value in row.items()]


def _format(column: str, value: Any, error: float | None) -> str:
    if not isinstance(value, float) or not math.isfinite(value):
        return str(value)
    if column.startswith(COUNTS) or column == "r_hat":
        return f"{value:.{2 * (column == 'r_hat')}f}"
    if error is None or column.startswith("mcse"):
        return f"{value:.{4 if error is None else 1}g}"
    decimals = -math.floor(math.log10(error))
    if -5 < decimals <= 7:
        return f"{round(value, decimals):.{max(decimals, 0)}f}"
    return f"{value:.{max(math.floor(math.log10(max(abs(value), error))) + decimals, 0)}e}"

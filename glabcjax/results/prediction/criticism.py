"""How surprising each observed value is, by the data's own labels."""

from typing import Any, NamedTuple

import numpy as np

from glabcjax.learning.criticism.surprise import NAMED, surprising
from glabcjax.model.model import Model
from glabcjax.results.diagnostics import checks
from glabcjax.results.diagnostics.checks import Check
from glabcjax.results.prediction.axes import Axes, as_text, axes_of, entries
from glabcjax.simulators import data
from glabcjax.storage.outline import Record


class Criticism(NamedTuple):
    values: Any  # the data, or their summary unless that goes value by value
    axes: Axes
    p_values: np.ndarray  # flat; NaN for a gap
    left_out: np.ndarray  # by a robust fit
    is_of_data: bool = True
    weighed: Record | None = None  # an exact answer's draws and log weights, which know its model

    @classmethod
    def of(cls, model: Model, p_values: np.ndarray, left_out: np.ndarray | None) -> "Criticism":
        """Of the outputs that the model compares. Any further ones are their lengths."""
        target = model.comparison.target
        size = data.size(target)
        left_out = np.zeros(size, bool) if left_out is None else left_out[:size]
        if not _goes_value_by_value(model):
            return cls(target, {}, p_values[:size], left_out, is_of_data=False)
        return cls(model.observed, axes_of(model.names, model.observed), p_values[:size], left_out)

    @classmethod
    def from_record(cls, record: Record) -> "Criticism":
        return cls(
            record["values"],
            record["axes"],
            record["p values"],
            record["left out"],
            record["of data"],
            record["weighed"],
        )

    def to_record(self) -> Record:
        return {
            "values": self.values,
            "axes": self.axes,
            "p values": self.p_values,
            "left out": self.left_out,
            "of data": self.is_of_data,
            "weighed": self.weighed,
        }

    @property
    def is_surprising(self) -> np.ndarray:
        return surprising(self.p_values, NAMED) | self.left_out

    def check(self) -> Check:
        """Of the values that were fitted."""
        return checks.explains_each_value(
            np.where(self.left_out, np.nan, self.p_values), self._name
        )

    def messages(self) -> list[str]:
        if not self.left_out.any():
            return []
        return [
            f"robust=True left out {self._name(self.left_out)}, which the model cannot explain, "
            "and fitted the rest. See `surprise`."
        ]

    def table(self) -> Any:
        import pandas

        order, labels = entries(self.axes, self.values)
        columns = {
            "value": data.flatten(self.values)[order],
            "p_value": self.p_values[order],
            "surprising": self.is_surprising[order],
        }
        frame = pandas.DataFrame(columns, pandas.Index(labels))
        return frame[frame.p_value.notna().to_numpy()]

    def _name(self, is_chosen: np.ndarray) -> str:
        order, labels = entries(self.axes, self.values)
        chosen = np.flatnonzero(is_chosen[order])
        worst = np.sort(chosen[np.argsort(self.p_values[order][chosen])[: checks.MOST_NAMED]])
        more = f" and {len(chosen) - len(worst):,} more" if len(chosen) > len(worst) else ""
        return ", ".join(as_text([labels[place] for place in worst])) + more


def _goes_value_by_value(model: Model) -> bool:
    """Whether the summary, if any, keeps the data's shape and their order, as a logarithm does."""
    comparison = model.comparison
    if comparison.summary is None:
        return True
    if data.shapes(comparison.target) != data.shapes(model.observed):
        return False
    is_present = data.parts(data.unflatten(comparison.present, comparison.target))
    for raw, own, kept in zip(
        data.parts(model.observed), data.parts(comparison.target), is_present
    ):
        steps = np.diff(np.asarray(own, float)[kept][np.argsort(np.asarray(raw)[kept])])
        if steps.min(initial=0) < 0 < steps.max(initial=0):
            return False
    return True

"""The form of a host simulator's output, where it need not be that of the data."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from glabcjax.simulators import data, labels
from glabcjax.simulators.labels import Labels
from glabcjax.simulators.programs import matching
from glabcjax.simulators.programs.stdout import Printed

WHAT = "The simulator's output"


class Form(NamedTuple):
    """Every later output is put in this order, and must have this shape."""

    names: Labels
    shapes: Any  # one, or a pair with its name for each array

    @classmethod
    def of(cls, names: Labels, arranged: Any) -> "Form":
        shapes = data.shapes(arranged)
        return cls(names, tuple(shapes.items()) if isinstance(shapes, dict) else shapes)

    @property
    def zeros(self) -> Any:
        if self.shapes and isinstance(self.shapes[0], tuple):
            return {name: np.zeros(shape) for name, shape in self.shapes}
        return np.zeros(self.shapes)


def forms_of(observed: Form, output: Any) -> list[Form]:
    """The ways to read one output: as the data are laid out, if it can be, and as it came."""
    if isinstance(output, Printed) and output.parsed is not None:
        output = output.parsed
    forms = []
    with contextlib.suppress(TypeError, ValueError):
        fitted = output.as_data(*observed, True) if isinstance(output, Printed) else output
        if Form.of(observed.names, labels.align(WHAT, fitted, observed.names)) == observed:
            forms.append(observed)
    if isinstance(output, Printed):
        output = matching.as_printed(output.reading) if output.reading else np.asarray(output)
    own = labels.labels_of(output)
    names = _in_rows_of(observed.names, own, labels.align(WHAT, output, own))
    return [*forms, Form.of(names, labels.align(WHAT, output, names))]


def _in_rows_of(observed: Labels, own: Labels, arranged: Any) -> Labels:
    """An array with a row for each of the data's is matched with them by their labels."""
    if isinstance(arranged, Mapping):
        known = dict(observed.parts)
        parts = (
            (name, _in_rows_of(known.get(name, observed), part, arranged[name]))
            for name, part in own.parts
        )
        return own._replace(parts=tuple(parts))
    if not observed.rows or arranged.shape[:1] != (len(observed.rows),):
        return own
    if own.dims and set(own.rows or ()) != set(observed.rows):  # it may be another dimension
        return own
    rows = observed.parts[0][1] if observed.parts else observed
    return rows._replace(axes=(observed.rows, *own.axes[1:]), dims=own.dims)

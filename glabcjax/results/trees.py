"""Nested values as plain arrays beside a JSON outline. Only the classes listed here are rebuilt."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from glabcjax.adaptation.population import MoveRate, Population
from glabcjax.adaptation.search import Trial
from glabcjax.adaptation.settings import Tuning
from glabcjax.chains.chains import Trajectory
from glabcjax.chains.outputs import Simulations
from glabcjax.folder import Arrays
from glabcjax.learning.likelihood.mixture_density import Shape
from glabcjax.learning.measurement import MeasurementError
from glabcjax.learning.rounds import RoundState
from glabcjax.model.candidates import Candidates
from glabcjax.model.space import Space
from glabcjax.proposals.families import Defensive
from glabcjax.proposals.gaussians import Gaussians
from glabcjax.proposals.mixture import Tailed
from glabcjax.results.trust.checks import Check
from glabcjax.storage.frozen.features import Run
from glabcjax.storage.frozen.scaling import OutputTransform, Standardiser
from glabcjax.storage.frozen.summaries import Features, PointMasses, StandardFeatures, Summaries

# Stored files name these classes and their fields. A new field needs a default, and a class that
# is renamed keeps its entry.
CLASSES: dict[str, Any] = {
    "Candidates": Candidates,
    "Check": Check,
    "Defensive": Defensive,
    "Features": Features,
    "Gaussians": Gaussians,
    "MeasurementError": MeasurementError,
    "MoveRate": MoveRate,
    "OutputTransform": OutputTransform,
    "PointMasses": PointMasses,
    "Population": Population,
    "RoundState": RoundState,
    "Run": Run,
    "Shape": Shape,
    "Simulations": Simulations,
    "StandardFeatures": StandardFeatures,
    "Standardiser": Standardiser,
    "Summaries": Summaries,
    "Tailed": Tailed,
    "Trajectory": Trajectory,
    "Trial": Trial,
    "Tuning": Tuning,
}
NAMES = {cls: name for name, cls in CLASSES.items()}


def to_arrays(tree: Any) -> Arrays:
    arrays: Arrays = {}

    def outline(node: Any) -> Any:
        if isinstance(node, np.ndarray | np.generic | jax.Array):
            arrays[str(len(arrays))] = np.asarray(node)
            return ["scalar" if isinstance(node, np.generic) else "array", str(len(arrays) - 1)]
        if isinstance(node, Space):
            return ["space", None]
        if type(node) in NAMES:
            names = node.__dataclass_fields__ if dataclasses.is_dataclass(node) else node._fields
            return [NAMES[type(node)], {name: outline(getattr(node, name)) for name in names}]
        if isinstance(node, Mapping):
            return ["dict", {name: outline(value) for name, value in node.items()}]
        if type(node) in (list, tuple):
            return [type(node).__name__, [outline(value) for value in node]]
        if node is None or isinstance(node, bool | int | float | str):
            return ["value", node]
        raise TypeError(f"A {type(node).__name__} cannot be stored.")

    text = json.dumps(outline(tree))
    return arrays | {"outline": np.frombuffer(text.encode(), np.uint8)}


def from_arrays(arrays: Arrays, space: Space | None = None) -> Any:
    def build(node: Any) -> Any:
        kind, content = node
        if kind in ("array", "scalar"):
            return arrays[content] if kind == "array" else arrays[content][()]
        if kind in ("list", "tuple"):
            return (list if kind == "list" else tuple)(map(build, content))
        if kind in ("space", "value"):
            return space if kind == "space" else content
        fields = {name: build(value) for name, value in content.items()}
        return fields if kind == "dict" else CLASSES[kind](**fields)

    return build(json.loads(arrays["outline"].tobytes()))

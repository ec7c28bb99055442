"""A plain record as numbered arrays beside a JSON outline, and back.

A record is made of dicts, lists, tuples, arrays, numbers, text and None. Its keys stay inside the
outline, so a user's names never become the names of files.
"""

import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from glabcjax.storage.folder import Arrays, Entry, Folder, damaged

Record = dict[str, Any]
OUTLINE = "outline"

# Formats 2 to 4 tagged each object with the name of its class. They are read as plain dicts.
OLD_CLASSES = frozenset(
    {
        "Candidates",
        "Check",
        "Defensive",
        "Features",
        "Gaussians",
        "MeasurementError",
        "MoveRate",
        "OutputTransform",
        "PointMasses",
        "Population",
        "RoundState",
        "Run",
        "Shape",
        "Simulations",
        "StandardFeatures",
        "Standardiser",
        "Summaries",
        "Tailed",
        "Trajectory",
        "Trial",
        "Tuning",
    }
)


class UnknownTag(ValueError):
    """An outline holds a kind of value that this release cannot read."""


def read(folder: Folder, entry: Entry) -> Any:
    """The record in a file. Formats 1 to 4 wrote some with no outline: those are flat dicts."""
    arrays = folder.read(entry)
    if OUTLINE not in arrays:
        return arrays
    try:
        return from_arrays(arrays)
    except UnknownTag as error:
        raise ValueError(
            f"{folder.path / entry['name']} cannot be read. {error} Nothing was changed, and the "
            "folder is safe. Open it with the release that wrote it, or a newer one."
        ) from None
    except (KeyError, TypeError, ValueError):
        raise damaged(folder.path / entry["name"], "is damaged") from None


def to_arrays(record: object) -> Arrays:
    arrays: Arrays = {}

    def outline(node: object) -> list[object]:
        if isinstance(node, np.ndarray | np.generic | jax.Array):
            name = str(len(arrays))
            arrays[name] = np.asarray(node)
            return ["scalar" if isinstance(node, np.generic) else "array", name]
        if isinstance(node, Mapping):
            return ["dict", {key: outline(value) for key, value in node.items()}]
        if isinstance(node, list | tuple) and not hasattr(node, "_fields"):
            return ["list" if isinstance(node, list) else "tuple", [outline(v) for v in node]]
        if node is None or isinstance(node, bool | int | float | str):
            return ["value", node]
        raise TypeError(f"A {type(node).__name__} cannot be stored.")

    text = json.dumps(outline(record))
    return arrays | {OUTLINE: np.frombuffer(text.encode(), np.uint8)}


def from_arrays(arrays: Arrays) -> Any:
    def build(node: list[Any]) -> object:
        tag, content = node
        if tag == "array":
            return arrays[content]
        if tag == "scalar":
            return arrays[content][()]
        if tag == "list":
            return [build(item) for item in content]
        if tag == "tuple":
            return tuple(build(item) for item in content)
        if tag in ("value", "space"):  # old formats marked where the parameter space belonged
            return content
        if tag == "dict" or tag in OLD_CLASSES:
            return {key: build(value) for key, value in content.items()}
        raise UnknownTag(f"The outline holds a {tag!r}, which this glabcjax does not know.")

    return build(json.loads(arrays[OUTLINE].tobytes()))

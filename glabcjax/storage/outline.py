"""A plain record as numbered arrays beside a JSON outline, and back.

A record is made of dicts, lists, tuples, arrays, numbers, text and None. Its keys stay inside the
outline, so a user's names never become the names of files.
"""

import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from glabcjax.storage.folder import Arrays

Record = dict[str, Any]
OUTLINE = "outline"


class UnknownTag(ValueError):
    """An outline holds a kind of value that this release cannot read."""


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
        if tag == "value":
            return content
        if tag == "dict":
            return {key: build(value) for key, value in content.items()}
        raise UnknownTag(f"The outline holds a {tag!r}, which this glabcjax does not know.")

    return build(json.loads(arrays[OUTLINE].tobytes()))

"""A `Result` or a `Posterior` as one array file and a manifest, and back."""

import dataclasses
from typing import Any

from glabcjax.folder import FORMAT, Arrays, Folder
from glabcjax.model.identity import describe_target
from glabcjax.results import trees
from glabcjax.results.posterior import Posterior
from glabcjax.results.recycled import Recycled
from glabcjax.results.result import Result

SAVED = "saved result"  # the manifest's kind


def save(result: Result | Posterior, path: Any) -> None:
    """An earlier save in the folder stays whole until this one replaces it."""
    folder, arrays = Folder(path), to_arrays(result)
    with folder.lock():
        manifest = folder.read_manifest()
        if manifest is None:
            manifest = {"format": FORMAT, "kind": SAVED, "saves": 0, "files": {}}
            folder.write_manifest(manifest)
        if manifest.get("kind") != SAVED:
            raise ValueError(
                f"{folder.path} holds a checkpoint. Nothing was changed: choose another folder."
            )
        entry = folder.write("result", manifest["saves"] + 1, arrays)
        folder.write_manifest(
            manifest | {"saves": manifest["saves"] + 1, "files": {"result": [entry]}}
        )
        folder.keep_only({entry["name"]})


def to_arrays(result: Result | Posterior) -> Arrays:
    return trees.to_arrays(_fields(result))


def from_arrays(arrays: Arrays) -> Result | Posterior:
    fields = trees.from_arrays(arrays)
    if "tests" not in fields:
        return _result(fields)
    return Posterior(**fields | {"abc": fields["abc"] and _result(fields["abc"])})


def _fields(result: Result | Posterior) -> dict[str, Any]:
    fields = {
        name: value for name, value in vars(result).items() if name not in ("model", "kernel")
    }
    if isinstance(result, Posterior):
        return fields | {"abc": result.abc and _fields(result.abc)}
    recycled = result.recycled
    return fields | {
        "tuning": result.tuning and dataclasses.replace(result.tuning, proposals=[]),
        "recycled": recycled and (recycled.to_arrays(), recycled.weighting, recycled.epsilon),
        "target": result.target if result.model is None else describe_target(result.model),
    }


def _result(fields: dict[str, Any]) -> Result:
    fields["recycled"] = fields["recycled"] and Recycled.from_arrays(*fields["recycled"])
    return Result(**fields)

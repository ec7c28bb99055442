"""Manifests and records of formats 1 to 5, in the shape of the present one.

A folder that was continued holds files of several formats, so a record is known by what it lacks.
"""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from glabcjax.storage import outline
from glabcjax.storage.folder import Arrays, Manifest
from glabcjax.storage.outline import Record

# Formats 2 to 4 tagged each object with the name of its class. They are read as plain dicts.
CLASSES = frozenset(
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


def upgrade_manifest(manifest: Manifest) -> None:
    manifest.setdefault("kind", "sample")
    manifest.pop("simulator", None)  # a digest of its code
    described = manifest.get("identity", {}).get("kernel")
    if described and manifest["format"] < 5:  # each move's description began with its class
        *moves, numbers = described
        manifest["identity"]["kernel"] = [*(move.partition(" ")[2] for move in moves), numbers]


def forget_rounded_summaries(manifest: Manifest, mark: str) -> None:
    """Stored simulations were known by a digest of their summaries, however those were rounded."""
    if manifest["format"] < 6 and manifest["identity"].get("simulations"):
        manifest["identity"]["simulations"] = mark


def record_in(arrays: Arrays) -> Any:
    """Formats 1 to 4 wrote some files with no outline, which are flat dicts."""
    if outline.OUTLINE not in arrays:
        return arrays
    try:
        return outline.from_arrays(arrays)
    except outline.UnknownTag:
        text = json.dumps(_without_classes(json.loads(arrays[outline.OUTLINE].tobytes())))
        return outline.from_arrays(arrays | {outline.OUTLINE: np.frombuffer(text.encode(), "u1")})


def upgraded(kind: str, record: Any, manifest: Manifest) -> Any:
    if kind in ("model", "draws", "recycled"):
        return _with_backslashes(record, manifest["parameters"])
    return UPGRADES[kind](record) if kind in UPGRADES else record


def _without_classes(node: list[Any]) -> list[Any]:
    tag, content = node
    if tag == "dict" or tag in CLASSES:
        return ["dict", {key: _without_classes(value) for key, value in content.items()}]
    if tag in ("list", "tuple"):
        return [tag, [_without_classes(item) for item in content]]
    return ["value", content] if tag == "space" else node  # a mark of where the prior belonged


def _with_backslashes(record: Arrays, parameters: list[str]) -> Arrays:
    """Formats 1 to 4 named a zip's members after parameters, and Windows turned their \\ into /."""
    stored = {name.replace("\\", "/"): name for name in parameters}
    mended = {}
    for path, array in record.items():
        group, separator, name = path.partition("samples/")
        if separator and name not in parameters:
            name = stored.get(name, name)
        mended[group + separator + name] = array
    return mended


def _answer(record: Record) -> Record:
    if "learnt" in record:
        return {"provenance": {}, "target": None} | record | {"learnt": _learnt(record["learnt"])}
    return _posterior(record) if "tests" in record else _result(record)


def _result(record: Record) -> Record:
    added: Record = {"particles": None, "target": None, "dims": {}, "provenance": {}}
    return added | record | {"tuning": _tuning(record["tuning"])}


def _posterior(record: Record) -> Record:
    added: Record = {"method": "learned", "provenance": {}, "dims": {}, "axes": {}}
    added |= dict.fromkeys(["log evidence", "log evidence error", "particles"])
    added |= dict.fromkeys(["criticism", "error", "calls", "origin"])
    record = added | record
    basis: Record = {"likelihood": None, "prior": None, "exact": False} | record.get("basis", {})
    if basis["likelihood"] and "learnt" in basis["likelihood"]:
        basis["likelihood"]["learnt"] = _learnt(basis["likelihood"]["learnt"])
    if record["criticism"]:
        record["criticism"] = {"of data": True, "weighed": None} | record["criticism"]
    return record | {"basis": basis, "abc": record["abc"] and _result(record["abc"])}


def _learnt(record: Record) -> Record:
    if record["of"] == "trials":
        return {"row labels": None, "learnt at": None} | record
    return {"epsilon": 0.0, "schema": None} | record


def _tuning(record: Record | None) -> Record | None:
    """Formats 2 to 4 held a trial as a dict, in the same order."""
    if record is None:
        return None
    trials = [list(row.values()) if isinstance(row, dict) else row for row in record["trials"]]
    return {"proposals": []} | record | {"trials": trials}


def _round(record: Record) -> Record:
    if "proposal" not in record:  # it is by trial
        return record
    proposal = record["proposal"] and {"floor": -np.inf, "on_host": False} | record["proposal"]
    added: Record = {"warm_starts": {}, "resting": (), "surprise": None, "owed": None}
    return added | record | {"proposal": proposal}


def _population(record: Record) -> Record:
    """Formats 2 to 4 stored no proposals or candidates."""
    return {"proposal": None, "recycling": None} | record | {"tuning": _tuning(record["tuning"])}


def _kernel(record: Record) -> Record:
    return {"gradient_sizes": ()} | record


UPGRADES: dict[str, Callable[[Record], Record]] = {
    "result": _answer,
    "round": _round,
    "population": _population,
    "kernel": _kernel,
}

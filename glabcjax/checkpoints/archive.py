"""A locked folder with its manifest: what the checkpoints of all entry points share."""

import contextlib
import math
import os
import threading
import time
from collections.abc import Iterator, Mapping
from typing import Any

import jax

from glabcjax.basics.checks import within
from glabcjax.basics.streams import Stream
from glabcjax.chains.witness import Witness
from glabcjax.checkpoints.reading import read_manifest, read_record
from glabcjax.model.decoding import prior_rows
from glabcjax.model.identity import describe_prior, describe_target, differences
from glabcjax.model.model import Model
from glabcjax.results import export
from glabcjax.results.provenance import provenance_of
from glabcjax.storage import outline
from glabcjax.storage.folder import FORMAT, Arrays, Folder, Manifest
from glabcjax.storage.legacy.records import forget_rounded_summaries

GROWING = ("simulations",)  # kinds of file that `save` adds to; it replaces the others
SAVE_SECONDS = 10  # between saves: well under 1% of a run's time
NUM_PROBES = 5  # points at which two priors are compared
SUMMARIZED = "summarized by JAX"  # stored simulations, whose summaries depend on the device
# Sums and special functions, which another device rounds in more than the last digits. A slighter
# change to a summary still shows when stored calls are made again.
ROUNDING = {
    "summary": (1e-3, 1e-4),
    "distance": (1e-4, 1e-7),
    "scale": (1e-5, 1e-5),
    "prior": (1e-5, 1e-7),
    "prior's density": (1e-4, 1e-4),
    "the trials' parameters": (1e-4, 1e-7),
}


class Archive:
    def __init__(self, folder: Folder, manifest: Manifest, interval: float) -> None:
        self.folder = folder
        self.manifest = manifest
        self.interval = interval
        self.saved_at = time.monotonic()
        self.writing = threading.RLock()
        self.witness: Witness | None = None  # saved with whatever else is saved
        self.witnessed = 0  # of its rows

    @property
    def due(self) -> bool:
        return time.monotonic() - self.saved_at >= self.interval

    def has(self, kind: str) -> bool:
        return bool(self.manifest["files"].get(kind))

    def records(self, kind: str) -> Iterator[Any]:
        for entry in self.manifest["files"].get(kind, []):
            yield read_record(self.folder, self.manifest, kind, entry)

    def record(self, kind: str) -> Any:
        """The one record of a kind that each save replaces, or None."""
        return next(self.records(kind), None)

    def save(self, **groups: Arrays) -> None:
        """Write these arrays, each group as a file of its kind. An empty group changes nothing."""
        written = {kind: arrays for kind, arrays in groups.items() if arrays}
        self._write(written, [kind for kind in written if kind not in GROWING], {})

    def commit(
        self,
        *,
        append: Mapping[str, object] = {},
        replace: Mapping[str, object] = {},
        entries: Mapping[str, object] = {},
    ) -> None:
        """Write records by kind, and change the manifest's `entries`: all of it, or none.

        An empty record is not written, so replacing a kind with None removes it.
        """
        records = {**append, **replace}
        groups = {kind: outline.to_arrays(record) for kind, record in records.items() if record}
        self._write(groups, list(replace), entries)

    def _write(
        self, groups: Mapping[str, Arrays], replaced: list[str], entries: Mapping[str, object]
    ) -> None:
        with self.writing:
            self.manifest["saves"] += 1
            witnessed = 0 if self.witness is None else self.witness.count
            if self.witness is not None and witnessed > self.witnessed:
                groups = {**groups, "witness": outline.to_arrays(self.witness.to_record())}
                replaced = [*replaced, "witness"]
            files = {k: v for k, v in self.manifest["files"].items() if k not in replaced}
            if jax.process_index() == 0:
                for kind, arrays in groups.items():
                    entry = self.folder.write(kind, self.manifest["saves"], arrays)
                    files[kind] = [*files.get(kind, []), entry]
                changes = {**entries, "format": FORMAT, "files": files}
                self.folder.write_manifest(self.manifest | changes)
                self.manifest.update(changes)
                self.folder.keep_only({entry["name"] for kind in files.values() for entry in kind})
            else:
                self.manifest.update(entries)
            self.witnessed = witnessed
            self.saved_at = time.monotonic()


@contextlib.contextmanager
def open_archive(
    path: str | os.PathLike[str],
    model: Model,
    stream: Stream,
    *,
    kind: str,
    options: dict[str, Any],
    max_simulations: int | None,
    interval: float,
) -> Iterator[Archive]:
    """Lock a folder, and check that whatever run it holds is whole and is that of this call."""
    folder = Folder(path)
    interval = within("checkpoint_interval", interval, 0, math.inf)
    with folder.lock() if jax.process_index() == 0 else contextlib.nullcontext():
        stored = read_manifest(folder)
        if stored is None:
            probes = prior_rows(model.space, stream.keys(0, NUM_PROBES)).tolist()
        else:
            _require_kind(folder, stored, kind)
            if options.get("simulations") == SUMMARIZED:
                forget_rounded_summaries(stored, SUMMARIZED)
            probes = stored["probes"]
        identity = {
            "key": list(stream.entropy),
            **describe_target(model),
            "prior": describe_prior(model, probes),
            "precision": str(model.space.dtype),
            **options,
        }
        manifest = stored or _new_manifest(kind, model, identity, probes, max_simulations)
        _require_same_run(folder, manifest, identity, max_simulations)
        for own, entries in manifest["files"].items():  # find damage before anything is written
            for entry in entries:
                read_record(folder, manifest, own, entry)
        manifest["provenance"] = provenance_of(stream)
        manifest.setdefault("begun", {} if stored else manifest["provenance"])
        archive = Archive(folder, manifest, interval)
        if stored is None:
            archive.commit()  # marks the folder as ours
        yield archive


def _new_manifest(
    kind: str, model: Model, identity: dict[str, Any], probes: list[list[float]], cap: int | None
) -> Manifest:
    return {
        "format": FORMAT,
        "kind": kind,
        "identity": identity,
        "probes": probes,
        "max_simulations": cap,
        "parameters": [site.name for site in model.space.sites],
        "dims": export.plate_dims(dict(model.space.dims)),
        "named_data": isinstance(model.observed, dict),
        "epsilon": repr(model.epsilon),
        "executed": 0,
        "failed": 0,
        "saves": 0,
        "files": {},
    }


def _require_kind(folder: Folder, manifest: Manifest, kind: str) -> None:
    found = manifest["kind"]
    if found != kind:
        raise ValueError(
            f"{folder.path} holds a {found!r}, and not a run of {kind}. Nothing was changed. "
            "Choose another folder."
        )


def _split(identity: dict[str, Any]) -> dict[str, Any]:
    prior = identity["prior"]
    return identity | {"prior": prior[:-NUM_PROBES], "prior's density": prior[-NUM_PROBES:]}


def _require_same_run(
    folder: Folder, manifest: Manifest, identity: dict[str, Any], cap: int | None
) -> None:
    changed = differences(_split(manifest["identity"]), _split(identity), ROUNDING)
    changed = list(dict.fromkeys(name.removesuffix("'s density") for name in changed))
    if cap is not None and cap < max(manifest["max_simulations"] or 0, manifest["executed"]):
        changed.append("max_simulations, which may only rise")
    if changed:
        raise ValueError(
            f"{folder.path} holds a run that differs from this call in: {', '.join(changed)}. "
            "Nothing was changed. Repeat the original call, or choose another folder."
        )

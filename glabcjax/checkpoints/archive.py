"""A locked folder with its manifest: what the checkpoints of all entry points share."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from glabcjax.basics.checks import warn, within
from glabcjax.basics.streams import Stream
from glabcjax.model.decoding import prior_rows
from glabcjax.model.identity import describe_prior, describe_simulator, describe_target, differences
from glabcjax.model.model import Model
from glabcjax.results import export
from glabcjax.storage.folder import FORMAT, Arrays, Folder

GROWING = ("warmup", "draws", "simulations")  # kinds of file that add up; others are replaced
SAVE_SECONDS = 10  # between saves: well under 1% of a run's time
NUM_PROBES = 5  # points at which two priors are compared


class Archive:
    def __init__(self, folder: Folder, manifest: dict[str, Any], interval: float) -> None:
        self.folder, self.manifest, self.interval = folder, manifest, interval
        self.saved_at = time.monotonic()

    @property
    def due(self) -> bool:
        return time.monotonic() - self.saved_at >= self.interval

    def read(self, kind: str) -> Iterator[Arrays]:
        return map(self.folder.read, self.manifest["files"].get(kind, []))

    def save(self, **groups: Arrays) -> None:
        if jax.process_index() == 0:
            files = self.manifest["files"]
            self.manifest["saves"] += 1
            for kind, arrays in groups.items():
                if arrays:
                    entry = self.folder.write(kind, self.manifest["saves"], arrays)
                    files[kind] = [*files.get(kind, []), entry] if kind in GROWING else [entry]
            self.folder.write_manifest(self.manifest)
            self.folder.keep_only({entry["name"] for kind in files.values() for entry in kind})
        self.saved_at = time.monotonic()


@contextlib.contextmanager
def open_archive(
    path: Any,
    model: Model,
    stream: Stream,
    *,
    kind: str,
    options: dict[str, Any],
    max_simulations: int | None,
    interval: float,
) -> Iterator[Archive]:
    """Lock a folder, and check that whatever run it holds is whole and is that of this call."""
    folder, interval = Folder(path), within("checkpoint_interval", interval, 0, np.inf)
    with folder.lock() if jax.process_index() == 0 else contextlib.nullcontext():
        stored = folder.read_manifest()
        keys = stream.keys(0, NUM_PROBES)
        probes = stored["probes"] if stored else prior_rows(model.space, keys).tolist()
        identity = {
            "key": list(stream.entropy),
            **describe_target(model),
            "prior": describe_prior(model, probes),
            "precision": str(model.space.dtype),
            **options,
        }
        manifest = stored or _new_manifest(kind, model, identity, probes, max_simulations)
        if manifest.get("kind", "sample") != kind:
            raise ValueError(
                f"{folder.path} holds a {manifest.get('kind', 'sample')!r}, and not a run of "
                f"{kind}. Nothing was changed. Choose another folder."
            )
        _require_same_run(folder, manifest, identity, max_simulations)
        _warn_of_edits(folder, manifest, model)
        for entries in manifest["files"].values():  # find damage before anything is written
            for entry in entries:
                folder.read(entry)
        archive = Archive(folder, manifest, interval)
        if stored is None:
            archive.save()  # marks the folder as ours
        yield archive


def _new_manifest(
    kind: str, model: Model, identity: Any, probes: Any, cap: int | None
) -> dict[str, Any]:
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


def _require_same_run(folder: Folder, manifest: Any, identity: Any, cap: int | None) -> None:
    changed = differences(manifest["identity"], identity)
    if (cap or np.inf) < max(manifest["max_simulations"] or 0, manifest["executed"]):
        changed.append("max_simulations, which may only rise")
    if changed:
        raise ValueError(
            f"{folder.path} holds a run that differs from this call in: {', '.join(changed)}. "
            "Nothing was changed. Repeat the original call, or choose another folder."
        )


def _warn_of_edits(folder: Folder, manifest: dict[str, Any], model: Model) -> None:
    """Not an error: a run that its simulator crashed must go on once that is mended."""
    simulator = describe_simulator(model)
    if differences(manifest.setdefault("simulator", simulator), simulator):
        warn(
            f"The simulator's code has changed since the run in {folder.path} began, and its saved "
            "simulations are being reused. Unless the change leaves the output as it was, this "
            "posterior is wrong: choose another folder."
        )

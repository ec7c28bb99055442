"""A folder of saved work: array files that never change, and one manifest that names them.

A save writes new files and then replaces the manifest. Whenever the process dies, the manifest on
disk names only whole files.
"""

import contextlib
import json
import os
import re
import time
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

FORMAT = 5
MANIFEST, LOCK, SOFT_LOCK = "run.json", "run.lock", "run.owner"
SOFT_LOCK_SECONDS = 0.3  # for filelock to notice that the owner has died
RETRIES, PAUSE_SECONDS = 50, 0.1  # Windows cannot replace a file that is being read, or the reverse
OURS = re.compile(r"run\.json\.part|run\.lock|[a-z]+-\d{6,}\.npz(\.part)?")
Arrays = dict[str, np.ndarray]


class Folder:
    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"The folder must be given as a path, got {path!r:.80}.")
        self.path = Path(path).expanduser()

    def lock(self) -> Any:
        """Claim the folder for a `with` block, or until this process ends."""
        from filelock import FileLock, SoftFileLock, Timeout

        if self.path.is_file():
            raise ValueError(f"A folder is needed, and {self.path} is a file.")
        self.path.mkdir(parents=True, exist_ok=True)
        names = {entry.name for entry in self.path.iterdir() if not entry.name.startswith(".")}
        # The first manifest comes before any numbered file, so without it those are not ours.
        if MANIFEST not in names and names - {LOCK, SOFT_LOCK, f"{MANIFEST}.part"}:
            raise ValueError(
                f"{self.path} holds files such as {max(names - {LOCK})} but no {MANIFEST}, so it "
                "is not a checkpoint. Choose a new or empty folder."
            )
        try:
            if not (self.path / SOFT_LOCK).exists():
                try:
                    _require_flock(self.path / LOCK)
                    return FileLock(self.path / LOCK).acquire(timeout=0)
                except Timeout:
                    raise
                except (NotImplementedError, OSError):
                    pass  # some clusters' file systems have no flock
            return SoftFileLock(self.path / SOFT_LOCK).acquire(timeout=SOFT_LOCK_SECONDS)
        except Timeout as error:
            stale = f" If that run is dead, delete {error.lock_file}." * error.lock_file.endswith(
                SOFT_LOCK
            )
            raise RuntimeError(
                f"{self.path} is in use by another run. Wait for it, or choose another "
                f"folder.{stale}"
            ) from None

    def read_manifest(self) -> dict[str, Any] | None:
        path = self.path / MANIFEST
        if not path.exists():
            return None
        try:
            manifest = json.loads(_patiently(path.read_bytes))
            version, checksum = int(manifest["format"]), manifest.pop("crc32", None)
        except (KeyError, TypeError, ValueError):
            raise _damaged(path, "is truncated or damaged") from None
        if version > FORMAT:
            raise ValueError(
                f"{path} has format {version}, newer than the {FORMAT} that this glabcjax reads. "
                "Upgrade glabcjax."
            )
        if checksum != _checksum(manifest):
            raise _damaged(path, "was edited or damaged")
        return manifest

    def write_manifest(self, manifest: Mapping[str, Any]) -> None:
        text = json.dumps({**manifest, "crc32": _checksum(manifest)}, indent=1)
        self._replace(MANIFEST, lambda file: file.write(text.encode()))

    def write(self, kind: str, number: int, arrays: Mapping[str, Any]) -> dict[str, Any]:
        """Write one array file, and return its entry for the manifest."""
        name = f"{kind}-{number:06d}.npz"
        self._replace(name, lambda file: np.savez(file, allow_pickle=False, **arrays))
        return {"name": name, "bytes": (self.path / name).stat().st_size}

    def read(self, entry: Mapping[str, Any]) -> Arrays:
        path = self.path / Path(entry["name"]).name
        if not path.exists() or path.stat().st_size != entry["bytes"]:
            raise _damaged(path, "is truncated" if path.exists() else "is missing")
        try:
            with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
                return dict(archive)  # the zip format checks each array's CRC
        except MemoryError:
            raise
        except Exception as error:
            raise _damaged(path, "is damaged") from error

    def keep_only(self, names: set[str]) -> None:
        """Remove our own files that the manifest no longer names."""
        for entry in self.path.iterdir():
            if OURS.fullmatch(entry.name) and entry.name not in names | {LOCK}:
                with contextlib.suppress(PermissionError):  # being read: the next save removes it
                    entry.unlink(missing_ok=True)

    def _replace(self, name: str, write: Callable[[IO[bytes]], Any]) -> None:
        partial = self.path / f"{name}.part"
        with open(partial, "wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        _patiently(os.replace, partial, self.path / name)
        if os.name == "posix":
            descriptor = os.open(self.path, os.O_RDONLY)
            with contextlib.suppress(OSError):  # not every file system can sync a folder
                os.fsync(descriptor)
            os.close(descriptor)


def prefixed(prefix: str, arrays: Mapping[Any, Any]) -> Arrays:
    return {f"{prefix}/{name}": np.asarray(array) for name, array in arrays.items()}


def under(prefix: str, arrays: Arrays) -> Arrays:
    start = f"{prefix}/"
    return {name.removeprefix(start): a for name, a in arrays.items() if name.startswith(start)}


def _require_flock(path: Path) -> None:
    """Without flock, filelock's own fallback would take a leftover file for a held lock."""
    if os.name == "posix":
        import fcntl

        with open(path, "ab") as file:
            fcntl.flock(file, fcntl.LOCK_UN)


def _patiently(fn: Callable[..., Any], *args: Any) -> Any:
    for _ in range(RETRIES):
        try:
            return fn(*args)
        except PermissionError:
            time.sleep(PAUSE_SECONDS)
    return fn(*args)


def _checksum(manifest: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True).encode())


def _damaged(path: Path, fault: str) -> ValueError:
    return ValueError(
        f"{path} {fault}. Nothing was changed: restore it from a copy, or start in a new folder."
    )

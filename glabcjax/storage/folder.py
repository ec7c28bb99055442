"""A folder of saved work: array files that never change, and one manifest that names them.

A save writes new files and then replaces the manifest. Whenever the process dies, the manifest on
disk names only whole files. No link inside the folder is followed.
"""

import contextlib
import errno
import json
import os
import re
import stat
import time
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any, TypedDict, TypeVar

import numpy as np

FORMAT = 6
MANIFEST = "run.json"
LOCK = "run.lock"
SOFT_LOCK = "run.owner"
SOFT_LOCK_SECONDS = 0.3  # for filelock to notice that the owner has died
RETRIES = 50  # Windows cannot replace a file that is being read, or the reverse
PAUSE_SECONDS = 0.1
OURS = re.compile(r"run\.json\.part|run\.lock|[a-z]+-\d{6,}\.npz(\.part)?")

Arrays = dict[str, np.ndarray]
Manifest = dict[str, Any]
T = TypeVar("T")


class Entry(TypedDict):
    """How the manifest names an array file."""

    name: str
    bytes: int


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"The folder must be given as a path, got {path!r:.80}.")
        self.path = Path(path).expanduser()

    def lock(self) -> contextlib.AbstractContextManager[object]:
        """Claim the folder for a `with` block, or until this process ends."""
        from filelock import FileLock, SoftFileLock, Timeout

        if self.path.is_file():
            raise ValueError(f"A folder is needed, and {self.path} is a file.")
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self._unwritable(error) from error
        self._require_ours()
        hard = self.path / LOCK
        soft = self.path / SOFT_LOCK
        _require_plain(hard)
        _require_plain(soft)
        try:
            if not soft.exists() and _has_flock(hard):
                return FileLock(hard).acquire(timeout=0)
            return SoftFileLock(soft).acquire(timeout=SOFT_LOCK_SECONDS)
        except Timeout as error:
            message = (
                f"{self.path} is in use by another run. Wait for it, or choose another folder."
            )
            if error.lock_file.endswith(SOFT_LOCK):
                message += f" If that run is dead, delete {error.lock_file}."
            raise RuntimeError(message) from None
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise self._unwritable(error) from error
            raise OSError(
                error.errno,
                f"{self.path} cannot be locked ({error}), so another run may be using it. Nothing "
                f"was changed. Get leave to write the folder and its {LOCK}, or copy all its "
                "other files to a folder of your own.",
            ) from error

    def read_manifest(self) -> Manifest | None:
        path = self.path / MANIFEST
        _require_plain(path)
        if not path.exists():
            return None
        try:
            manifest = json.loads(_patiently(path.read_bytes))
            version = int(manifest["format"])
        except (KeyError, TypeError, ValueError):
            raise damaged(path, "is truncated or damaged") from None
        if version > FORMAT:
            raise ValueError(
                f"{path} has format {version}, newer than the {FORMAT} that this glabcjax reads. "
                "Upgrade glabcjax."
            )
        checksum = manifest.pop("crc32", None)
        if checksum != _checksum(manifest):
            raise damaged(path, "was edited or damaged")
        return manifest

    def write_manifest(self, manifest: Manifest) -> None:
        text = json.dumps({**manifest, "crc32": _checksum(manifest)}, indent=1)
        self._replace(MANIFEST, lambda file: file.write(text.encode()))

    def write(self, kind: str, number: int, arrays: Mapping[str, Any]) -> Entry:
        name = f"{kind}-{number:06d}.npz"
        self._replace(name, lambda file: np.savez(file, allow_pickle=False, **arrays))
        return {"name": name, "bytes": (self.path / name).stat().st_size}

    def read(self, entry: Entry) -> Arrays:
        path = self.path / Path(entry["name"]).name
        _require_plain(path)
        if not path.exists():
            raise damaged(path, "is missing")
        if path.stat().st_size != entry["bytes"]:
            raise damaged(path, "is truncated")
        try:
            with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
                return dict(archive)  # the zip format checks each array's CRC
        except (MemoryError, PermissionError):
            raise
        except Exception as error:
            raise damaged(path, "is damaged") from error

    def keep_only(self, names: set[str]) -> None:
        """Remove our own files that the manifest no longer names."""
        for entry in self.path.iterdir():
            if OURS.fullmatch(entry.name) and entry.name not in names and entry.name != LOCK:
                with contextlib.suppress(OSError):  # being read: the next save removes it
                    entry.unlink(missing_ok=True)

    def _require_ours(self) -> None:
        """The first manifest comes before any numbered file, so without it those are not ours."""
        names = {entry.name for entry in self.path.iterdir() if not entry.name.startswith(".")}
        others = names - {LOCK, SOFT_LOCK, f"{MANIFEST}.part"}
        if others and MANIFEST not in names:
            raise ValueError(
                f"{self.path} holds files such as {max(others)} but no {MANIFEST}, so it is not a "
                "checkpoint. Choose a new or empty folder."
            )

    def _replace(self, name: str, write: Callable[[IO[bytes]], object]) -> None:
        partial = self.path / f"{name}.part"
        try:
            partial.unlink(missing_ok=True)  # a leftover may be a link to a file elsewhere
            with open(partial, "xb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            _patiently(lambda: os.replace(partial, self.path / name))
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise self._unwritable(error) from error
        if os.name == "posix":
            descriptor = os.open(self.path, os.O_RDONLY)
            with contextlib.suppress(OSError):  # not every file system can sync a folder
                os.fsync(descriptor)
            os.close(descriptor)

    def _unwritable(self, error: OSError) -> OSError:
        return OSError(
            error.errno,
            f"Nothing more can be saved in {self.path}: {error.strerror or error}. Any earlier "
            "save there is whole and safe. Make room or mend that, or move the folder, and make "
            "the same call again.",
        )


def damaged(path: Path, fault: str) -> ValueError:
    return ValueError(
        f"{path} {fault}. Nothing was changed: restore it from a copy, or start in a new folder."
    )


def prefixed(prefix: str, arrays: Mapping[str, Any]) -> Arrays:
    return {f"{prefix}/{name}": np.asarray(array) for name, array in arrays.items()}


def under(prefix: str, arrays: Arrays) -> Arrays:
    start = f"{prefix}/"
    return {name.removeprefix(start): a for name, a in arrays.items() if name.startswith(start)}


def _require_plain(path: Path) -> None:
    """Refuse a link, which could lead out of the folder, and a pipe, which could hang."""
    try:
        mode = path.lstat().st_mode
    except (FileNotFoundError, NotADirectoryError):
        return
    if not stat.S_ISREG(mode):
        found = "a symbolic link" if stat.S_ISLNK(mode) else "not a plain file"
        raise ValueError(
            f"{path} is {found}, and only plain files inside the folder are used. Nothing was "
            "changed. Put a copy of the file in its place, or choose another folder."
        )


def _has_flock(path: Path) -> bool:
    """Some clusters' file systems have none. A file that cannot be opened is another matter.

    Only taking the lock shows it: NFS with no lock daemon still lets a file be unlocked.
    """
    with open(path, "ab") as file:
        if os.name != "posix":
            return True
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            fcntl.flock(file, fcntl.LOCK_UN)
        except OSError as error:
            return error.errno in (errno.EAGAIN, errno.EACCES)  # another run holds it
    return True


def _patiently(action: Callable[[], T]) -> T:
    for _ in range(RETRIES):
        try:
            return action()
        except PermissionError:
            time.sleep(PAUSE_SECONDS)
    return action()


def _checksum(manifest: Manifest) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True).encode())

"""A folder's manifest and records in the present format, whichever they were written in."""

from typing import Any

from glabcjax.storage.folder import Entry, Folder, Manifest, damaged
from glabcjax.storage.legacy import records as legacy
from glabcjax.storage.outline import UnknownTag


def read_manifest(folder: Folder) -> Manifest | None:
    manifest = folder.read_manifest()
    if manifest is not None:
        legacy.upgrade_manifest(manifest)
    return manifest


def read_record(folder: Folder, manifest: Manifest, kind: str, entry: Entry) -> Any:
    arrays = folder.read(entry)
    try:
        return legacy.upgraded(kind, legacy.record_in(arrays), manifest)
    except UnknownTag as error:
        raise ValueError(
            f"{folder.path / entry['name']} cannot be read. {error} Nothing was changed, and the "
            "folder is safe. Open it with the release that wrote it, or a newer one."
        ) from None
    except (KeyError, TypeError, ValueError):
        raise damaged(folder.path / entry["name"], "is damaged") from None

"""Writing a saved result: one array file and a manifest."""

import os

from glabcjax.storage import outline
from glabcjax.storage.folder import FORMAT, Folder

SAVED = "saved result"  # the manifest's kind


def save(record: outline.Record, path: str | os.PathLike[str]) -> None:
    """An earlier save in the folder stays whole until this one replaces it."""
    folder = Folder(path)
    arrays = outline.to_arrays(record)
    with folder.lock():
        manifest = folder.read_manifest()
        if manifest is None:
            manifest = {"format": FORMAT, "kind": SAVED, "saves": 0, "files": {}}
            folder.write_manifest(manifest)
        if manifest.get("kind") != SAVED:
            raise ValueError(
                f"{folder.path} holds a checkpoint. Nothing was changed: choose another folder."
            )
        saves = manifest["saves"] + 1
        entry = folder.write("result", saves, arrays)
        changes = {"format": FORMAT, "saves": saves, "files": {"result": [entry]}}
        folder.write_manifest(manifest | changes | {"provenance": record["provenance"]})
        folder.keep_only({entry["name"]})

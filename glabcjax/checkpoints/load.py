"""Reading a saved result or a checkpoint, without its model."""

from typing import Any

import numpy as np

from glabcjax.adaptation.search import Trial
from glabcjax.adaptation.settings import Tuning
from glabcjax.basics.checks import warn
from glabcjax.checkpoints import results
from glabcjax.results import export
from glabcjax.results.posterior import Posterior
from glabcjax.results.recycled import Recycled
from glabcjax.results.result import Result
from glabcjax.results.trust import diagnostics
from glabcjax.storage import outline
from glabcjax.storage.folder import MANIFEST, Arrays, Folder, under


def load(folder: Any) -> Result | Posterior:
    """What `save` wrote, or what a checkpoint holds so far, even while its run goes on.

    It has no `model` or `kernel`. A checkpoint of `sample` has no draws until warm-up ends, and no
    `recycled` sample until the run does. One of `smc` or `infer` holds its last answer.
    """
    source = Folder(folder)
    manifest = source.read_manifest()
    is_chains = manifest is not None and manifest.get("kind", "sample") == "sample"
    if manifest is None or (is_chains and "model" not in manifest["files"]):
        raise FileNotFoundError(f"{source.path} holds no run: {MANIFEST} is missing or names none.")
    if not is_chains and "result" not in manifest["files"]:
        raise FileNotFoundError(
            f"{source.path} holds an unfinished {manifest['kind']}, with no answer yet. Make the "
            "same call again."
        )
    try:
        result = (
            read_run(source, manifest)
            if is_chains
            else results.from_record(
                outline.from_arrays(source.read(manifest["files"]["result"][0]))
            )
        )
    except ValueError:
        if source.read_manifest() == manifest:
            raise
        return load(folder)  # the run replaced a file while it was being read
    for message in result.warnings:
        warn(message)
    return result


def read_run(source: Folder, manifest: dict[str, Any]) -> Result:
    files, identity = manifest["files"], manifest["identity"]
    first = source.read(files["model"][0])
    pieces = [
        {
            name: array
            for name, array in source.read(entry).items()
            if "candidates/" not in name[:11]
        }
        for entry in files.get("draws", [])
    ]

    def joined(phase: str, group: str) -> Arrays:
        return {
            name: np.concatenate([empty, *(p[f"{phase}/{group}/{name}"] for p in pieces)]).swapaxes(
                0, 1
            )
            for name, empty in under(group, first).items()
        }

    epsilon = float(manifest["epsilon"].replace("None", "nan"))
    samples, stats = joined("posterior", "samples"), joined("posterior", "stats")
    messages: list[str] = []
    if stats["moved"].size:
        parameters = {name: samples[name] for name in manifest["parameters"]}
        messages += diagnostics.of_failures(manifest["failed"], manifest["executed"])
        messages += diagnostics.of_chains(parameters, stats, identity["weighting"], epsilon)
    observed, tuning = under("observed", first), manifest.get("tuning")
    if tuning is not None:
        tuning = Tuning(**{**tuning, "trials": [Trial(*trial) for trial in tuning["trials"]]})
    recycled = None
    if "recycled" in files:
        arrays = source.read(files["recycled"][0])
        recycled = Recycled.from_arrays(arrays, identity["weighting"], epsilon)
    return Result(
        samples=samples,
        stats=stats,
        num_simulations=manifest["executed"],
        num_failed=manifest["failed"],
        epsilon=epsilon,
        observed=observed if manifest["named_data"] else observed[export.OBSERVED_NAME],
        thin=manifest.get("plan", {}).get("thin", 1),
        tuning=tuning,
        recycled=recycled,
        warnings=tuple(messages),
        target=manifest.get("target"),
        dims=manifest["dims"],
        warmup_samples=joined("warmup", "samples") if identity["save_warmup"] else None,
        warmup_stats=joined("warmup", "stats") if identity["save_warmup"] else None,
    )

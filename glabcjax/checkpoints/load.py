"""Reading a saved result or a checkpoint, without its model."""

import os
from collections.abc import Iterator

import numpy as np

from glabcjax.adaptation.settings import Tuning
from glabcjax.adaptation.weighing import Weighing
from glabcjax.basics.checks import warn
from glabcjax.checkpoints import results
from glabcjax.checkpoints.reading import read_manifest, read_record
from glabcjax.kernels.base import require_model
from glabcjax.model.model import Model
from glabcjax.results.diagnostics import advice
from glabcjax.results.likelihood.likelihood import Likelihood
from glabcjax.results.posterior import Posterior
from glabcjax.results.prediction.axes import OBSERVED_NAME
from glabcjax.results.recycled import Recycled
from glabcjax.results.result import Result, counted
from glabcjax.storage.folder import MANIFEST, Arrays, Folder, Manifest, under
from glabcjax.storage.outline import Record

PHASES = ("warmup/", "posterior/")


def load(
    folder: str | os.PathLike[str], *, model: Model | None = None
) -> Result | Posterior | Likelihood:
    """What `save` wrote, or what a checkpoint holds so far, even while its run goes on.

    It has no `model` or `kernel`. A checkpoint of `sample` has no draws until warm-up ends, and no
    `recycled` sample until the run does. Any other holds its last answer.

    Args:
        model: gives a `Posterior` back its simulator, and its prior if that was code, and a
            `Likelihood` a summary that keeps the size of the data. It must
            be built on the same data, in the same order.
    """
    source = Folder(folder)
    manifest = read_manifest(source)
    is_chains = manifest is not None and manifest["kind"] == "sample"
    if manifest is None or (is_chains and "model" not in manifest["files"]):
        raise FileNotFoundError(f"{source.path} holds no run: {MANIFEST} is missing or names none.")
    if not is_chains and "result" not in manifest["files"]:
        raise FileNotFoundError(
            f"{source.path} holds an unfinished {manifest['kind']}, with no answer yet. Make the "
            "same call again."
        )
    result: Result | Posterior | Likelihood
    try:
        if is_chains:
            result = _read_run(source, manifest)
        else:
            result = results.from_record(_only(source, manifest, "result"))
    except (ValueError, FileNotFoundError):
        if read_manifest(source) == manifest:
            raise
        return load(folder, model=model)  # the run replaced a file while it was being read
    if model is not None:
        result = _with_model(result, model)
    for message in result.warnings:
        warn(message)
    return result


def _with_model(result: Result | Posterior | Likelihood, model: Model) -> Posterior | Likelihood:
    require_model(model)
    if isinstance(result, Result):
        raise TypeError("model= is for a Posterior or a Likelihood, and the folder holds a Result.")
    return result._with_model(model)


def read_draws(source: Folder, manifest: Manifest) -> Iterator[Arrays]:
    """Each saved piece, under names such as "posterior/samples/theta"."""
    for entry in manifest["files"].get("draws", []):
        piece = read_record(source, manifest, "draws", entry)
        yield {name: array for name, array in piece.items() if name.startswith(PHASES)}


def read_recycled(source: Folder, manifest: Manifest) -> Recycled | None:
    if "recycled" not in manifest["files"]:
        return None
    arrays = _only(source, manifest, "recycled")
    return Recycled.from_arrays(arrays, manifest["identity"]["weighting"], _epsilon(manifest))


def _read_run(source: Folder, manifest: Manifest) -> Result:
    identity = manifest["identity"]
    layout = _only(source, manifest, "model")
    pieces = list(read_draws(source, manifest))

    def joined(phase: str, group: str) -> Arrays:
        """Shaped (chain, draw, ...)."""
        own = [under(f"{phase}/{group}", piece) for piece in pieces]
        return {
            name: np.concatenate([empty, *(piece[name] for piece in own if piece)]).swapaxes(0, 1)
            for name, empty in under(group, layout).items()
        }

    weighing = Weighing.from_record(identity)
    epsilon = _epsilon(manifest)
    samples = joined("posterior", "samples")
    stats = joined("posterior", "stats")
    messages: list[str] = []
    if stats["moved"].size:
        parameters = {name: samples[name] for name in manifest["parameters"]}
        messages += advice.of_failures(manifest["failed"], manifest["executed"])
        messages += advice.of_chains(
            parameters, stats, identity["weighting"], epsilon, is_exact=weighing.num_particles > 0
        )
    observed = under("observed", layout)
    tuning = manifest.get("tuning")
    result = Result(
        samples=samples,
        stats=stats,
        num_simulations=manifest["executed"],
        num_failed=manifest["failed"],
        epsilon=epsilon,
        observed=observed if manifest["named_data"] else observed[OBSERVED_NAME],
        thin=manifest.get("plan", {}).get("thin", 1),
        tuning=None if tuning is None else Tuning.from_record(tuning),
        recycled=read_recycled(source, manifest),
        warnings=tuple(messages),
        target=manifest.get("target"),
        dims=manifest["dims"],
        provenance=manifest.get("provenance", {}),
        warmup_samples=joined("warmup", "samples") if identity["save_warmup"] else None,
        warmup_stats=joined("warmup", "stats") if identity["save_warmup"] else None,
    )
    return counted(result, weighing)


def _only(source: Folder, manifest: Manifest, kind: str) -> Record:
    return read_record(source, manifest, kind, manifest["files"][kind][0])


def _epsilon(manifest: Manifest) -> float:
    return float(manifest["epsilon"].replace("None", "nan"))

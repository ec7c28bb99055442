"""Whether the simulations in a folder are this model's, settled before anything is written."""

from collections.abc import Callable

from glabcjax.chains.calls import DISTANCES
from glabcjax.chains.witness import Witness
from glabcjax.checkpoints.archive import Archive
from glabcjax.learning.criticism.replay import Replay
from glabcjax.learning.rounds.controls import ANOTHER_FOLDER
from glabcjax.model.identity import describe_fixed, differences
from glabcjax.model.model import Model

FIXED_ROUNDING = 1e-5, 1e-7


def check_simulator(
    archive: Archive, witness: Witness, add_older: Callable[[Witness], None]
) -> Replay | None:
    """Refuse another simulator, and from now on save `witness` with the run.

    Args:
        add_older: fills the witness from a folder of a format that kept none.

    Returns:
        The stored calls, if they cannot be repeated. New ones must then be tested against them.
    """
    manifest = archive.manifest
    record = archive.record("witness")
    if record is None:
        witness.seen = witness.due = manifest["executed"]
        add_older(witness)
    else:
        witness.restore(record)
        archive.witnessed = witness.count
    archive.witness = witness
    calls = witness.calls()
    if calls is None:
        manifest["fixed"] = describe_fixed(witness.model, manifest["probes"])
        return None
    model = _with_saved_scale(archive, witness.model) if calls.kind == DISTANCES else witness.model
    if model is None:
        return None

    where = str(archive.folder.path)
    replay = Replay(model, calls, where, ANOTHER_FOLDER, witness.lacks_failures)
    fixed = describe_fixed(model, manifest["probes"])
    if replay.is_confirmed():
        manifest["fixed"] = fixed
        return None
    rounding = dict.fromkeys(fixed, FIXED_ROUNDING)
    if changed := differences(manifest.setdefault("fixed", fixed), fixed, rounding):
        raise replay.changed(f"The prior gives it another value of {', '.join(changed)}.")
    return replay


def _with_saved_scale(archive: Archive, model: Model) -> Model | None:
    """Under which the stored distances were measured."""
    if not isinstance(model.scale, str):
        return model
    for kind in ("kernel", "stages", "population", "scale"):
        if record := archive.record(kind):
            scaled = model.with_flat_scale(record.get("target", record)["scale"])
            return None if isinstance(scaled.scale, str) else scaled
    return None

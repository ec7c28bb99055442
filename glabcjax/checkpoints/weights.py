"""The checkpoint of an exact run: every block that it has weighed.

The run is a function of its key and its weights, so a resumed one goes through its steps again and
is handed the stored blocks. If it gives up, the learner keeps a checkpoint of its own inside.
"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.witness import Witness
from glabcjax.checkpoints.archive import SAVE_SECONDS, Archive, open_archive
from glabcjax.checkpoints.journal import Journal
from glabcjax.checkpoints.simulator import check_simulator
from glabcjax.exact.weigher import Weigher, first_particles
from glabcjax.model.model import Model
from glabcjax.storage import outline
from glabcjax.storage.folder import Folder
from glabcjax.storage.outline import Record

KIND = "exact infer"


class FirstWeights(Witness):
    """Only weights of the run's first number of particles, with which they are made again."""

    weigher: Weigher | None = None

    def pick(self, count: int) -> np.ndarray:
        if self.weigher and self.weigher.num_particles != self.model.num_particles:
            return np.zeros(0, int)
        return super().pick(count)


class WeightsCheckpoint:
    def __init__(self, archive: Archive, model: Model) -> None:
        assert model.weight is not None
        self.archive = archive
        usual = first_particles(model.weight, archive.manifest["max_simulations"])
        count = archive.manifest.setdefault("first particles", usual)
        self.witness = FirstWeights(model.weighed_by(count), is_by_trial=False)
        self.in_doubt = check_simulator(archive, self.witness, lambda witness: None)

    @contextlib.contextmanager
    def keeping(self, weigher: Weigher) -> Iterator[None]:
        """Save what it weighs, and spare it what was saved."""
        runner = weigher.runner
        weigher.planned = self.archive.manifest["max_simulations"] or np.inf
        weigher.first_particles = self.witness.model.num_particles
        self.witness.weigher = weigher
        journal = Journal(self.archive, runner, self.witness, self.in_doubt)
        journal.restore_counts()
        runner.journal = journal
        runner.ledger = journal.ledger
        try:
            yield
        finally:
            journal.flush()

    @property
    def ending(self) -> Record | None:
        """Of an attempt that gave up for good."""
        ending = self.archive.manifest.get("gave up")
        return ending and ending | {"simulations": self.archive.record("paid")}

    def give_up(self, reason: str, executed: int, failed: int, simulations: object = None) -> None:
        ending = {"reason": reason, "executed": executed, "failed": failed}
        self.archive.commit(replace={"paid": simulations}, entries={"gave up": ending})

    def learners_folder(self, executed: int) -> Path:
        """An attempt that got further leaves the learner another budget, and so another run."""
        return self.archive.folder.path / f"learned-after-{executed}"

    def save_result(self, record: Record) -> None:
        self.archive.save(result=outline.to_arrays(record))


@contextlib.contextmanager
def open_weights(
    path: str | os.PathLike[str] | None, model: Model, stream: Stream, cap: int | None
) -> Iterator[WeightsCheckpoint | None]:
    if path is None:
        yield None
        return
    with open_archive(
        path, model, stream, kind=KIND, options={}, max_simulations=cap, interval=SAVE_SECONDS
    ) as archive:
        yield WeightsCheckpoint(archive, model)


def holds_another_run(path: str | os.PathLike[str] | None) -> bool:
    """A folder that was begun by learning goes on so."""
    manifest = None if path is None else Folder(path).read_manifest()
    return manifest is not None and manifest.get("kind") != KIND

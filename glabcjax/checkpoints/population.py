"""Saving a run of `smc` after each stage."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from glabcjax.adaptation.population import MoveRate, Population
from glabcjax.adaptation.settings import Tuning
from glabcjax.basics.streams import Stream
from glabcjax.chains.runner import SimulationRunner
from glabcjax.checkpoints import records
from glabcjax.checkpoints.archive import SAVE_SECONDS, Archive, open_archive
from glabcjax.checkpoints.results import result_from_record
from glabcjax.checkpoints.rounds import RoundsCheckpoint
from glabcjax.model.model import Model
from glabcjax.results.result import Result
from glabcjax.storage import outline


class SavedPopulation(NamedTuple):
    population: Population
    tuning: Tuning
    scale: np.ndarray
    learned: Any
    executed: int
    failed: int

    @classmethod
    def of(
        cls, model: Model, population: Population, tuning: Tuning, runner: SimulationRunner
    ) -> "SavedPopulation":
        comparison, tuning = model.comparison, dataclasses.replace(tuning, proposals=[])
        return cls(
            population, tuning, comparison.scale, comparison.learned, runner.executed, runner.failed
        )

    def resolve(self, model: Model) -> Model:
        """The model with the scale and distance that the run chose."""
        return (
            model if self.learned is None else model.with_learned(self.learned)
        ).with_flat_scale(self.scale)


class PopulationCheckpoint:
    def __init__(self, archive: Archive, model: Model) -> None:
        self.archive, self.rounds = archive, RoundsCheckpoint(archive, model.space)

    def resume(self) -> SavedPopulation | None:
        arrays = next(self.archive.read("population"), None)
        if arrays is None:
            return None
        record = outline.from_arrays(arrays)
        now = record["population"]
        now["particles"] = records.candidates_from_record(now["particles"])
        now["path"] = records.trajectory_from_record(now.get("path"))
        now["rate"] = MoveRate(**now["rate"])
        record["population"] = Population(**now)
        record["tuning"] = Tuning.from_record(record["tuning"])
        record["learned"] = records.summaries_from_record(record["learned"])
        return SavedPopulation(**record)

    def save(self, state: SavedPopulation) -> None:
        self.archive.manifest.update(executed=state.executed, failed=state.failed, finished=None)
        now = state.population._asdict()
        now["particles"] = records.candidates_to_record(now["particles"])
        now["path"] = records.trajectory_to_record(now["path"])
        now["rate"] = now["rate"]._asdict()
        record = state._asdict()
        record["population"] = now
        record["tuning"] = state.tuning.to_record()
        record["learned"] = records.summaries_to_record(state.learned)
        self.archive.save(population=outline.to_arrays(record))

    def finish(self, result: Result, budget: int | None) -> None:
        """`budget` is the one that the run is complete for, unless the clock ended it."""
        self.archive.manifest["finished"] = budget
        self.archive.save(result=outline.to_arrays(result.to_record()))

    def finished(self, budget: int) -> Result | None:
        """The saved result, unless this call can go further."""
        if (self.archive.manifest.get("finished") or 0) < budget:
            return None
        return result_from_record(outline.from_arrays(next(self.archive.read("result"))))


@contextlib.contextmanager
def open_population(
    path: Any, model: Model, stream: Stream, options: dict[str, Any], cap: int | None
) -> Iterator[PopulationCheckpoint | None]:
    if path is None:
        yield None
        return
    with open_archive(
        path, model, stream, kind="smc", options=options, max_simulations=cap, interval=SAVE_SECONDS
    ) as archive:
        checkpoint = PopulationCheckpoint(archive, model)
        try:
            yield checkpoint
        finally:
            checkpoint.rounds.save()

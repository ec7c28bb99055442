"""Saving a run of `smc` after each stage."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from glabcjax.adaptation.population import Population
from glabcjax.adaptation.settings import Tuning
from glabcjax.basics.streams import Stream
from glabcjax.chains.runner import SimulationRunner
from glabcjax.model.model import Model
from glabcjax.results import saved, trees
from glabcjax.results.result import Result
from glabcjax.storage.archive import SAVE_SECONDS, Archive, open_archive
from glabcjax.storage.rounds import RoundsCheckpoint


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
        return None if arrays is None else SavedPopulation(**trees.from_arrays(arrays))

    def save(self, state: SavedPopulation) -> None:
        self.archive.manifest.update(executed=state.executed, failed=state.failed, finished=None)
        self.archive.save(population=trees.to_arrays(state._asdict()))

    def finish(self, result: Result, budget: int | None) -> None:
        """`budget` is the one that the run is complete for, unless the clock ended it."""
        self.archive.manifest["finished"] = budget
        self.archive.save(result=saved.to_arrays(result))

    def finished(self, budget: int) -> Result | None:
        """The saved result, unless this call can go further."""
        if (self.archive.manifest.get("finished") or 0) < budget:
            return None
        result = saved.from_arrays(next(self.archive.read("result")))
        assert isinstance(result, Result)
        return result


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

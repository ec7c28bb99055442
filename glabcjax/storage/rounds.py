"""Saving rounds of learning: every simulation, and the state after each fit."""

import numpy as np

from glabcjax.chains.outputs import Simulations
from glabcjax.learning.rounds import RoundState
from glabcjax.model.space import Space
from glabcjax.storage import trees
from glabcjax.storage.archive import Archive


class RoundsCheckpoint:
    def __init__(self, archive: Archive, space: Space) -> None:
        self.archive, self.space = archive, space
        self.fresh: list[tuple[Simulations, np.ndarray]] = []

    def simulations(self) -> list[tuple[Simulations, np.ndarray]]:
        """Each saved batch, with its raw outputs."""
        return [
            piece
            for arrays in self.archive.read("simulations")
            for piece in trees.from_arrays(arrays)
        ]

    def state(self) -> RoundState | None:
        arrays = next(self.archive.read("round"), None)
        return arrays and trees.from_arrays(arrays, self.space)  # type: ignore[return-value]

    def add(self, rows: Simulations, raw: np.ndarray) -> None:
        self.fresh.append((rows, raw))
        if self.archive.due:
            self.save()

    def save(self, state: RoundState | None = None) -> None:
        fresh, self.fresh, manifest = self.fresh, [], self.archive.manifest
        if fresh or state is not None:
            manifest["executed"] += sum(rows.size for rows, _ in fresh)
            manifest["failed"] += sum(int((~rows.succeeded).sum()) for rows, _ in fresh)
            self.archive.save(
                simulations=trees.to_arrays(fresh) if fresh else {},
                round={} if state is None else trees.to_arrays(state),
            )

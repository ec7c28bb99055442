"""Saving rounds of learning: every simulation, and the state after each fit."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import Simulations
from glabcjax.learning.rounds import RoundState
from glabcjax.model.identity import digest
from glabcjax.model.model import Model
from glabcjax.model.space import Space
from glabcjax.results import trees
from glabcjax.storage.archive import SAVE_SECONDS, Archive, open_archive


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


@contextlib.contextmanager
def open_rounds(
    path: Any, model: Model, stream: Stream, stored: Any, cap: int | None
) -> Iterator[RoundsCheckpoint | None]:
    if path is None:
        yield None
        return
    options = {"simulations": stored and digest(stored[0].gaps)}
    with open_archive(
        path,
        model,
        stream,
        kind="infer",
        options=options,
        max_simulations=cap,
        interval=SAVE_SECONDS,
    ) as archive:
        saver = RoundsCheckpoint(archive, model.space)
        try:
            yield saver
        finally:
            saver.save()

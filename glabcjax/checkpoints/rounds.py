"""Saving rounds of learning: every simulation, and the state after each fit."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import Simulations
from glabcjax.checkpoints.archive import SAVE_SECONDS, Archive, open_archive
from glabcjax.checkpoints.records import (
    proposal_from_record,
    proposal_to_record,
    summaries_from_record,
)
from glabcjax.learning.likelihood.mixture_density import Shape
from glabcjax.learning.measurement import MeasurementError
from glabcjax.learning.rounds import RoundState
from glabcjax.model.identity import digest
from glabcjax.model.model import Model
from glabcjax.model.space import Space
from glabcjax.storage import outline


class RoundsCheckpoint:
    def __init__(self, archive: Archive, space: Space) -> None:
        self.archive, self.space = archive, space
        self.fresh: list[tuple[Simulations, np.ndarray]] = []

    def simulations(self) -> list[tuple[Simulations, np.ndarray]]:
        """Each saved batch, with its raw outputs."""
        return [
            (Simulations(**rows), raw)
            for arrays in self.archive.read("simulations")
            for rows, raw in outline.from_arrays(arrays)
        ]

    def state(self) -> RoundState | None:
        arrays = next(self.archive.read("round"), None)
        if arrays is None:
            return None
        record = outline.from_arrays(arrays)
        record["proposal"] = proposal_from_record(record["proposal"], self.space)
        record["networks"] = {
            name: (Shape(**shape), layers) for name, (shape, layers) in record["networks"].items()
        }
        record["summaries"] = summaries_from_record(record["summaries"])
        record["error"] = record["error"] and MeasurementError(**record["error"])
        return RoundState(**record)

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
                simulations=outline.to_arrays(_plain(fresh)) if fresh else {},
                round={} if state is None else outline.to_arrays(_state_to_record(state)),
            )


def _state_to_record(state: RoundState) -> outline.Record:
    return _plain(state._asdict() | {"proposal": proposal_to_record(state.proposal)})


def _plain(node: Any) -> Any:
    """With each named tuple as a dict."""
    if hasattr(node, "_asdict"):
        node = node._asdict()
    if isinstance(node, dict):
        return {name: _plain(value) for name, value in node.items()}
    if isinstance(node, list | tuple):
        return type(node)(map(_plain, node))
    return node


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

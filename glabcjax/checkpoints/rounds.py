"""Saving rounds of learning: every simulation, and the state after each fit.

The keys of the records here are the stored format. The networks' weights are only a head start for
the next fit, so a learner that they no longer suit begins afresh.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from os import PathLike

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import Simulations
from glabcjax.chains.stored import StoredSimulations
from glabcjax.chains.witness import Witness
from glabcjax.checkpoints.archive import SAVE_SECONDS, SUMMARIZED, Archive, open_archive
from glabcjax.checkpoints.records import proposal_from_record, proposal_to_record
from glabcjax.checkpoints.simulator import check_simulator
from glabcjax.internals.tracing import Traced
from glabcjax.learning.criticism.surprise import Surprise
from glabcjax.learning.measurement import MeasurementError
from glabcjax.learning.rounds.state import RoundState
from glabcjax.learning.sampling.design import Design
from glabcjax.learning.store import Piece
from glabcjax.learning.trials.rounds import TrialState
from glabcjax.model.identity import describe_feed, digest
from glabcjax.model.model import Model
from glabcjax.model.space import Space
from glabcjax.simulators import lengths
from glabcjax.storage import outline
from glabcjax.storage.codec import decode, decode_optional, encode
from glabcjax.storage.frozen.summaries import Summaries
from glabcjax.storage.legacy import calls as legacy_calls
from glabcjax.storage.legacy import simulations as legacy_simulations
from glabcjax.storage.outline import Record

UNSAVED_SECONDS = 5.0  # that a finished simulation waits for others to be saved with


class RoundsCheckpoint:
    """A timer saves new simulations, since the run may be inside a long call when they fall due."""

    def __init__(self, archive: Archive, witness: Witness) -> None:
        self.archive = archive
        self.witness = witness
        self.space = witness.model.space
        self.is_in_doubt = False
        self.has_fitted = archive.has("round") or archive.has("result")
        self._unsaved: list[Piece] = []
        self._lock = threading.Lock()
        self._timer: threading.Timer | None = None
        self._has_failed = False

    def simulations(self, model: Model) -> list[Piece]:
        """Each saved batch, with its raw outputs."""
        stored = (batch for piece in self.archive.records("simulations") for batch in piece)
        batches = legacy_simulations.upgraded(stored, model)
        return [(decode(Simulations, record), raw) for record, raw in batches]

    def add_older(self, witness: Witness, stream: Stream, is_by_trial: bool = False) -> None:
        """Give a witness the simulations of a folder that kept none."""
        if pieces := self.simulations(witness.model):
            first, _ = self.archive.record("simulations")[0]
            rows = Simulations.join([rows for rows, _ in pieces])
            is_seeded = legacy_simulations.has_seeds(first)
            legacy_calls.add_rounds(witness, rows, stream, is_seeded, is_by_trial)

    def state(self) -> RoundState | None:
        record = self.archive.record("round")
        return None if record is None else _state_from_record(record, self.space)

    def num_concluded(self) -> int | None:
        """The simulations behind the saved result, if there is one."""
        record = self.archive.record("result")
        return None if record is None else int(record["num_simulations"])

    def trial_state(self) -> TrialState | None:
        record = self.archive.record("round")
        if record is None:
            return None
        design = Design(record["points"], record["factor"])
        return TrialState(record["stage"], record["size"], design)

    def save_trial_state(self, state: TrialState) -> None:
        assert state.design is not None
        points, factor = state.design
        self._save({"stage": state.stage, "size": state.size, "points": points, "factor": factor})

    def add(self, rows: Simulations, raw: np.ndarray) -> None:
        with self._lock:
            self._unsaved.append((rows, raw))
            if self._timer is None:
                self._timer = threading.Timer(UNSAVED_SECONDS, self._save_on_timer)
                self._timer.daemon = True
                self._timer.start()
        if self._has_failed:
            self.save()

    def save(self, state: RoundState | None = None) -> None:
        self._save(None if state is None else _state_to_record(state))

    def save_result(self, record: Record) -> None:
        self.save()
        self.archive.save(result=outline.to_arrays(record))

    def _save(self, state: Record | None) -> None:
        with self._lock:
            if self._timer is not None:
                self._timer.cancel()
                self._timer = None
            if not self._unsaved and state is None:
                return
            groups = {} if state is None else {"round": outline.to_arrays(state)}
            if self._unsaved:
                rows = Simulations.join([rows for rows, _ in self._unsaved])
                raw = lengths.join([raw for _, raw in self._unsaved])
                groups["simulations"] = outline.to_arrays([(encode(rows), raw)])
            self._save_counted(groups)
            self._unsaved = []
            self._has_failed = False

    def _save_counted(self, groups: dict[str, dict[str, np.ndarray]]) -> None:
        """The manifest counts the simulations that it names, even after a save that failed."""
        manifest = self.archive.manifest
        before = {name: manifest[name] for name in ("executed", "failed")}
        before["files"] = dict(manifest["files"])
        manifest["executed"] += sum(rows.size for rows, _ in self._unsaved)
        manifest["failed"] += sum(int((~rows.succeeded).sum()) for rows, _ in self._unsaved)
        try:
            self.archive.save(**groups)
        except BaseException:
            manifest.update(before)
            raise

    def _save_on_timer(self) -> None:
        try:
            self.save()
        except Exception:  # the run tries again, and so raises it where it can be seen
            self._has_failed = True


def of_stored(model: Model, stored: StoredSimulations | None) -> Record:
    """What a resumed run's stored simulations must match."""
    if stored is None:
        return {"simulations": None}
    options = {"simulations' parameters": digest(stored.params)}
    if isinstance(model.comparison.summary, Traced) and stored.raw.size:
        return {"simulations": SUMMARIZED, "simulations' outputs": digest(stored.raw)} | options
    gaps = model.comparison.gaps(stored.summaries).astype(np.float32)
    return {"simulations": digest(gaps)} | options


@contextlib.contextmanager
def open_rounds(
    path: str | PathLike[str] | None,
    model: Model,
    stream: Stream,
    kind: str,
    options: Record,
    cap: int | None,
) -> Iterator[RoundsCheckpoint | None]:
    if path is None:
        yield None
        return
    is_by_trial = kind.endswith("by trial")
    if is_by_trial:
        options = options | {"the trials' parameters": describe_feed(model)}
    with open_archive(
        path,
        model,
        stream,
        kind=kind,
        options=options,
        max_simulations=cap,
        interval=SAVE_SECONDS,
    ) as archive:
        saver = RoundsCheckpoint(archive, Witness(model, is_by_trial))
        add_older = functools.partial(saver.add_older, stream=stream, is_by_trial=is_by_trial)
        saver.is_in_doubt = check_simulator(archive, saver.witness, add_older) is not None
        try:
            yield saver
        finally:
            saver.save()


def _state_to_record(state: RoundState) -> Record:
    return {
        "stage": state.stage,
        "rounds_left": state.rounds_left,
        "proposal": proposal_to_record(state.proposal),
        "warm_starts": state.warm_starts,
        "resting": state.resting,
        "summaries": encode(state.summaries),
        "draws": state.draws,
        "surprise": state.surprise and tuple(state.surprise),
        "owed": encode(state.owed),
        "error": encode(state.error),
    }


def _state_from_record(record: Record, space: Space) -> RoundState:
    return RoundState(
        stage=record["stage"],
        rounds_left=record["rounds_left"],
        proposal=proposal_from_record(record["proposal"], space),
        warm_starts=record["warm_starts"],
        resting=record["resting"],
        summaries=decode_optional(Summaries, record["summaries"]),
        draws=record["draws"],
        surprise=Surprise(*record["surprise"]) if record["surprise"] else None,
        owed=decode_optional(Simulations, record["owed"]),
        error=decode_optional(MeasurementError, record["error"]),
    )

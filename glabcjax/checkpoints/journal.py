"""The simulations that a run has paid for since its state was last saved.

Blocks of warm-up are kept with their parameters and weights, by their place in a stream, so they
serve on any machine. A host simulator's calls are also kept one by one, until their block or the
next state covers them.
"""

import collections
import math
import threading
import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.runner import Block, SimulationRunner
from glabcjax.chains.witness import Witness
from glabcjax.checkpoints.archive import Archive
from glabcjax.checkpoints.rounds import RoundsCheckpoint
from glabcjax.checkpoints.simulator import check_simulator
from glabcjax.learning.criticism.replay import Replay
from glabcjax.learning.rounds.controls import FEWEST, TIME_SHARE, count_controls
from glabcjax.model.candidates import Candidates
from glabcjax.model.model import Model, Simulation
from glabcjax.runtime.ledger import Calls, Ledger
from glabcjax.storage.codec import decode, decode_optional, encode
from glabcjax.storage.folder import Entry
from glabcjax.storage.legacy import calls as legacy_calls
from glabcjax.storage.legacy.chains import OldBlocks
from glabcjax.storage.outline import Record

EARLY = 0.9  # of the interval: a state that is saved then spares writing the calls before it
MOST_CALL_BYTES = 2**26  # between two writes: calls that come faster are as quickly made again
MOST_CALL_FILES = 16  # which are then merged, if that is quick
MOST_MERGED_BYTES = 2**23
MOST_CONTROLS = 128  # which the chains have no use for


class _Placed(NamedTuple):
    stream: tuple[int, ...]
    start: int
    rows: Candidates


def check_chains_simulator(rounds: RoundsCheckpoint, stream: Stream) -> Replay | None:
    """`check_simulator` for `sample` and `smc`, whose `rounds` are those of a learned distance."""

    def add_older(witness: Witness) -> None:
        rounds.add_older(witness, stream.child("learn"))
        if not witness.count:
            legacy_calls.add_chains(witness, rounds.archive, stream)

    return check_simulator(rounds.archive, rounds.witness, add_older)


class Journal:
    """If the folder's calls are `in_doubt`, it first pays for new ones to test them against."""

    def __init__(
        self, archive: Archive, runner: SimulationRunner, witness: Witness, in_doubt: Replay | None
    ) -> None:
        self.archive = archive
        self.runner = runner
        self.witness = witness
        self.controls = (0, 0) if in_doubt is None else self._control(in_doubt)
        runner.record(*self.controls)
        self.stored_blocks = _read_blocks(archive)
        self.old_blocks: OldBlocks | None = None
        self.new_blocks: list[_Placed] = []
        self.counted = (runner.executed, runner.failed)  # what the state and the blocks cover
        self.covered_at = time.monotonic()

        stored = _read_calls(archive)
        self.ledger = Ledger(stored, self._keep)
        self.new_calls: list[Calls] = []
        self.new_bytes = 0
        self.num_calls = sum(len(calls.seeds) for calls in stored)  # beyond what is counted
        self.calls_are_covered = False  # those on disk
        self.timer: threading.Timer | None = None
        self.timer_error: OSError | None = None

    @property
    def is_due(self) -> bool:
        """Whether it is time to save a block or a state."""
        return time.monotonic() - self.covered_at >= EARLY * self.archive.interval

    def restore_counts(self) -> None:
        """Give the runner the count of all that the stored state and blocks cover."""
        manifest = self.archive.manifest
        executed, failed = manifest.get("counted", (manifest["executed"], manifest["failed"]))
        self.counted = (executed + self.controls[0], failed + self.controls[1])
        self.runner.restore(*self.counted)
        self.runner.forfeited = manifest.get("forfeited", 0)

    def recall(self, stream: Stream) -> Candidates | None:
        pieces = self.stored_blocks.pop(stream.entropy, None)
        return None if pieces is None else Candidates.join(pieces)

    def match(self, keys: np.ndarray, vectors: np.ndarray, model: Model) -> Simulation | None:
        return None if self.old_blocks is None else self.old_blocks.match(keys, vectors, model)

    def remember(self, stream: Stream, start: int, block: Block) -> None:
        with self.archive.writing:
            if not self.witness.sees_calls:
                self._show_witness(stream, start, block)
            self.new_blocks.append(_Placed(stream.entropy, start, block.rows))
            self._cover()
            if self.is_due:
                self.flush()
                self.covered_at = time.monotonic()

    def save_state(
        self,
        *,
        append: Mapping[str, object],
        replace: Mapping[str, object],
        entries: Mapping[str, object],
    ) -> None:
        """Save a state that covers every simulation which the runner has counted."""
        with self.archive.writing:
            self.new_blocks = []
            self._cover()
            self._write(append, {**replace, "blocks": None}, entries)
            self.covered_at = time.monotonic()

    def flush(self) -> None:
        with self.archive.writing:
            self._stop_timer()
            if self.new_blocks or self.new_calls:
                blocks = _blocks_to_records(self.new_blocks)
                self.new_blocks = []
                self._write({"blocks": blocks}, {}, {})

    def _control(self, in_doubt: Replay) -> tuple[int, int]:
        """The simulations that the test took, and their failures."""
        manifest = self.archive.manifest
        runner = self.runner
        remaining = int(min(max(runner.limit, runner.cap) - manifest["executed"], 2**31))
        most = MOST_CONTROLS
        if in_doubt.caller.seconds < math.inf:
            in_time = TIME_SHARE * runner.deadline.left / in_doubt.caller.seconds
            most = int(np.clip(in_time, FEWEST, most))
        count = count_controls(in_doubt.calls.size, remaining, most)
        if count <= 0:
            return 0, 0
        stream = Stream(tuple(manifest["identity"]["key"])).child("controls")
        outputs = in_doubt.compare(stream.child(manifest["executed"]), count)
        return len(outputs), int(np.isnan(outputs).any(axis=1).sum())

    def _show_witness(self, stream: Stream, start: int, block: Block) -> None:
        if len(picked := self.witness.pick(block.rows.size)):
            seeds = stream.child("seeds").keys(start, block.rows.size)[picked]
            self.witness.add_candidates(block.rows.rows(picked), block.failed[picked], seeds)

    def _cover(self) -> None:
        """The calls so far are now part of a block or a state, but for those made ahead."""
        self.counted = (self.runner.executed, self.runner.failed)
        self.new_calls = self.ledger.uncollected()
        self.new_bytes = 0
        self.calls_are_covered = True

    def _keep(self, calls: Calls) -> None:
        with self.archive.writing:
            if self.timer_error is not None:
                raise self.timer_error
            if self.witness.sees_calls and len(picked := self.witness.pick(len(calls.seeds))):
                self.witness.add_host_calls(calls.rows(picked))
            if self.new_bytes < MOST_CALL_BYTES:
                self.new_calls.append(calls)
                self.new_bytes += sum(column.nbytes for column in calls)
            wait = self.archive.saved_at + self.archive.interval - time.monotonic()
            if wait <= 0:
                self.flush()
            elif self.timer is None and wait < threading.TIMEOUT_MAX:
                self.timer = threading.Timer(wait, self._flush_from_timer)  # the next may be slow
                self.timer.daemon = True
                self.timer.start()

    def _flush_from_timer(self) -> None:
        with self.archive.writing:
            try:
                if self.timer is threading.current_thread():
                    self.flush()
            except OSError as error:
                self.timer_error = error

    def _stop_timer(self) -> None:
        if self.timer is not None:
            self.timer.cancel()
            self.timer = None

    def _write(
        self,
        append: Mapping[str, object],
        replace: Mapping[str, object],
        entries: Mapping[str, object],
    ) -> None:
        self._stop_timer()
        append = dict(append)
        replace = dict(replace)
        calls = self.new_calls
        self.new_calls = []
        self.new_bytes = 0
        if self.calls_are_covered:
            calls = self.ledger.unclaimed() + calls
            self.num_calls = 0
            replace["calls"] = _calls_to_records(calls)
        elif _are_scattered(self.archive.manifest["files"].get("calls", [])):
            replace["calls"] = _calls_to_records(_read_calls(self.archive) + calls)
        else:
            append["calls"] = _calls_to_records(calls)
        self.calls_are_covered = False
        self.num_calls += sum(len(piece.seeds) for piece in calls)

        executed, failed = self.counted
        executed += self.num_calls
        if self.old_blocks is not None:
            replace["warmup"] = self.old_blocks.to_record()
            executed += self.old_blocks.count("executed")
            failed += self.old_blocks.count("failed")
        counts = {
            "counted": list(self.counted),
            "executed": executed,
            "failed": failed,
            "forfeited": self.runner.forfeited,
        }
        self.archive.commit(append=append, replace=replace, entries={**entries, **counts})


def _blocks_to_records(blocks: list[_Placed]) -> list[Record]:
    """Those that follow on in a stream become one, since every array in a file has its cost."""
    runs: list[list[_Placed]] = []
    end = None
    for block in blocks:
        if (block.stream, block.start) != end:
            runs.append([])
        runs[-1].append(block)
        end = block.stream, block.start + block.rows.size
    return [
        {
            "stream": run[0].stream,
            "start": run[0].start,
            "rows": encode(Candidates.join([block.rows for block in run])),
        }
        for run in runs
    ]


def _read_blocks(archive: Archive) -> dict[tuple[int, ...], list[Candidates]]:
    """Each stream's blocks, as far as they follow on from its first row."""
    blocks: dict[tuple[int, ...], list[Candidates]] = {}
    sizes: collections.Counter[tuple[int, ...]] = collections.Counter()
    for piece in archive.records("blocks"):
        for record in piece:
            stream = record["stream"]
            rows = decode_optional(Candidates, record["rows"])
            if rows is not None and record["start"] == sizes[stream]:
                blocks.setdefault(stream, []).append(rows)
                sizes[stream] += rows.size
    return blocks


def _calls_to_records(pieces: list[Calls]) -> list[Record]:
    by_width = collections.defaultdict(list)
    for piece in pieces:
        by_width[piece.outputs.shape[1]].append(piece)
    joined = (Calls(*map(np.concatenate, zip(*alike))) for alike in by_width.values())
    return [encode(calls) for calls in joined]


def _read_calls(archive: Archive) -> list[Calls]:
    return [decode(Calls, record) for piece in archive.records("calls") for record in piece]


def _are_scattered(files: list[Entry]) -> bool:
    size = sum(entry["bytes"] for entry in files)
    return len(files) >= MOST_CALL_FILES and size < MOST_MERGED_BYTES

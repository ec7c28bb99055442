"""The calls that formats 1 to 5 stored, which kept no witness of their simulator.

Format 5 drew its seeds by position, as they are drawn today, so most of its calls can be repeated.
Those of a batched simulator cannot, since it did not store which rows shared a call.
"""

from collections.abc import Iterator

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.calls import SUMMARIES, TRIALS
from glabcjax.chains.outputs import Simulations
from glabcjax.chains.witness import Witness
from glabcjax.checkpoints.archive import Archive
from glabcjax.model.candidates import Candidates
from glabcjax.model.decoding import describe, prior_rows
from glabcjax.runtime.ledger import Calls
from glabcjax.storage.codec import decode, decode_optional
from glabcjax.storage.folder import Arrays, under

MOST_ROWS = 512  # from any one kind of file
MOST_ELEMENTS = 2**18
FEWEST_ROWS = 16


def add_rounds(
    witness: Witness, rows: Simulations, stream: Stream, is_seeded: bool, is_by_trial: bool
) -> None:
    """`stream` is the one that the rounds were given."""
    rows = rows.rows(_evenly(rows.size, rows.outputs.shape[1]))
    for stage in dict.fromkeys(rows.stage.tolist()):
        own = rows.rows(rows.stage == stage)
        if is_by_trial:
            source = stream.child("trials").child(stage).child("seeds")
        else:
            source = stream.child("seeds").child(stage)
        seeds = _seeds(witness, source, own.number) if is_seeded else None
        kind = TRIALS if is_by_trial else SUMMARIES
        witness.add(kind, own.vector, own.outputs, seeds, are_vectors=not is_by_trial)


def add_chains(witness: Witness, archive: Archive, stream: Stream) -> None:
    """Those of `sample` or `smc`."""
    _add_candidates(witness, archive, stream)
    if not witness.count:
        _add_first_block(witness, archive, stream)
    for add in (_add_blocks, _add_first_particles, _add_host_calls):
        if not witness.count:
            add(witness, archive)


def _add_host_calls(witness: Witness, archive: Archive) -> None:
    for piece in archive.records("calls"):
        for record in piece:
            calls = decode(Calls, record)
            rows = calls.rows(_evenly(len(calls.seeds), calls.outputs.shape[1]))
            witness.add_host_calls(rows, are_seeded=not witness.is_batched)


def _add_first_particles(witness: Witness, archive: Archive) -> None:
    """Later ones were chosen for their outputs, so new simulations would not be like them."""
    record = archive.record("population")
    population = record and record["population"]
    if population and population["tolerance"] == np.inf:
        rows = decode(Candidates, population["particles"])
        rows = rows.rows(_evenly(rows.size, rows.summary.shape[1]))
        witness.add_candidates(rows, rows.distance == np.inf, None)


def _add_candidates(witness: Witness, archive: Archive, stream: Stream) -> None:
    """The recycled rows of the highest levels, which were kept whatever their distance."""
    pieces = [piece["rows"] for piece in archive.records("candidates")]
    pieces += [under("candidates", piece) for piece in archive.records("draws")]
    if not (pieces := list(filter(None, pieces))):
        return
    levels = np.sort(np.concatenate([piece["level"] for piece in pieces]))[::-1]
    lowest = levels[MOST_ROWS] + 1 if len(levels) > MOST_ROWS else 0
    rows = {
        name: np.concatenate([piece[name][piece["level"] >= lowest] for piece in pieces])
        for name in pieces[0]
    }
    candidates = _as_candidates(rows)
    witness.lacks_failures = archive.manifest["failed"] > 0
    is_unseeded = np.ones(candidates.size, bool)
    is_first = rows["source"] == 0
    if archive.has("candidates") and is_first.any():
        first = candidates.rows(is_first)
        places = rows["number"][is_first] - 1
        for source in _first_streams(stream):
            vectors = _prior_draws(witness, source, places)
            if np.allclose(vectors, first.vector, rtol=1e-4, atol=1e-4):
                seeds = _seeds(witness, source.child("seeds"), places)
                witness.add_candidates(first, np.zeros(first.size, bool), seeds)
                is_unseeded = ~is_first
                break
    rest = candidates.rows(is_unseeded)
    witness.add_candidates(rest, np.zeros(rest.size, bool), None)


def _add_blocks(witness: Witness, archive: Archive) -> None:
    for piece in archive.records("blocks"):
        for record in piece:
            rows = decode_optional(Candidates, record["rows"])
            if rows is not None and witness.count < MOST_ROWS:
                index = _evenly(rows.size, rows.summary.shape[1])
                source = Stream(record["stream"]).child("seeds")
                seeds = _seeds(witness, source, record["start"] + index)
                witness.add_candidates(rows.rows(index), rows.distance[index] == np.inf, seeds)


def _add_first_block(witness: Witness, archive: Archive, stream: Stream) -> None:
    """Formats 1 to 4 stored warm-up without its parameters. The first were drawn from the prior."""
    blocks: dict[str, Arrays] = {}
    for record in archive.records("warmup"):
        for path, column in record.items():
            name, field = path.split("/")
            blocks.setdefault(name, {})[field] = column
    space = witness.model.space
    for source in _first_streams(stream):
        start = 0
        for block in blocks.values():
            places = start + np.arange(len(block["log_prior"]))
            vectors = _prior_draws(witness, source, places)
            log_prior = describe(space, vectors).log_prior
            if start >= MOST_ROWS or not np.allclose(log_prior, block["log_prior"], 1e-4, 1e-4):
                break
            rows = _as_candidates(block | {"vector": vectors})
            index = _evenly(rows.size, rows.summary.shape[1])
            witness.add_candidates(rows.rows(index), block["failed"][index], None)
            start += rows.size


def _first_streams(stream: Stream) -> Iterator[Stream]:
    """Those from which a run may have drawn its first candidates."""
    yield stream.child("stages").child(0)
    yield stream.child("chains").child(0)
    yield from map(stream.child, ("scale", "starts", "prior"))


def _prior_draws(witness: Witness, source: Stream, places: np.ndarray) -> np.ndarray:
    keys = [source.child("draws").keys(int(place), 1) for place in places]
    return prior_rows(witness.model.space, np.concatenate(keys))


def _seeds(witness: Witness, source: Stream, places: np.ndarray) -> np.ndarray | None:
    if witness.is_batched:
        return None
    return np.concatenate([source.keys(int(place), 1) for place in places])


def _as_candidates(rows: Arrays) -> Candidates:
    blank = np.zeros(len(rows["distance"]))
    return Candidates(
        rows["vector"], rows["log_prior"], rows["distance"], blank, rows["summary"], blank
    )


def _evenly(count: int, width: int) -> np.ndarray:
    most = int(np.clip(MOST_ELEMENTS // max(width, 1), FEWEST_ROWS, MOST_ROWS))
    return np.arange(0, count, max(-(-count // most), 1))

"""The chains' state as plain arrays, and back."""

import numpy as np

from glabcjax.chains.chains import ChainState
from glabcjax.model.candidates import Candidates
from glabcjax.storage.folder import Arrays, prefixed, under


def to_arrays(state: ChainState) -> Arrays:
    arrays = {
        "rows": state.rows,
        "iteration": np.array(state.iteration),
        "produced": np.array(state.produced, int),
        "recycled": np.array(state.recycled, int),
    }
    arrays |= prefixed("memory", dict(enumerate(state.memories)))
    for index, spare in enumerate(state.spare):
        arrays |= pack(f"spare{index}", spare)
    return arrays | pack("collected", state.collected) | pack("trained_on", state.trained_on)


def from_arrays(arrays: Arrays) -> ChainState:
    return ChainState(
        rows=arrays["rows"],
        iteration=int(arrays["iteration"]),
        memories=list(under("memory", arrays).values()),
        produced=arrays["produced"].tolist(),
        recycled=arrays["recycled"].tolist(),
        spare=[unpack(f"spare{index}", arrays) for index in range(len(arrays["produced"]))],
        collected=unpack("collected", arrays),
        trained_on=unpack("trained_on", arrays),
    )


def pack(prefix: str, rows: Candidates | None) -> Arrays:
    return {} if rows is None else prefixed(prefix, rows._asdict())


def unpack(prefix: str, arrays: Arrays) -> Candidates | None:
    columns = under(prefix, arrays)
    return Candidates(**columns) if columns else None

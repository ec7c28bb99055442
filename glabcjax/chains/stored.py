"""Simulations as users hold them, to and from the rows that are learnt from."""

import collections
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from glabcjax.chains.outputs import STORED, Simulations, as_outputs
from glabcjax.model.decoding import BatchDecoder, describe, vectors_at
from glabcjax.model.model import Model
from glabcjax.proposals import batched
from glabcjax.proposals.mixture import fit_tailed
from glabcjax.simulators import data, labels, lengths
from glabcjax.simulators.coding import as_numbers

MOST_KEPT = 2**25  # numbers of output; the newest simulations are kept
LONGEST_RAW = 2**13  # beyond this, a model with a summary keeps that


class StoredSimulations(NamedTuple):
    """Those of a user's simulations that lie inside the prior's support, shuffled."""

    rows: Simulations
    raw: np.ndarray  # flat, and without columns unless raw outputs were given
    summaries: np.ndarray  # flat, as they were given or worked out
    params: dict[str, np.ndarray]  # all, as they were given


class KeptOutputs:
    """The newest simulations' outputs, raw if that is possible, for the user to take away."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.shortens = data.shapes(model.observed) != data.shapes(model.comparison.target)
        self.keeps_raw = not self.shortens or data.size(model.observed) <= LONGEST_RAW
        self.pieces: collections.deque[tuple[Simulations, np.ndarray]] = collections.deque()
        self.size = 0

    def add(self, rows: Simulations, raw: np.ndarray) -> None:
        if not self.shortens:
            rows = rows._replace(outputs=rows.outputs[:, :0].copy())
        self.pieces.append((rows, raw))
        self.size += rows.outputs.size + raw.size
        while self.size > MOST_KEPT:
            rows, raw = self.pieces.popleft()
            width = rows.outputs.shape[1] + raw.shape[1]
            dropped = min(-(-(self.size - MOST_KEPT) // max(width, 1)), rows.size)
            self.size -= dropped * width
            if dropped < rows.size:
                rest = np.arange(dropped, rows.size)
                self.pieces.appendleft((rows.rows(rest), raw[rest]))

    def export(self, decoder: BatchDecoder) -> tuple[dict[str, np.ndarray], Any]:
        model = self.model
        like = model.observed
        if not self.pieces:
            rows = Simulations.none(model)
            flat = np.zeros((0, data.size(like)))
        else:
            rows = Simulations.join([rows for rows, _ in self.pieces])
            size = data.size(like)
            if not self.shortens and any(raw.shape[1] > size for _, raw in self.pieces):
                flat = lengths.join([raw for _, raw in self.pieces])
                flat = np.roll(flat, -size, axis=1)  # names are taken in the alphabet's order
                like = {
                    lengths.LOG_RATIOS: np.empty(flat.shape[1] - size),
                    lengths.STRETCHED: np.empty(size),
                }
            elif all(self._is_whole(*piece) for piece in self.pieces):
                flat = np.concatenate([raw for _, raw in self.pieces])
            else:
                flat = rows.outputs
                like = model.comparison.target
        named = decoder(rows.vector[rows.order])
        params = {site.name: named[site.name] for site in model.space.sites}
        return params, data.unflatten(flat[rows.order], like)

    def raw(self) -> np.ndarray:
        """Flat raw outputs, of those pieces that have the data's shape."""
        size = data.size(self.model.observed)
        whole = [raw for _, raw in self.pieces if raw.shape[1] == size]
        return np.concatenate(whole) if whole else np.zeros((0, size))

    def _is_whole(self, rows: Simulations, raw: np.ndarray) -> bool:
        """Data sets of varying length have no array to go in."""
        is_missing = np.isnan(raw).all(axis=1) & ~np.isnan(rows.outputs).all(axis=1)
        return raw.shape[1] == data.size(self.model.observed) and not is_missing.any()


def read_simulations(rng: np.random.Generator, model: Model, simulations: Any) -> StoredSimulations:
    if not isinstance(simulations, tuple | list) or len(simulations) != 2:
        raise TypeError(f"simulations must be a pair (params, outputs), got {simulations!r:.80}.")
    params, outputs = in_one_order(*simulations)
    positions = _positions(model, params)
    vectors = _vectors(rng, model, positions)
    summaries, raw = _summaries(model, outputs, len(vectors))
    parameters = describe(model.space, vectors)
    inside = parameters.log_prior > -np.inf
    if len(vectors) and not inside.any():
        raise ValueError("None of the stored parameters lies inside the prior's support.")
    order = rng.permutation(np.flatnonzero(inside))  # files are often sorted
    count = len(order)
    parameters = parameters.rows(order)
    ratios = np.zeros(count)
    if count > 4 * model.space.size + 8:  # the design is unknown, so its density is estimated
        design = fit_tailed(rng, parameters.vector.astype(float), np.ones(count))
        ratios = parameters.log_prior - batched.log_prob(design, parameters.vector)
    summaries = summaries[order]
    stage = np.full(count, STORED, np.int16)
    rows = Simulations(*parameters, as_outputs(model, summaries), ratios, stage, np.arange(count))
    return StoredSimulations(rows, raw[order], summaries, positions)


def in_one_order(params: Any, outputs: Any) -> tuple[Any, Any]:
    """Stored simulations, with every pandas table or column in the order of the first."""
    columns = [own for table in (params, outputs) for own in _columns(table)]
    indexed = [own for own in columns if hasattr(own, "iloc")]

    def ordered(table: Any) -> Any:
        if isinstance(table, Mapping):
            return {name: ordered(own) for name, own in table.items()}
        if not hasattr(table, "iloc") or len(table) != len(indexed[0]):
            return table
        own, first = map(labels.of_rows, (table, indexed[0]))
        return table.iloc[
            labels.paired("A table of simulations", own, "another", first, len(table))
        ]

    return ordered(params), ordered(outputs)


def _columns(table: Any) -> list[Any]:
    return list(table.values()) if isinstance(table, Mapping) else [table]


def _positions(model: Model, params: Any) -> dict[str, np.ndarray]:
    space = model.space
    if not isinstance(params, Mapping) and not hasattr(params, "columns"):
        raise TypeError(
            f"The stored params must be a dict of arrays or a DataFrame, got {params!r:.80}."
        )
    positions = {}
    for site in space.sites:
        columns = data.labels({site.name: np.empty(site.shape)}, "")
        if site.name in params:
            values = np.array(
                list(params[site.name]) if hasattr(params, "columns") else params[site.name], float
            )
        elif all(column in params for column in columns):
            values = np.column_stack([params[column] for column in columns]).reshape(
                -1, *site.shape
            )
        else:
            raise ValueError(f"The stored params lack {site.name!r}; they have {list(params)}.")
        positions[site.name] = values
    count = len(np.atleast_1d(positions[space.sites[0].name]))
    space.check_position("The stored params", positions, (count,))
    return positions


def _vectors(
    rng: np.random.Generator, model: Model, positions: dict[str, np.ndarray]
) -> np.ndarray:
    space = model.space
    count = len(positions[space.sites[0].name])
    return vectors_at(space, rng.integers(2**32, size=(count, 2), dtype=np.uint32), positions)


def _summaries(model: Model, outputs: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    what = "The stored outputs"
    comparison = model.comparison
    if hasattr(outputs, "columns"):
        outputs = _from_frame(outputs, model)
    elif labels.is_listed(outputs):
        like = model.engine.coding.decode(model.observed)
        sets = [model.schema.arrange(own, like) for own in outputs]
        outputs = data.each(lambda *parts: np.stack(parts), *sets)
    elif hasattr(outputs, "dims") or (isinstance(outputs, Mapping) and model.names.parts):
        outputs = labels.align_batch(what, outputs, model.names)
    outputs = data.to_numpy(what, outputs, any_kind=True)
    is_real = all(part.dtype.kind in "biuf" for part in data.parts(outputs))
    stretched = {
        lengths.STRETCHED: (count, data.size(model.observed)),
        lengths.LOG_RATIOS: (count, len(data.parts(model.observed))),
    }
    if model.allows_any_length and data.shapes(outputs) == stretched:
        flat = np.hstack([outputs[name] for name in stretched], dtype=float)
        return flat, flat

    def fits(like: Any) -> bool:
        return bool(data.shapes(outputs) == data.each(lambda part: (count, *part.shape), like))

    forms = (
        (True, model.observed, model.engine.coding),
        (False, comparison.target, comparison.coding),
    )
    for is_raw, like, known in forms:
        in_python = is_raw and model.engine.skips and model.engine.summary is not None
        if is_real and fits(like):  # as a posterior keeps them
            coding = known
            break
        if fits(known.decode(like)):
            if not (in_python and known.covering(outputs).has_text == known.has_text):
                known.require_covers(what, outputs)
            outputs, coding = as_numbers(what, outputs, known)
            break
    else:
        raise ValueError(
            f"The stored outputs have shape {data.shapes(outputs)}. They need a first axis of "
            f"{count:,}, one for each parameter set, and then the observed data's shape "
            f"{data.shapes(model.engine.coding.decode(model.observed))}."
        )
    flat = np.hstack(
        [part.reshape(count, math.prod(part.shape[1:])) for part in data.parts(outputs)]
    )
    flat = flat if flat.dtype.kind == "f" else flat.astype(float)
    if not is_raw:
        return flat, flat[:, :0]
    if comparison.summary is None or not count:
        return flat, flat
    usable = data.is_usable(flat, comparison.admits_inf)
    complete = (usable if comparison.absent is None else usable | comparison.absent).all(axis=1)
    summaries = np.full((count, comparison.scale.size), np.nan)
    if in_python:
        for row in np.flatnonzero(complete):
            one = data.each(lambda part, at=row: part[at], outputs)
            summaries[row] = data.flatten(model.engine.summarize(one, comparison.absent, coding))
    elif complete.any():
        summaries[complete] = model.summarize_rows(flat[complete])
    return summaries, flat if coding == known else flat[:, :0]


def _from_frame(frame: Any, model: Model) -> Any:
    """One simulation a row. Columns are matched by name where the data have names."""
    what = "The stored outputs"
    observed = model.engine.coding.decode(model.observed)
    if not isinstance(observed, Mapping):
        values = labels.align_batch(what, frame, model.names)
        return values.reshape(-1, *observed.shape) if values.shape[1] == observed.size else values
    named = {}
    for name, part in observed.items():
        columns = data.labels({name: part}, "")
        if set(columns) <= set(frame.columns):
            named[name] = frame[columns].to_numpy().reshape(-1, *part.shape)
        elif name in frame.columns:  # an array in each cell
            named[name] = list(frame[name])
    return named

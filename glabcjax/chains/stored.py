"""Simulations as users hold them, to and from the rows that are learnt from."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from glabcjax.basics.streams import wrap
from glabcjax.chains.outputs import Simulations
from glabcjax.model.decoding import BatchDecoder, describe, encode_rows, in_blocks
from glabcjax.model.model import Model
from glabcjax.proposals import batched
from glabcjax.proposals.mixture import fit_tailed
from glabcjax.simulators import data, labels
from glabcjax.simulators.coding import as_numbers

STORED = -1  # the stage of rows that came from the user
MOST_KEPT = 2**25  # numbers of output; the newest simulations are kept
LONGEST_RAW = 2**13  # beyond this, a model with a summary keeps that


class KeptOutputs:
    """The newest simulations' outputs, raw if that is possible, for the user to take away."""

    def __init__(self, model: Model) -> None:
        self.model, self.pieces = model, list[tuple[np.ndarray, np.ndarray, np.ndarray]]()
        shortens = data.shapes(model.observed) != data.shapes(model.comparison.target)
        self.keeps_raw = not shortens or data.size(model.observed) <= LONGEST_RAW
        self.shortens = shortens

    def add(self, rows: Simulations, raw: np.ndarray) -> None:
        self.pieces.append((rows.vector, rows.gaps if self.shortens else rows.gaps[:, :0], raw))
        excess = sum(gaps.size + raw.size for _, gaps, raw in self.pieces) - MOST_KEPT
        while excess > 0 and len(self.pieces[0][0]):
            first = self.pieces.pop(0)
            width = first[1].shape[1] + first[2].shape[1]
            cut = min(-(-excess // width), len(first[0]))
            if cut < len(first[0]):
                self.pieces.insert(
                    0, (first[0][cut:].copy(), first[1][cut:].copy(), first[2][cut:].copy())
                )
            excess -= cut * width

    def export(self, decoder: BatchDecoder) -> tuple[dict[str, np.ndarray], Any]:
        model, like = self.model, self.model.observed
        vectors = np.concatenate([np.zeros((0, model.space.size)), *(p[0] for p in self.pieces)])
        widths = {raw.shape[1] for _, _, raw in self.pieces}
        whole = widths <= {data.size(like)} and not any(
            (np.isnan(raw).all(axis=1) & ~np.isnan(gaps).all(axis=1)).any()
            for _, gaps, raw in self.pieces
        )  # data sets of varying length have no array to go in
        if whole:
            outputs = [raw for _, _, raw in self.pieces]
        else:
            outputs, like = (
                [p[1] + model.comparison.origin for p in self.pieces],
                model.comparison.target,
            )
        flat = np.concatenate(outputs) if outputs else np.zeros((0, data.size(like)))
        named = decoder(vectors)
        return {site.name: named[site.name] for site in model.space.sites}, data.unflatten(
            flat, like
        )


def read_simulations(
    rng: np.random.Generator, model: Model, simulations: Any
) -> tuple[Simulations, np.ndarray]:
    """The rows inside the prior's support, and their flat raw outputs if those were given."""
    if not isinstance(simulations, tuple | list) or len(simulations) != 2:
        raise TypeError(f"simulations must be a pair (params, outputs), got {simulations!r:.80}.")
    params, outputs = simulations
    if all(hasattr(part, "columns") for part in simulations) and not params.index.equals(
        outputs.index
    ):
        if not params.index.is_unique or set(params.index) != set(outputs.index):
            raise ValueError("The two DataFrames of simulations must have the same row labels.")
        outputs = outputs.loc[params.index]
    vectors = _vectors(rng, model, params)
    summaries, raw = _summaries(model, outputs, len(vectors))
    parameters = describe(model.space, vectors)
    inside = parameters.log_prior > -np.inf
    if len(vectors) and not inside.any():
        raise ValueError("None of the stored parameters lies inside the prior's support.")
    order = rng.permutation(
        np.flatnonzero(inside)
    )  # files are often sorted, and rows are split by position
    parameters, stage = parameters.rows(order), np.full(len(order), STORED, np.int16)
    ratios = np.zeros(len(order))
    if len(order) > 4 * model.space.size + 8:  # the design is unknown, so its density is estimated
        design = fit_tailed(rng, parameters.vector.astype(float), np.ones(len(order)))
        ratios = parameters.log_prior - batched.log_prob(design, parameters.vector)
    return Simulations(*parameters, model.comparison.gaps(summaries[order]), ratios, stage), raw[
        order
    ]


def _vectors(rng: np.random.Generator, model: Model, params: Any) -> np.ndarray:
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
    keys = in_blocks(rng.integers(2**32, size=(count, 2), dtype=np.uint32))
    blocks = {name: in_blocks(values.astype(space.dtype)) for name, values in positions.items()}
    rows = [
        encode_rows(space, wrap(own), {n: v[at] for n, v in blocks.items()})
        for at, own in enumerate(keys)
    ]
    return np.concatenate(rows)[:count]


def _summaries(model: Model, outputs: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    what = "The stored outputs"
    comparison = model.comparison
    if hasattr(outputs, "columns"):
        outputs = _from_frame(outputs, model)
    outputs = data.to_numpy(what, outputs, any_kind=True)
    is_real = all(part.dtype.kind in "biuf" for part in data.parts(outputs))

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

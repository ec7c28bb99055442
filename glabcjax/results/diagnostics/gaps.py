"""Whether the gaps of a whole data set can be left out, or may be outcomes of the simulator."""

from collections import Counter

import numpy as np

from glabcjax.model.host_engine import OUTCOMES
from glabcjax.model.model import Model
from glabcjax.results.prediction.predictive import Samples, simulate_at, spaced
from glabcjax.simulators import data
from glabcjax.simulators.host import failures_of

RARE = 0.01  # of simulations: gaps that are made less often are taken for failures
LOOKED_AT = 512  # simulations in JAX, where the run has kept none


def require_ignorable_gaps(
    model: Model, samples: Samples, simulations: tuple[Samples, object] | None = None
) -> None:
    """Refuse a simulator that, about these draws, fills the data's gaps only some of the time."""
    if model.comparison.absent is None or model.num_particles:
        return
    if simulations is not None and _are_raw(model, simulations[1]):
        params, outputs = simulations
        is_near = np.all([_within(own, samples[name]) for name, own in params.items()], axis=0)
        patterns = _patterns(model, data.each(lambda part: part[is_near], outputs))
    elif model.engine.skips:
        patterns = failures_of(model.engine.simulator).gaps
    else:
        patterns = _patterns(model, simulate_at(model, 0, spaced(samples, LOOKED_AT)))
    others = patterns.total() - max(patterns.values(), default=0)
    if others > max(RARE * patterns.total(), 1):
        raise ValueError(
            "missing='ignore' leaves out the gaps in observed, but the simulator gives NaN there "
            f"in some data sets and numbers in others, so a gap says something. {OUTCOMES} If "
            "those NaN mean nothing, have it return any number in their place."
        )


def _are_raw(model: Model, outputs: object) -> bool:
    shapes = data.each(lambda part: part.shape[1:], outputs)
    return shapes == data.shapes(model.observed) and len(data.parts(outputs)[0]) > 0


def _within(values: np.ndarray, draws: np.ndarray) -> np.ndarray:
    is_inside = (values >= draws.min(axis=(0, 1))) & (values <= draws.max(axis=(0, 1)))
    return is_inside.reshape(len(values), -1).all(axis=1)


def _patterns(model: Model, outputs: object) -> Counter[bytes]:
    """Of NaN in the gaps. A data set that lacks an array's last observed value broke off."""
    in_gaps = []
    broke_off = []
    for observed, simulated in zip(data.parts(model.observed), data.parts(outputs)):
        is_gap = np.isnan(observed).ravel()
        is_nan = np.isnan(simulated).reshape(len(simulated), is_gap.size)
        in_gaps.append(is_nan[:, is_gap])
        broke_off.append(is_nan[:, ~is_gap][:, -1:])
    return Counter(row.tobytes() for row in np.hstack(in_gaps)[~np.hstack(broke_off).any(axis=1)])

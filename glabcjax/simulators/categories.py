"""Noticing that the data and the simulator write the same categories as different numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from glabcjax.simulators import data

MOST_CATEGORIES = 16
FEWEST_OBSERVED = 8  # values, under which a few distinct ones need be no categories
FEWEST_SIMULATED = 20  # of each value, under which a rarer one may have gone unseen
MOST_ERRORS = 0.2  # the share of the data that may be gross errors, as in a robust fit
LOOKED_AT = 2**18  # simulated values

Levels = tuple[Any, ...]  # that a column's values are the codes of


def require_simulated_values(observed: Any, simulated: np.ndarray) -> None:
    """`simulated` are flat data sets, one a row. The columns of a table are also judged alone."""
    if simulated.shape[1] != data.size(observed):
        return
    batch = data.unflatten(simulated[: 1 + LOOKED_AT // simulated.shape[1]], observed)
    names = sorted(observed) if isinstance(observed, Mapping) else [None]
    for name, own, made in zip(names, data.parts(observed), data.parts(batch)):
        what = "observed" if name is None else f"observed[{name!r}]"
        own = np.asarray(own, float)
        made = np.where(np.isnan(own), np.nan, made)
        require_among(what, own, made)
        if own.ndim == 2 and own.shape[1] <= MOST_CATEGORIES:
            for column in range(own.shape[1]):
                require_among(f"{what}[:, {column}]", own[:, column], made[..., column])


def require_among(what: str, observed: Any, simulated: np.ndarray, levels: Levels = ()) -> None:
    """Simulated values say nothing unless all are common, for then no rarer one is likely."""
    own = np.unique(observed[np.isfinite(observed)])
    if len(own) > MOST_CATEGORIES or np.isin(own, simulated[:FEWEST_SIMULATED]).all():
        return
    values, counts = np.unique(simulated[np.isfinite(simulated)], return_counts=True)
    if np.all(counts >= FEWEST_SIMULATED):
        require_values(what, observed, values, levels)


def require_values(what: str, observed: Any, values: Any, levels: Levels = ()) -> None:
    """Refuse data that have as few categories as the simulator's `values`, but other ones."""
    observed = np.asarray(observed, np.float32)
    observed = observed[np.isfinite(observed)]
    values = np.unique(np.asarray(values, np.float32))
    own = np.unique(observed)
    if len(observed) < FEWEST_OBSERVED or not max(len(own), 2) <= len(values) <= MOST_CATEGORIES:
        return
    foreign = np.mean(~np.isin(observed, values))
    if foreign > (0 if len(own) == len(values) else MOST_ERRORS):
        codes = f", as the codes of {list(levels)}" if levels else ""
        raise ValueError(
            f"{what} holds the values {_shown(own)}{codes}, and the simulator gives only "
            f"{_shown(values)}. Recode one of the two, so that they agree."
        )


def _shown(values: np.ndarray) -> str:
    return "[" + ", ".join(f"{value:g}" for value in values) + "]"

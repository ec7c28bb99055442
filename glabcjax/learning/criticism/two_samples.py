"""Whether new simulations, made at the inputs of stored ones, come from the same simulator.

If they do, a new row can change places with its stored partner, or with any stored row, and nothing
would tell. So tests of the pairs' signs, and of the new rows among all rows, hold their level
whatever the simulator. A regression on the inputs only makes them keener.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # whose stats is slow to import, and loads when it is used
from scipy import special

FALSE_ALARMS = 1e-5  # at most, over all features and tests
SIGN_FACTOR = 3.18  # the tail of a sum with random signs is within this factor of the normal's
TILTS = np.array([2, 4, 6])  # over the root of the number of new rows
ROUNDING = 1e-4  # of an output's spread
LAST_PLACES = 32  # and of its size, in units of the last place
FEWEST_ROWS = 4  # that show a spread
MOST_ROWS = 4096  # stored ones that the new are ranked among
MOST_ELEMENTS = 2**23
MOST_GROUPS = 64  # of neighbouring outputs
ROWS_A_TERM = 20
LINEAR_WITHIN = 5  # deviations, beyond which values are drawn in


class Feature(NamedTuple):
    values: np.ndarray  # one for each row
    if_more: str  # what it says of the new rows
    if_less: str
    columns: np.ndarray | None = None  # of the outputs, if it is their level
    is_plain: bool = True  # or else it is named only if no other shows the difference


def rounding(stored: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far another machine may move these rows of outputs. `stored` give each its scale."""
    centre, spread = _centre_and_spread(stored)
    if len(stored) < FEWEST_ROWS:
        spread = np.maximum(spread, abs(centre))
    with np.errstate(over="ignore"):
        is_single = np.array_equal(stored.astype(np.float32), stored, equal_nan=True)
    last_place = np.finfo(np.float32 if is_single else float).eps
    size = np.fmax(abs(values), abs(centre))
    return (
        ROUNDING * (np.nan_to_num(abs(values - centre)) + spread) + LAST_PLACES * last_place * size
    )


def difference(
    rng: np.random.Generator,
    inputs: np.ndarray,
    stored: np.ndarray,
    partners: np.ndarray,
    new: np.ndarray,
    labels: tuple[Sequence[str], Sequence[str]],
) -> str | None:
    """How the new rows differ from the stored, in words, or None if chance explains it.

    Each of `new` was made at the inputs of the stored row that `partners` gives. Those were chosen
    at random, and none again before all had been.
    """
    if not len(new):
        return None
    others = np.setdiff1d(np.arange(len(stored)), partners)
    room = min(MOST_ROWS, MOST_ELEMENTS // stored.shape[1])
    pool = np.union1d(partners, rng.permutation(others)[:room])
    inputs = inputs[pool].astype(float)
    stored = stored[pool].astype(float)
    partners = np.searchsorted(pool, partners)
    old = stored[partners]
    new = np.where(abs(new - old) <= rounding(stored, old), old, new)  # a simulator without noise

    both = np.concatenate([inputs, inputs[partners]]), np.concatenate([stored, new])
    features = list(_features(*both, *labels))
    values = np.column_stack([feature.values for feature in features])
    _, first = np.unique(partners, return_index=True)
    gaps = values[len(stored) + first] - values[partners[first]]
    chances = np.array(
        [
            [
                *_by_signs(sign * gaps),
                *_by_ranks(sign * values, len(new)),
                _by_values(sign * values, len(new)),
            ]
            for sign in (1, -1)
        ]
    )
    is_sure = chances * chances.size <= FALSE_ALARMS
    if not is_sure.any():
        return None
    is_told = is_sure & [feature.is_plain for feature in features]
    chances[~(is_told if is_told.any() else is_sure)] = np.inf
    side, _, at = np.unravel_index(chances.argmin(), chances.shape)
    feature = features[at]
    text = feature.if_less if side else feature.if_more
    if feature.columns is not None:
        moves = (new - old)[:, feature.columns]
        text += f", by {abs(np.nan_to_num(moves).mean()):.2g} on average"
    return text


def _by_signs(gaps: np.ndarray) -> Iterator[np.ndarray]:
    """For each column, the chance of so large a sum: as they are, and with none counting much."""
    usual = np.median(abs(gaps), axis=0)
    bound = np.where(usual > 0, usual, np.inf)
    for own in (gaps, np.clip(gaps, -bound, bound)):
        norm = np.linalg.norm(own, axis=0)
        yield SIGN_FACTOR * special.ndtr(-own.sum(axis=0) / np.where(norm > 0, norm, 1))


def _by_ranks(values: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """The chance that the last rows rank so high: all by a little, or some by much."""
    total = len(values)
    scores = special.ndtri((scipy.stats.rankdata(values, axis=0) - 0.5) / total)
    excess = (scores[-count:] - scores.mean(axis=0)).sum(axis=0)
    yield special.ndtr(-excess / np.sqrt(count * (total - count) / (total - 1)))
    as_high = scipy.stats.rankdata(-values, "max", axis=0)[-count:] / total
    yield special.gammaincc(count, -np.log(as_high).sum(axis=0))


def _by_values(values: np.ndarray, count: int) -> np.ndarray:
    """Chernoff's bound on the last rows' sum, for features whose few large values tell the most."""
    values = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), ROUNDING)
    tilts = TILTS / np.sqrt(count)
    logs = [
        count * (special.logsumexp(tilt * values, axis=0) - np.log(len(values)))
        - tilt * values[-count:].sum(axis=0)
        for tilt in tilts
    ]
    return np.exp(np.minimum(np.min(logs, axis=0), 0))


def _features(
    inputs: np.ndarray, outputs: np.ndarray, input_labels: Sequence[str], labels: Sequence[str]
) -> Iterator[Feature]:
    """Old and new rows are treated alike."""
    has_failed = np.isnan(outputs)
    yield Feature(has_failed.mean(axis=1), "they fail more often", "they fail less often")

    varies = np.ptp(inputs, axis=0) > 0
    inputs = _standardised(inputs[:, varies])
    residuals, fitted = _regressed(inputs, _standardised(outputs), ~has_failed.all(axis=1))
    residuals[has_failed] = 0

    width = outputs.shape[1]
    groups = np.array_split(np.arange(width), min(width, MOST_GROUPS))
    named = [(labels[own[0]] + f" to {labels[own[-1]]}" * (len(own) > 1), own) for own in groups]
    for name, columns in [*[("the output", np.arange(width))] * (width > 1), *named]:
        own = residuals[:, columns]
        yield Feature(own.mean(axis=1), f"{name} is higher", f"{name} is lower", columns)
        yield Feature(abs(own).mean(axis=1), f"{name} varies more", f"{name} varies less")
    if width > 1:
        alike = "neighbouring outputs are more alike"
        unlike = "neighbouring outputs are less alike"
        yield Feature(abs(np.diff(residuals)).mean(axis=1), unlike, alike)
        yield Feature(np.sign(residuals[:, 1:] * residuals[:, :-1]).mean(axis=1), alike, unlike)

    follows = "the output follows {} {} strongly".format
    gain = (residuals * fitted).mean(axis=1)
    yield Feature(gain, follows("its inputs", "more"), follows("its inputs", "less"))
    seems = "they look as if {} were {}".format
    for name, own in zip(itertools.compress(input_labels, varies), inputs.T):
        along = residuals @ ((own - own.mean()) @ fitted)
        yield Feature(along, seems(name, "higher"), seems(name, "lower"), is_plain=False)
        yield Feature(along * own, follows(name, "more"), follows(name, "less"), is_plain=False)


def _regressed(
    inputs: np.ndarray, outputs: np.ndarray, succeeded: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Residuals from a polynomial, and its centred values, both in units of the residuals."""
    columns = list(inputs.T)
    terms = itertools.chain(
        [np.ones(len(inputs))],
        columns,
        (own**2 for own in columns),
        (first * second for first, second in itertools.combinations(columns, 2)),
        (own**3 for own in columns),
    )
    most = int(np.clip(succeeded.sum() // ROWS_A_TERM, 2, 4 * MOST_GROUPS))
    design = np.column_stack(list(itertools.islice(terms, most)))
    fitted = design @ np.linalg.lstsq(design[succeeded], outputs[succeeded], rcond=None)[0]
    residuals = (outputs - fitted) * succeeded[:, None]
    unit = np.maximum(abs(residuals).mean(axis=0), ROUNDING)
    return residuals / unit, (fitted - fitted.mean(axis=0)) / unit


def _standardised(values: np.ndarray) -> np.ndarray:
    centre, spread = _centre_and_spread(values)
    gaps = np.nan_to_num(values - centre)
    spread = np.where(spread > 0, spread, abs(gaps).mean(axis=0))
    return np.arcsinh(gaps / (LINEAR_WITHIN * np.where(spread > 0, spread, 1)))


def _centre_and_spread(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each column, without its gaps; 0 for one that has nothing else."""
    values = np.where(np.isnan(values).all(axis=0), 0, values)
    centre = np.nanmedian(values, axis=0)
    return centre, np.nanmedian(abs(values - centre), axis=0)

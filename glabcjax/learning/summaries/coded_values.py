"""Every output on a standard scale, with its kind: real, a count, or a point mass."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from glabcjax.basics.arrays import Either, Numbers, namespace
from glabcjax.learning.autoregressive.arrangement import Arrangement
from glabcjax.learning.autoregressive.pooling import pooled
from glabcjax.learning.regression.coordinates import tighter_seam
from glabcjax.learning.regression.standardise import some_rows
from glabcjax.learning.settings import SETTINGS
from glabcjax.learning.training_set import TrainingSet
from glabcjax.pytrees import pytree

# A value's channels. The second is a count's half width, or a real value's log Jacobian.
POSITION, EXTENT, KIND = range(3)
# Its kinds. A count at an end of the range that was seen takes the whole tail beyond it.
LOWEST_COUNT, HIGHEST_COUNT, ORDINARY, FIRST_MASS, SECOND_MASS = range(-2, 3)

NUM_MASSES = 2
RAREST_MASS = 1e-3  # of a column's values
ROUNDING = 2 * float(np.finfo(np.float32).eps)
NARROW_CELL = 1e-3  # in spreads: a count's half width below which its two ends may round alike
WIDEST_COUNTS = 50  # a spread beyond which whole numbers are as good as real
EDGE = 12.0  # in spreads, beyond which values are drawn in
ALIKE = 0.5  # in spreads, within which the centres of outputs that are alike all lie
# Box and Cox's powers, with what each must gain, in log density a value, over the simplest.
POWERS = {1.0: 0.0, 0.5: 0.02, 0.0: 0.02, 0.25: 0.03, 0.125: 0.03}
# An end is a bound if this share of the values lies within this many interquartile ranges of it.
EXTREME = 0.005
CROWDED = 0.05
FEWEST_FOR_BOUNDS = 2000
FEWEST_AT_AN_END = 3  # rows in which a count is at its highest
FAR = 1e3  # the position of a bound that a column lacks
LOOKED_AT = 2**20  # values, to choose all of this
BLOCK = 2**18  # values that are coded at once


class Kind(NamedTuple):
    """Of a column, or with an entry for each place."""

    masses: Numbers  # NaN for none
    is_count: Numbers
    lowest: Numbers
    highest: Numbers
    power: Numbers
    has_floor: Numbers = np.array(False)  # whether real values stop dead at `lowest`
    has_ceiling: Numbers = np.array(False)
    seam: Numbers = np.array(-np.inf)  # under which a value is moved up by the range, as an angle


@pytree
class CodedValues:
    """Each array has an entry for each place of the arrangement."""

    index: Numbers
    kind: Kind
    centre: Numbers
    spread: Numbers
    used: Numbers  # false for a gap, and for an output that never varies

    @classmethod
    def fit(
        cls, rng: np.random.Generator, training_set: TrainingSet
    ) -> tuple[Self, np.ndarray] | None:
        """None for outputs so few that their joint density can be learnt, unless they are alike."""
        observation = training_set.observation
        size = sum(np.sum(index >= 0) for index in observation.layout)
        if size < SETTINGS.fewest_alike:
            return None
        coded = cls.of(training_set, Arrangement.of(observation.layout))
        if coded is None:
            return None
        used = np.asarray(coded.used)
        are_alike = np.ptp(coded.centre[used]) <= ALIKE * coded.spread[used].min()
        if size <= SETTINGS.most_correlated and not are_alike:
            return None
        coded = coded._with_own_ends(training_set)
        return coded, coded.in_blocks(training_set.rows.outputs)

    @classmethod
    def of(cls, training_set: TrainingSet, places: Arrangement) -> Self | None:
        """None if no output varies."""
        count = max(LOOKED_AT // len(places.source), 200)
        few = some_rows(np.flatnonzero(training_set.is_train), count)
        sample = training_set.rows.outputs[few][:, places.source].astype(float)
        used = (places.source >= 0) & (np.ptp(sample, axis=0) > 0)
        if not used.any():
            return None
        observed = training_set.observation.values[places.source]
        kinds = [
            _choose_kind(sample[:, own & used], observed[own & used])
            for own in places.column == np.arange(places.column.max() + 1)[:, None]
        ]
        kind = Kind(*(np.array(field)[places.column] for field in zip(*kinds)))
        centre, spread = _standardise(sample, kind, np.where(used, places.column, -1))
        return cls(np.maximum(places.source, 0), kind, centre, spread, used)

    def _with_own_ends(self, training_set: TrainingSet) -> Self:
        """A count that often reaches one highest value, as out of so many trials, stops there."""
        kind = self.kind
        if not kind.is_count.any():
            return self
        rows = some_rows(
            np.flatnonzero(training_set.is_train), max(LOOKED_AT // len(self.index), 200)
        )
        sample = training_set.rows.outputs[rows][:, self.index]
        highest = np.maximum(sample.max(axis=0), training_set.observation.values[self.index])
        is_end = kind.is_count & ((sample == highest).sum(axis=0) >= FEWEST_AT_AN_END)
        is_end &= (kind.lowest < highest) & (highest < kind.highest)
        kind = kind._replace(highest=np.where(is_end, highest, kind.highest))
        return dataclasses.replace(self, kind=kind)

    def in_blocks(self, outputs: np.ndarray) -> np.ndarray:
        """The same as a call, in less memory."""
        blocks = np.array_split(outputs, 1 + outputs.size // BLOCK)
        return np.concatenate([self(block) for block in blocks])

    def __call__(self, outputs: Either) -> Either:
        """Shaped (row, channel, place)."""
        xp = namespace(outputs)
        kind = self.kind
        values = outputs[:, self.index]
        with np.errstate(all="ignore"):
            standard = self.standard(outputs)
            position = _drawn_in(standard)
            slope = xp.log(_shifted(values, kind)) * (kind.power - 1)
            extent = xp.where(kind.power == 1, 0, slope) - xp.log(self.spread)
            extent -= xp.log1p(xp.maximum(abs(standard) - EDGE, 0))
            kinds = xp.zeros(values.shape, np.float32)
            if xp is not np or kind.is_count.any():
                low, high = (self._position(values + half) for half in (-0.5, 0.5))
                position = xp.where(kind.is_count, (low + high) / 2, position)
                by_slope = xp.exp(extent) / 2
                half_width = xp.where(by_slope < NARROW_CELL, by_slope, (high - low) / 2)
                extent = xp.where(kind.is_count, half_width, extent)
                kinds = xp.where(kind.is_count & (values <= kind.lowest), LOWEST_COUNT, kinds)
                kinds = xp.where(kind.is_count & (values >= kind.highest), HIGHEST_COUNT, kinds)
        for number in range(NUM_MASSES):
            kinds = xp.where(self._is_at(values, number), FIRST_MASS + number, kinds)
        is_blank = (kinds >= FIRST_MASS) | ~self.used
        channels = [xp.where(is_blank, 0, position), xp.where(is_blank, 1, extent), kinds]
        return xp.stack([channel.astype(np.float32) for channel in channels], axis=1)

    def flat(self, table: np.ndarray, size: int) -> np.ndarray:
        """Places along a last axis as the `size` flat outputs, with 0 for those that are unused."""
        used = np.asarray(self.used)
        outputs = np.zeros((*table.shape[:-1], size), table.dtype)
        outputs[..., np.asarray(self.index)[used]] = table[..., used]
        return outputs

    def log_jacobian(self, values: np.ndarray) -> np.ndarray:
        """Of coded values. Counts and point masses have none."""
        is_real = ~np.asarray(self.kind.is_count) & (values[:, KIND] < FIRST_MASS)
        return np.where(is_real, values[:, EXTENT], 0)

    def standard(self, outputs: Either) -> Either:
        """The values transformed and standardised, however far out they lie."""
        return (_transformed(outputs[:, self.index], self.kind) - self.centre) / self.spread

    def bounds(self) -> np.ndarray:
        """The positions between which each place's values lie, shaped (end, place)."""
        kind = self.kind
        ends = self._position(np.array([kind.lowest, kind.highest], float))
        far = np.array([[-FAR], [FAR]])
        return np.where([kind.has_floor, kind.has_ceiling], ends, far).astype(np.float32)

    def _is_at(self, values: Either, number: int) -> Either:
        """At that point mass, though the values or the simulations were rounded to 32 bits."""
        xp = namespace(values)
        mass = self.kind.masses[:, number]
        widest = xp.where(self.kind.power == 1, 1e-3 * self.spread, np.inf)
        return abs(values - mass) <= xp.minimum(ROUNDING * xp.abs(mass), widest)

    def _position(self, values: Either) -> Either:
        return _drawn_in((_transformed(values, self.kind) - self.centre) / self.spread)


def _choose_kind(sample: np.ndarray, observed: np.ndarray) -> Kind:
    """For one column, from rows of its values."""
    masses = np.full(NUM_MASSES, np.nan)
    if not sample.size:
        return _plain_kind(masses, False, 0, 0)
    distinct, counts = np.unique(sample, return_counts=True)
    are_whole = np.all(distinct == np.round(distinct)) and np.all(observed == np.round(observed))
    is_count = are_whole and np.median(sample.std(axis=0)) < WIDEST_COUNTS
    is_mass = counts > max(RAREST_MASS * sample.size, 20 * np.median(counts) * (not are_whole))
    if are_whole:  # only a code that stands far from the counts, as for a gap
        gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
        is_mass &= (np.minimum(gaps[1:], gaps[:-1]) > 3) & (counts > 0.01 * sample.size)
    elif (
        distinct[0] == 0 and len(distinct) > 1
    ):  # however rare, as from underflow: logs need it gone
        is_mass[0] = True
    found = distinct[is_mass][np.argsort(-counts[is_mass])][:NUM_MASSES]
    masses[: len(found)] = found
    is_free = ~np.isin(sample, found)
    free = np.concatenate([sample[is_free], observed[~np.isin(observed, found)]])
    if are_whole and len(found) and is_free.any():
        is_count = free.std() < WIDEST_COUNTS
    ends = (free.min(), free.max()) if len(free) else (0.0, 0.0)
    kind = _plain_kind(masses, bool(is_count), *ends)
    is_positive = ends[0] >= 0 if is_count else ends[0] > 0
    if is_positive and not (is_count and ends[1] < 3):
        kind = _with_power(kind, np.where(is_free, sample, np.nan))
    return kind if is_count else _with_bounds(kind, free)


def _with_power(kind: Kind, sample: np.ndarray) -> Kind:
    options = [kind._replace(power=np.array(power)) for power in POWERS]
    scores = np.array([_box_cox_score(sample, own) for own in options])
    return options[int(np.nanargmax(scores - list(POWERS.values())))]


def _with_bounds(kind: Kind, values: np.ndarray) -> Kind:
    """A density that stops dead, as at a limit of detection, crowds its extreme values together."""
    if len(values) < FEWEST_FOR_BOUNDS:
        return kind
    low, centre_low, centre_high, high = np.quantile(
        _transformed(values, kind), [EXTREME, 0.25, 0.75, 1 - EXTREME]
    )
    lowest, highest = _transformed(np.array([kind.lowest, kind.highest], float), kind)
    reach = CROWDED * (centre_high - centre_low)
    has_floor = low - lowest < reach
    has_ceiling = highest - high < reach
    if has_floor and has_ceiling and kind.power == 1:
        seam = tighter_seam((values[:, None] - lowest) / (highest - lowest))[0]
        if seam >= 0:
            return kind._replace(seam=np.array(lowest + seam * (highest - lowest)))
    return kind._replace(has_floor=np.array(has_floor), has_ceiling=np.array(has_ceiling))


def _plain_kind(masses: np.ndarray, is_count: bool, lowest: float, highest: float) -> Kind:
    return Kind(masses, np.array(is_count), np.array(lowest), np.array(highest), np.array(1.0))


def _box_cox_score(sample: np.ndarray, kind: Kind) -> float:
    """The mean log density under normal noise, about a level for each output and for each row."""
    is_free = ~np.isnan(sample)
    values = np.where(is_free, _transformed(sample, kind), 0)
    unit = abs(values).max() or 1.0
    values /= unit
    for axis in (0, 1):
        means = values.sum(axis, keepdims=True) / np.maximum(is_free.sum(axis, keepdims=True), 1)
        values = is_free * (values - means)
    counts = is_free.sum(axis=1)
    variances = (values**2).sum(axis=1) / np.maximum(counts, 1)
    variances += 1e-3 * np.median(variances) + 1e-300
    jacobian = (kind.power - 1) * np.log(_shifted(sample[is_free], kind)).mean()
    return float(jacobian - np.log(unit) - 0.5 * np.average(np.log(variances), weights=counts))


def _standardise(
    sample: np.ndarray, kind: Kind, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each place's centre and spread, among its values that are at no point mass."""
    is_free = (sample[..., None] != kind.masses).all(axis=2)
    values = np.where(is_free, _transformed(sample, kind), np.nan)
    for column in np.unique(columns):  # a place with few such values borrows its column's
        own = columns == column
        others = values[:, own][is_free[:, own]]
        scarce = own & (is_free.sum(axis=0) < 20)
        values[:, scarce] = np.resize(others, (len(values), 1)) if len(others) else 0
    centres = []
    log_spreads = []
    for half in (values[::2], values[1::2]):
        ordered = np.sort(half, axis=0)
        last = np.maximum((~np.isnan(half)).sum(axis=0) - 1, 0)
        low, middle, high = (
            np.take_along_axis(ordered, (level * last).astype(int)[None], 0)[0]
            for level in (0.1, 0.5, 0.9)
        )
        deviation = np.nanmean(abs(half - middle), axis=0)
        spread = np.where(kind.is_count | (high == low), deviation, (high - low) / 2.56)
        spread = np.maximum(spread, 0.1 * kind.is_count)
        centres.append(np.where(kind.is_count, np.nanmean(half, axis=0), middle))
        log_spreads.append(np.log(np.where(spread > 0, spread, np.maximum(abs(middle), 1e-30))))
    spread = np.exp(pooled(log_spreads[0], log_spreads[1], columns))
    centre = (centres[0] + centres[1]) / 2
    # Neighbours in far larger units must not pull a place away from its own values.
    return np.clip(
        pooled(centres[0], centres[1], columns), centre - spread, centre + spread
    ), spread


def _shifted(values: Either, kind: Kind) -> Either:
    """Positive, for a power or a logarithm."""
    xp = namespace(values)
    return xp.maximum(values + kind.is_count, np.finfo(values.dtype).tiny)


def _transformed(values: Either, kind: Kind) -> Either:
    xp = namespace(values)
    if xp is not np or np.any(kind.seam > -np.inf):
        values = xp.where(values < kind.seam, values + (kind.highest - kind.lowest), values)
    if xp is np and np.all(kind.power == 1):
        return values
    shifted = _shifted(values, kind)
    power = xp.where(kind.power == 0, 1, kind.power)
    curved = xp.where(kind.power == 0, xp.log(shifted), shifted**power / power)
    return xp.where(kind.power == 1, values, curved)


def _drawn_in(values: Either) -> Either:
    xp = namespace(values)
    inside = xp.clip(values, -EDGE, EDGE)
    return inside + xp.sign(values) * xp.log1p(xp.minimum(abs(values - inside), 1e30))

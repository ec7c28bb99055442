"""All that least squares can settle before a network is trained."""

import dataclasses
from typing import NamedTuple

import numpy as np

from glabcjax.learning.lesson import Lesson, View
from glabcjax.learning.regression.standardise import some_rows
from glabcjax.learning.summarisers.coded_values import (
    FIRST_MASS,
    KIND,
    NUM_MASSES,
    POSITION,
    CodedValues,
)
from glabcjax.learning.values.arrangement import MOST_COLUMNS, Arrangement
from glabcjax.learning.values.baseline import fit_baseline, place_noise, wide_patterns
from glabcjax.learning.values.density import Form, Places, ValueDensity
from glabcjax.learning.values.history import NUM_LINEAR
from glabcjax.learning.values.pooling import pooled
from glabcjax.learning.values.sequence import Past, SequenceDensity

LOOKED_AT = 2**18  # values, for what needs no more
LEVEL_FEATURES = 2
NO_MASS = -20.0  # the logit of a point mass that a column lacks


class Prepared(NamedTuple):
    view: View
    arrangement: Arrangement
    sequence: SequenceDensity  # of independent values
    few: np.ndarray  # some training rows
    residuals: np.ndarray  # theirs, about the baseline


def prepare(lesson: Lesson) -> Prepared | None:
    view = lesson.view(CodedValues)
    if view is None:
        return None
    coded = view.summariser
    assert isinstance(coded, CodedValues)
    arrangement = Arrangement.of(lesson.observation.layout)
    used = np.asarray(coded.used)
    columns = np.where(used, arrangement.column, -1)
    kinds = view.values[lesson.training, KIND]
    is_free = (kinds < FIRST_MASS) & used
    with np.errstate(all="ignore"):
        known = wide_patterns(
            lesson.elsewhere.natural, used * coded.standard(lesson.elsewhere.outputs)
        )
    positions = view.values[lesson.training, POSITION]
    baseline, side_loadings = fit_baseline(
        lesson.inputs[lesson.training], positions, is_free, columns, known
    )

    mass_logits = _mass_logits(kinds, np.asarray(coded.kind.masses), columns)
    means = coded.centre + baseline.level * coded.spread
    own = [means, np.log(coded.spread * baseline.noise), baseline.level, *mass_logits]
    traits = [_within_columns(np.asarray(trait), columns) for trait in own]
    traits += [*side_loadings, *(columns % MOST_COLUMNS == np.arange(1, MOST_COLUMNS)[:, None])]
    is_count = np.asarray(coded.kind.is_count)
    places = Places(
        level=baseline.level,
        noise=baseline.noise,
        log_scale=np.zeros(len(used), np.float32),
        used=used,
        is_count=is_count,
        mass_logits=mass_logits,
        loadings=baseline.loadings,
        traits=np.array(traits, np.float32),
    )
    form = Form(
        not is_count[used].all(), bool(is_count[used].any()), bool((mass_logits > NO_MASS).any())
    )
    density = ValueDensity(form, baseline, np.zeros(0, np.float32), np.ones((), np.float32))
    few = some_rows(np.flatnonzero(lesson.training), max(LOOKED_AT // len(used), 200))
    factors, log_scale = baseline(lesson.inputs[few])
    position = (view.values[few, POSITION] - baseline.level) / baseline.noise
    residuals = (position - factors @ baseline.loadings) * np.exp(-log_scale)[:, None]
    residuals *= (view.values[few, KIND] < FIRST_MASS) & used
    return Prepared(view, arrangement, SequenceDensity(density, places, None), few, residuals)


def with_past(lesson: Lesson, prepared: Prepared) -> SequenceDensity:
    """The same, about one linear prediction from the past that all values share."""
    density = prepared.sequence.density
    arrangement = prepared.arrangement
    places = _in_column_units(prepared)
    values = prepared.view.values[prepared.few]
    past = Past.fit(arrangement.lags, arrangement.stride, places, values)

    factors, log_scale = density.baseline(lesson.inputs[prepared.few])
    mean = factors @ places.loadings[: factors.shape[1]]
    position = (values[:, POSITION] - places.level) / places.noise
    linear = past.of_rows(places, values)[:, :NUM_LINEAR]
    terms = np.concatenate([mean[:, None], linear], axis=1).swapaxes(1, 2)
    is_free = (values[:, KIND] < FIRST_MASS) & places.used
    columns = np.where(places.used, arrangement.column, -1)
    scale = np.exp(log_scale)[:, None]
    noise = np.exp(places.log_scale)
    for _ in range(2):
        table = (terms / (scale * noise)[..., None])[is_free].astype(float)
        targets = ((position - mean) / (scale * noise))[is_free]
        fit = np.linalg.solve(table.T @ table + np.eye(table.shape[1]), table.T @ targets)
        residuals = is_free * (position - mean - terms @ fit) / scale
        noise = place_noise(residuals, is_free, np.ones(len(values)), columns)

    memory = np.concatenate([np.zeros(LEVEL_FEATURES), fit[1:]]).astype(np.float32)
    density = dataclasses.replace(
        density, memory=memory, persistence=np.array(1 + fit[0], np.float32)
    )
    return SequenceDensity(density, places._replace(log_scale=np.log(noise)), past)


def _in_column_units(prepared: Prepared) -> Places:
    """A rule that holds at every time is the same at every place only in one unit for a column.

    The mean path, now and one step back, joins the features on which the rule may be linear.
    """
    coded = prepared.view.summariser
    assert isinstance(coded, CodedValues)
    places = prepared.sequence.places
    spread = np.asarray(coded.spread)
    columns = np.where(places.used, prepared.arrangement.column, -1)
    own = spread * places.noise
    path = np.asarray(coded.centre + places.level * spread)
    unit = np.empty_like(own)
    for column in np.unique(columns):
        unit[columns == column] = np.median(own[columns == column])
        path[columns == column] -= np.median(path[columns == column])
    path = np.where(places.used, path / unit, 0)
    path /= max(path.std(), 1)
    loadings = [*(places.loadings * own / unit), path, np.roll(path, prepared.arrangement.stride)]
    return places._replace(
        noise=(unit / spread).astype(np.float32),
        log_scale=np.log(own / unit).astype(np.float32),
        loadings=np.array(loadings, np.float32),
    )


def _mass_logits(kinds: np.ndarray, masses: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The log odds of each point mass against an ordinary value, shaped (mass, place)."""
    logits = np.full((NUM_MASSES, len(columns)), NO_MASS, np.float32)
    for number in np.flatnonzero(~np.isnan(masses).all(axis=0)):
        first, second = (
            np.log(
                ((half == FIRST_MASS + number).sum(0) + 0.5) / ((half < FIRST_MASS).sum(0) + 0.5)
            )
            for half in (kinds[::2], kinds[1::2])
        )
        logits[number] = np.where(
            np.isnan(masses[:, number]), NO_MASS, pooled(first, second, columns)
        )
    return logits


def _within_columns(trait: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Standardised within each column, and zero where it hardly varies there."""
    standard = np.zeros(len(columns))
    for column in np.unique(columns[columns >= 0]):
        own = trait[columns == column].astype(float)
        if np.ptp(own) > 1e-4 * abs(own).max():
            own = (own - own.mean()) / np.ptp(own)
            standard[columns == column] = own / own.std()
    return standard

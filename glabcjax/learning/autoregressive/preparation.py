"""All that least squares can settle before a network is trained."""

from typing import NamedTuple

import numpy as np

from glabcjax.learning.autoregressive.arrangement import MOST_COLUMNS, Arrangement
from glabcjax.learning.autoregressive.baseline import fit_baseline, place_noise, wide_patterns
from glabcjax.learning.autoregressive.density import (
    FINE_COMPONENTS,
    Places,
    ValueDensity,
    ValueForm,
)
from glabcjax.learning.autoregressive.links import Linked, Residuals, fit_links
from glabcjax.learning.autoregressive.memory import Moments, fit_memory
from glabcjax.learning.autoregressive.pooling import pooled
from glabcjax.learning.autoregressive.recurrence import Recurrence, fit_recurrence
from glabcjax.learning.autoregressive.scale import OUTLIER
from glabcjax.learning.autoregressive.sequence import (
    Past,
    SequenceDensity,
    as_series,
    has_run_away,
    split_rows,
)
from glabcjax.learning.regression.standardise import some_rows
from glabcjax.learning.regression.terms import terms_of
from glabcjax.learning.summaries.coded_values import (
    EDGE,
    FIRST_MASS,
    KIND,
    NUM_MASSES,
    POSITION,
    CodedValues,
)
from glabcjax.learning.training_set import Embedding, TrainingSet
from glabcjax.storage.frozen.summaries import row_blocks
from glabcjax.training.trainer import Schedule

LOOKED_AT = 2**18  # values, for what needs no more
ELSEWHERE = 8000  # rows from outside the fit, unless these are more:
ELSEWHERE_A_VALUE = 10
REGRESSED = 2**21, 2**23  # values, for the prediction from the past: in a round, and at the end
RECALLED = 2**23  # values, for the recurrent network
LINKED = 2**23, 2**25  # values, for the links: in a round, and at the end
FINE_PLACES = 2048  # at most, for a mixture of many components
FINE_VALUES = 2**19  # and so many to learn from, at least
FEW_LEVELS = 4  # of a count, which a small mixture can give any chances
NO_MASS = -20.0  # the logit of a point mass that a column lacks


class Prepared(NamedTuple):
    embedding: Embedding
    arrangement: Arrangement
    sequence: SequenceDensity  # of independent values
    few: np.ndarray  # some training rows
    residuals: np.ndarray  # theirs, about the baseline


def prepare(training_set: TrainingSet) -> Prepared | None:
    embedding = training_set.embed(CodedValues)
    if embedding is None:
        return None
    coded = embedding.statistics
    assert isinstance(coded, CodedValues)
    arrangement = Arrangement.of(training_set.observation.layout)
    used = np.asarray(coded.used)
    columns = np.where(used, arrangement.column, -1)
    kinds = embedding.values[training_set.is_train, KIND]
    is_free = (kinds < FIRST_MASS) & used
    known = _known_patterns(training_set, coded)
    positions = embedding.values[training_set.is_train, POSITION]
    baseline, side_loadings = fit_baseline(
        training_set.inputs[training_set.is_train],
        positions,
        is_free,
        columns,
        known,
        np.asarray(coded.spread),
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
        bounds=coded.bounds(),
        mass_logits=mass_logits,
        loadings=baseline.loadings,
        traits=np.array(traits, np.float32),
    )
    form = ValueForm(
        has_reals=not is_count[used].all(),
        has_counts=bool(is_count[used].any()),
        has_masses=bool((mass_logits > NO_MASS).any()),
        has_bounds=bool(np.any(coded.kind.has_floor) or np.any(coded.kind.has_ceiling)),
    )
    if _needs_fine_shape(training_set, coded):
        form = form._replace(components=FINE_COMPONENTS)
    density = ValueDensity(
        form, baseline, np.zeros((1 + len(baseline.coefficients), 1), np.float32)
    )
    few = some_rows(np.flatnonzero(training_set.is_train), max(LOOKED_AT // len(used), 200))
    factors, log_scale = baseline(training_set.inputs[few])
    position = (embedding.values[few, POSITION] - baseline.level) / baseline.noise
    residuals = (position - factors @ baseline.loadings) * np.exp(-log_scale)[:, None]
    residuals *= (embedding.values[few, KIND] < FIRST_MASS) & used
    return Prepared(embedding, arrangement, SequenceDensity(density, places, None), few, residuals)


def _needs_fine_shape(training_set: TrainingSet, coded: CodedValues) -> bool:
    """For the answer, if there are values enough to show it and its cost stays small."""
    kind = coded.kind
    has_shape = coded.used & (~kind.is_count | (kind.highest - kind.lowest >= FEW_LEVELS))
    size = len(coded.used)
    is_affordable = size <= FINE_PLACES and size * training_set.rows.size >= FINE_VALUES
    return bool(training_set.config.is_last and is_affordable and np.any(has_shape))


def _known_patterns(training_set: TrainingSet, coded: CodedValues) -> np.ndarray:
    """From the rows outside the fit, of which long data need more, and can use more."""
    rows = training_set.elsewhere
    size = len(coded.used)
    rows = rows.rows(slice(None, None, 1 + rows.size // max(ELSEWHERE_A_VALUE * size, ELSEWHERE)))
    values = np.empty((rows.size, size), np.float32)
    with np.errstate(all="ignore"):
        for at in row_blocks(*values.shape):
            values[at] = coded.used * coded.standard(rows.outputs[at])
        return wide_patterns(rows.natural, values)


def find_links(training_set: TrainingSet, prepared: Prepared) -> Linked | None:
    """Among what the baseline leaves, in the units in which the past is read."""
    places = _in_column_units(prepared)
    baseline = prepared.sequence.density.baseline
    size = len(places.used)

    def residuals(rows: np.ndarray) -> np.ndarray:
        values = prepared.embedding.values[rows]
        factors, log_scale = baseline(training_set.inputs[rows])
        own = as_series(places, values) - factors @ places.loadings[: factors.shape[1]]
        own *= places.used * (values[:, KIND] < FIRST_MASS) * np.exp(-log_scale)[:, None]
        # A row that is far noisier than expected counts for no more than any other.
        sizes = np.mean((own * np.exp(-places.log_scale)) ** 2, axis=1, keepdims=True)
        return (own / np.sqrt(np.maximum(sizes / OUTLIER, 1))).astype(np.float32)

    def table(is_taken: np.ndarray, elements: int) -> Residuals:
        rows = some_rows(np.flatnonzero(is_taken), max(elements // size, 200))
        blocks = [residuals(rows[at]) for at in row_blocks(len(rows), size)]
        return Residuals(training_set.inputs[rows], np.concatenate(blocks))

    training = table(training_set.is_train, LINKED[training_set.config.is_last])
    columns = np.where(places.used, prepared.arrangement.column, -1)
    return fit_links(training, table(~training_set.is_train, LOOKED_AT), columns)


def with_past(
    training_set: TrainingSet, prepared: Prepared, linked: Linked | None
) -> SequenceDensity:
    """The same, about a linear prediction from the past that all values share."""
    form = prepared.sequence.density.form
    baseline = prepared.sequence.density.baseline
    arrangement = prepared.arrangement
    places = _in_column_units(prepared)
    columns = np.where(places.used, arrangement.column, -1)
    recurrence = _recurrence(training_set, prepared, places)
    own, levels = np.split(np.asarray(places.loadings), [len(baseline.loadings)])
    patterns = own[None]
    links = None
    if linked is not None:
        links = linked.links
        patterns = np.concatenate([patterns, links.of_rows(own)])
        sizes = [_within_columns(trait, columns) for trait in linked.log_variances]
        levels = np.vstack([levels, *sizes], dtype=np.float32)
        echoes = patterns[1:].reshape(-1, len(columns))
        places = places._replace(loadings=np.vstack([own, levels]), echoes=echoes)
    past = Past.fit(arrangement, places, prepared.embedding.values[prepared.few], recurrence, links)

    def table(rows: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The features, and then what the baseline leaves; and where that counts."""
        values = prepared.embedding.values[rows]
        factors, _ = baseline(training_set.inputs[rows])
        means = (factors @ patterns).swapaxes(0, 1)
        fixed = np.broadcast_to(levels, (len(rows), *levels.shape))
        target = (values[:, POSITION, None] - places.level) / places.noise - means[:, :1]
        is_free = (values[:, KIND] < FIRST_MASS) & places.used & ~has_run_away(values)
        is_free &= abs(values[:, POSITION]) < EDGE
        parts = [means, fixed, past.of_rows(places, values)[:, : past.num_linear], target]
        return np.concatenate(parts, axis=1) / noise, is_free

    # A first fit shows each place's noise, by which the second weighs it.
    noise = np.exp(places.log_scale)
    blocks = split_rows(prepared.few, len(noise))
    tables = [table(own, noise) for own in blocks]
    inputs = training_set.inputs[prepared.few]
    memory = fit_memory(inputs, Moments.of(tables))
    terms = terms_of(inputs)
    rules = split_rows(memory.coefficients[0] + terms @ memory.coefficients[1:], len(noise))
    residuals = np.concatenate(
        [
            features[:, -1] - np.einsum("ij,ijk->ik", own, features[:, :-1])
            for own, (features, _) in zip(rules, tables)
        ]
    )
    is_free = np.concatenate([own for _, own in tables])
    del tables
    weights = np.exp(-2 * memory.log_scale(terms))
    noise = place_noise(is_free * residuals * noise, is_free, weights, columns, np.ones(len(noise)))

    count = max(REGRESSED[training_set.config.is_last] // len(noise), 200)
    rows = some_rows(np.flatnonzero(training_set.is_train), count)
    blocks = split_rows(rows, len(noise))
    memory = fit_memory(training_set.inputs[rows], Moments.of(table(own, noise) for own in blocks))
    baseline = baseline._replace(log_scale=memory.log_scale)
    gain, echo, rest = np.split(memory.coefficients.astype(np.float32), [1, len(patterns)], axis=1)
    density = ValueDensity(form, baseline, np.hstack([gain, rest]), None if links is None else echo)
    return SequenceDensity(density, places._replace(log_scale=np.log(noise)), past)


def _recurrence(training_set: TrainingSet, prepared: Prepared, places: Places) -> Recurrence | None:
    rng = training_set.stream.child("recurrence").generator()
    values = prepared.embedding.values
    rows = np.sort(rng.permutation(len(values))[: max(RECALLED // values.shape[-1], 200)])
    series = as_series(places, values[rows])
    tables = series.reshape(len(rows), -1, prepared.arrangement.stride)
    schedule = Schedule(training_set.config.steps // 2, training_set.config.keep_going)
    return fit_recurrence(
        rng, training_set.inputs[rows], tables, training_set.is_train[rows], schedule
    )


def _in_column_units(prepared: Prepared) -> Places:
    """A rule that holds at every time is the same at every place only in one unit for a column.

    A constant and the mean path, now and one step back, join the rule's features.
    """
    coded = prepared.embedding.statistics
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
    earlier = np.roll(path, prepared.arrangement.stride)
    loadings = [*(places.loadings * own / unit), path, earlier, np.ones_like(path)]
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

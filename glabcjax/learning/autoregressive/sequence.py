"""The likelihood of a whole data set as the product of its values' densities, and its training."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Either, Numbers, matmul, namespace
from glabcjax.basics.blocks import map_blocks
from glabcjax.internals.programs import program
from glabcjax.learning.autoregressive.arrangement import Arrangement
from glabcjax.learning.autoregressive.density import Networks, Places, ValueDensity
from glabcjax.learning.autoregressive.history import NUM_FEATURES, NUM_LINEAR, history
from glabcjax.learning.autoregressive.links import NUM_RULES, Links
from glabcjax.learning.autoregressive.recurrence import NUM_RECALLED, Recurrence
from glabcjax.learning.regression.standardise import some_rows, whitening
from glabcjax.learning.summaries.coded_values import EDGE, FIRST_MASS, KIND, POSITION
from glabcjax.pytrees import pytree, static
from glabcjax.runtime.devices import values_at_once
from glabcjax.training.trainer import Schedule, Supply, train

PACKET = 32  # values of one simulation that make one training example
PACKETS_A_STEP = 64
VALIDATION = 512  # packets
MOST_ELEMENTS = 2**25  # of the examples that are held at once: 128 MB
PASTS_A_STEP = 2**13  # values, unless that leaves fewer rows than these:
FEWEST_ROWS = 500
ROWS_AT_ONCE = (4, 64)  # whose pasts are worked out together: the fewest and the most
VALUES_AT_ONCE = 2**18  # which sets the rows between those
STRONG_LINK = 0.1  # a weight that passes a gross error on


def rows_at_once(size: int) -> int:
    return int(np.clip(VALUES_AT_ONCE // size, *ROWS_AT_ONCE))


def split_rows(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Of rows that have `size` values each."""
    return np.split(rows, range(rows_at_once(size), len(rows), rows_at_once(size)))


def packet_tables(
    packets: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, elements_a_row: int
) -> Iterator[np.ndarray]:
    """The rows' packets without end: made once if memory holds them, or else a part at a time."""
    parts = min(math.ceil(len(rows) * elements_a_row / MOST_ELEMENTS), len(rows))
    if parts == 1:
        yield from itertools.repeat(packets(rows))
    for own in itertools.cycle(np.array_split(rows, parts)):
        yield packets(own)


def has_run_away(values: np.ndarray) -> np.ndarray:
    """Which places follow two values that had to be drawn in, as in a series that explodes.

    No rule holds there that holds elsewhere. Leaving them out biases nothing, since it rests on the
    past alone.
    """
    is_beyond = abs(values[:, POSITION]) > EDGE
    return np.pad(is_beyond[:, :-2] & is_beyond[:, 1:-1], ((0, 0), (2, 0)))


def as_series(places: Places, values: Either) -> Either:
    """The values as the past is read from them. A point mass counts as a low one."""
    xp = namespace(values)
    position = (values[..., POSITION, :] - places.level) / places.noise
    position = xp.where(values[..., KIND, :] < FIRST_MASS, position, -2.0)
    return xp.where(places.used, position, 0)


@pytree
class Past:
    """Standardised features of what came before each place."""

    lags: Numbers
    stride: int = static()
    mean: Numbers
    whiten: Numbers
    recurrence: Recurrence | None = None
    links: Links | None = None

    @classmethod
    def fit(
        cls,
        arrangement: Arrangement,
        places: Places,
        values: np.ndarray,
        recurrence: Recurrence | None = None,
        links: Links | None = None,
    ) -> "Past":
        size = NUM_FEATURES + (0 if recurrence is None else NUM_RECALLED)
        size += 0 if links is None else NUM_RULES
        given = arrangement.lags, arrangement.stride
        plain = cls(*given, np.zeros(size, "f"), np.eye(size, dtype="f"), recurrence, links)
        values = some_rows(values, max(VALUES_AT_ONCE // values.shape[-1], 32))
        table = plain.of_rows(places, values).swapaxes(1, 2).reshape(-1, size)
        mean = table.mean(axis=0, dtype=float)
        table = table - mean
        whiten = np.diag(1 / (table.std(axis=0) + 1e-3))
        linear = slice(plain.num_linear)
        whiten[linear, linear] = whitening(table[:, linear], 0.01)
        return cls(*given, mean.astype(np.float32), whiten.astype(np.float32), recurrence, links)

    @property
    def num_linear(self) -> int:
        """Of the features, which come first."""
        return NUM_LINEAR + (0 if self.links is None else NUM_RULES)

    def __call__(self, places: Places, values: Array) -> Array:
        """Of one data set, shaped (feature, place)."""
        series = as_series(places, values)
        features = history(series, self.lags, self.stride)
        if self.links is not None:
            features = jnp.vstack([self.links(series), features])
        if self.recurrence is not None:
            recalled = self.recurrence(series.reshape(-1, self.stride, 1))[..., 0]
            features = jnp.vstack([features, jnp.repeat(recalled.T, self.stride, axis=1)])
        return matmul(self.whiten.T, features - self.mean[:, None])

    def of_rows(self, places: Places, values: np.ndarray) -> np.ndarray:
        pasts = functools.partial(_pasts, self, places)
        return map_blocks(pasts, values, size=rows_at_once(values.shape[-1]))


_pasts = program(jax.vmap(Past.__call__, (None, None, 0)))


@pytree
class SequenceDensity:
    density: ValueDensity
    places: Places
    past: Past | None

    @property
    def used(self) -> Numbers:
        return self.places.used

    def follows(self, is_marked: np.ndarray) -> np.ndarray:
        """Which places have a marked one among their nearest earlier ones."""
        if self.past is None:
            return np.zeros_like(is_marked)
        lags = np.asarray(self.past.lags)[:, : 2 * self.past.stride]
        follows = ((lags >= 0) & is_marked[lags]).any(axis=1)
        if self.past.links is not None:
            earlier, weights = map(np.asarray, self.past.links)
            follows |= (is_marked[earlier] & (abs(weights[0]) > STRONG_LINK)).any(axis=0)
        return follows

    def log_prob(self, networks: Networks, inputs: Array, values: Array) -> Array:
        """One member's, of one data set at rows of inputs."""
        past = values[:0] if self.past is None else self.past(self.places, values)
        setting = self.density.setting(networks, inputs)
        size = values.shape[1]
        count = math.ceil(size / max(values_at_once() // len(inputs), 32))
        length = 16 * math.ceil(size / count / 16)

        def in_blocks(table: Numbers, mode: str = "edge") -> Array:
            widths = [(0, 0)] * (table.ndim - 1) + [(0, count * length - size)]
            padded = jnp.pad(table, widths, mode)
            return jnp.moveaxis(padded.reshape(*table.shape[:-1], count, length), -2, 0)

        @jax.checkpoint  # or a gradient would hold every block's terms at once
        def of_block(block: tuple[Places, Array, Array]) -> Array:
            return self.density.log_density(networks, setting, *block).sum(axis=1)

        places = jax.tree.map(in_blocks, self.places)
        places = places._replace(used=in_blocks(self.places.used, "constant"))
        own_past = in_blocks(past) if len(past) else jnp.zeros((count, 0, length), values.dtype)
        return jax.lax.map(of_block, (places, in_blocks(values), own_past)).sum(axis=0)

    def by_place(self, networks: Networks, inputs: Array, values: Array) -> Array:
        """One member's terms, of one data set at one row of inputs."""
        past = values[:0] if self.past is None else self.past(self.places, values)
        setting = self.density.setting(networks, inputs[None])
        return self.density.log_density(networks, setting, self.places, values, past)[0]

    def train(
        self,
        rng: np.random.Generator,
        inputs: np.ndarray,
        values: np.ndarray,
        training: np.ndarray,
        residuals: np.ndarray,
        schedule: Schedule,
    ) -> Networks:
        """On packets of values, so that one simulation gives many examples."""
        num_past = 0 if self.past is None else len(self.past.mean)
        context = len(self.places.traits) + len(self.places.loadings) + num_past
        start = self.density.new_networks(rng, inputs.shape[1], context, residuals)
        wanted = schedule.steps * PACKETS_A_STEP
        count = wanted
        if self.past is not None:  # a row's whole past is worked out, however few packets it gives
            count = min(count, max(schedule.steps * PASTS_A_STEP // values.shape[-1], FEWEST_ROWS))
        rows = rng.permutation(np.flatnonzero(training))[:count]
        held = rng.permutation(np.flatnonzero(~training))[: min(VALIDATION, len(rows) // 8 + 1)]
        most = math.ceil(np.sum(self.places.used) / PACKET)

        def packets(at: np.ndarray, each: int) -> np.ndarray:
            blocks = split_rows(at, values.shape[-1])
            return np.concatenate(
                [self._packets(rng, inputs[own], values[own], each) for own in blocks]
            )

        each = min(math.ceil(wanted / len(rows)), most)
        width = PACKET * (1 + values.shape[1] + num_past)
        tables = packet_tables(lambda at: packets(at, each), rows, each * width)
        supply = Supply(tables, len(rows) * each)
        validation = packets(held, min(math.ceil(VALIDATION / len(held)), most))
        schedule = schedule._replace(batch=PACKETS_A_STEP, validation=VALIDATION)
        loss = _Loss(self.density, self.places, inputs.shape[1])
        none = np.zeros(len(validation), bool)
        return train(rng, loss, start, validation, none, schedule, supply=supply)

    def _packets(
        self, rng: np.random.Generator, inputs: np.ndarray, values: np.ndarray, each: int
    ) -> np.ndarray:
        """`each` examples for every row: its inputs, then places (-1 for none) and channels."""
        count = len(values)
        order = rng.permutation(np.flatnonzero(self.places.used))
        index = order[
            (rng.integers(len(order), size=(count, 1)) + np.arange(each * PACKET)) % len(order)
        ]
        tables = [values] if self.past is None else [values, self.past.of_rows(self.places, values)]
        channels = [np.take_along_axis(table, index[:, None], axis=2) for table in tables]
        if self.past is not None:
            index = np.where(np.take_along_axis(has_run_away(values), index, axis=1), -1, index)
        packets = np.concatenate([index[:, None], *channels], axis=1, dtype=np.float32)
        packets = packets.reshape(count, -1, each, PACKET).swapaxes(1, 2).reshape(count * each, -1)
        return np.hstack([np.repeat(inputs, each, axis=0), packets])


@pytree
class _Loss:
    density: ValueDensity
    places: Places
    size: int = static()  # of the inputs

    def __call__(self, networks: Networks, examples: Array) -> Array:
        inputs, packets = jnp.split(examples.T, [self.size], axis=1)
        packets = packets.reshape(len(packets), -1, PACKET)
        index, values, past = jnp.split(packets, [1, 4], axis=1)
        index = index[:, 0].astype(int)
        places = jax.tree.map(lambda table: jnp.moveaxis(table[..., index], -2, 0), self.places)
        places = places._replace(used=index >= 0)
        setting = self.density.setting(networks, inputs)
        return -self.density.log_density(networks, setting, places, values, past).mean(axis=1)

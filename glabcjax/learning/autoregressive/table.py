"""The density of a table's row: each value given the parameters and the values to its left.

As in the density of a value, one network reads the parameters and another the context. Here each
column has outputs of its own in both, and the rows share them.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Numbers
from glabcjax.learning.autoregressive.density import (
    COMPONENTS,
    FARTHEST,
    GAIN,
    MEMBERS,
    Networks,
    Places,
    ValueForm,
    log_mixture,
)
from glabcjax.learning.autoregressive.preparation import NO_MASS
from glabcjax.learning.autoregressive.sequence import PACKETS_A_STEP, VALIDATION, packet_tables
from glabcjax.learning.networks.ensemble import (
    Layers,
    activation,
    apply_network,
    log_sum,
    new_networks,
)
from glabcjax.learning.summaries.coded_table import CodedTable
from glabcjax.learning.summaries.coded_values import EXTENT, FIRST_MASS, KIND, POSITION
from glabcjax.pytrees import pytree, static
from glabcjax.runtime.devices import values_at_once
from glabcjax.training.trainer import Schedule, Supply, train

WIDTH = 32  # of the context's hidden layer
FEATURES = 4  # of a column's context, whose effects the parameters set
PACKET = 8  # rows of one simulation that make one training example
USED = 3  # the channel that follows those of a coded value
FIRST_ODDS = -2.0  # the logit of a point mass before training
NO_LEVEL = -100.0  # that of a level which a column lacks


class TableForm(NamedTuple):
    mixture: ValueForm | None  # None if every column has levels
    levels: int  # the most of any column

    @property
    def num_heads(self) -> int:
        return max(self.levels, self.mixture.num_heads if self.mixture else 0)


@pytree
class TableDensity:
    form: TableForm = static()
    columns: Places  # with the columns along a first axis, and one place for all the rows
    levels: Numbers  # of each column, or 0
    used: Numbers  # of each place

    @classmethod
    def of(cls, coded: CodedTable) -> Self:
        width = coded.width
        levels = np.asarray(coded.levels[:width], int)
        kind = jax.tree.map(lambda own: np.asarray(own)[:width], coded.kind)
        has_mass = ~np.isnan(kind.masses)
        ones = np.ones((width, 1), np.float32)
        columns = Places(
            level=0 * ones,
            noise=ones,
            log_scale=0 * ones,
            used=ones > 0,
            is_count=kind.is_count[:, None],
            bounds=coded.bounds().T[:width, :, None],
            mass_logits=np.where(has_mass, FIRST_ODDS, NO_MASS)[..., None].astype(np.float32),
            loadings=ones[:, :0],
            traits=ones[:, :0],
        )
        mixture = ValueForm(
            has_reals=not kind.is_count.all(),
            has_counts=bool(kind.is_count[levels == 0].any()),
            has_masses=bool(has_mass.any()),
            has_bounds=bool(np.any(kind.has_floor | kind.has_ceiling)),
        )
        form = TableForm(None if levels.all() else mixture, int(levels.max()))
        return cls(form, columns, levels, coded.used)

    def follows(self, is_marked: np.ndarray) -> np.ndarray:
        """Which places have a marked one to their left."""
        table = is_marked.reshape(-1, len(self.levels))
        return (table.cumsum(axis=1) > table).ravel()

    def log_prob(self, networks: Networks, inputs: Array, values: Array) -> Array:
        """One member's, of one data set at rows of inputs."""
        table = self._table(values)
        size = table.shape[-1]
        count = math.ceil(size / max(values_at_once() // len(inputs) // len(self.levels), 16))
        length = 8 * math.ceil(size / count / 8)
        table = jnp.pad(table, ((0, 0), (0, 0), (0, count * length - size)))
        blocks = jnp.moveaxis(table.reshape(*table.shape[:2], count, length), 2, 0)
        setting = self.setting(networks, inputs)

        @jax.checkpoint  # or a gradient would hold every block's terms at once
        def of_block(block: Array) -> Array:
            return self.log_density(networks, setting, block[None]).sum(axis=(1, 2))

        return jax.lax.map(of_block, blocks).sum(axis=0)

    def by_place(self, networks: Networks, inputs: Array, values: Array) -> Array:
        """One member's terms, of one data set at one row of inputs."""
        setting = self.setting(networks, inputs[None])
        return self.log_density(networks, setting, self._table(values)[None])[0].T.ravel()

    def setting(self, networks: Networks, inputs: Array) -> Array:
        """What the parameters contribute, shaped (set, column, coefficient)."""
        outputs = GAIN * apply_network(networks.of_parameters, inputs.T).T
        return outputs.reshape(len(inputs), len(self.levels), -1)

    def log_density(self, networks: Networks, setting: Array, tables: Array) -> Array:
        """Shaped (set, column, row). `tables` has one for each set, or one for them all."""
        width = len(self.levels)
        is_free = (tables[:, :, KIND] < FIRST_MASS) * tables[:, :, USED]
        positions = tables[:, :, POSITION] * is_free
        numbers = np.arange(self.form.levels)[:, None]
        is_level = numbers < self.levels[:, None, None]
        is_at = (tables[:, :, EXTENT, None] == numbers) & is_level
        shown = [jnp.clip(positions, -FARTHEST, FARTHEST), 1 - is_free]
        seen = jnp.concatenate([jnp.stack(shown, axis=2), is_at * is_free[:, :, None]], axis=2)
        features, offsets = jnp.split(_context(networks.of_context, seen), [FEATURES], axis=2)

        slopes, constants, weights = jnp.split(setting, [width, width + self.form.num_heads], 2)
        heads = weights.reshape(*constants.shape, FEATURES) @ features
        heads += offsets + constants[..., None]
        terms = jnp.zeros_like(heads[:, :, 0])
        if self.form.mixture:
            means = jnp.matmul(jnp.tril(slopes, -1), positions, precision="highest")
            terms = self._mixtures(self.form.mixture, tables, heads, means)
        if self.form.levels:
            logits = jnp.where(is_level, heads[:, :, : self.form.levels], NO_LEVEL)
            chances = (is_at * logits).sum(axis=2) - log_sum(logits, 2)
            terms = jnp.where(self.levels[:, None] > 0, chances, terms)
        return jnp.where(tables[:, :, USED] > 0, terms, 0)

    def train(
        self,
        rng: np.random.Generator,
        inputs: np.ndarray,
        values: np.ndarray,
        training: np.ndarray,
        schedule: Schedule,
    ) -> Networks:
        """On packets of rows, so that one simulation gives many examples."""
        each = math.ceil(len(self.used) / len(self.levels) / PACKET)
        rows = rng.permutation(np.flatnonzero(training))[: schedule.steps * PACKETS_A_STEP]
        held = rng.permutation(np.flatnonzero(~training))[:VALIDATION]

        def packets(at: np.ndarray) -> np.ndarray:
            return self._packets(inputs[at], values[at])

        validation = packets(held)
        schedule = schedule._replace(batch=PACKETS_A_STEP, validation=VALIDATION)
        start = self._new_networks(rng, inputs.shape[1])
        loss = _Loss(self, inputs.shape[1])
        none = np.zeros(len(validation), bool)
        supply = Supply(packet_tables(packets, rows, (1 + USED) * len(self.used)), len(rows) * each)
        return train(rng, loss, start, validation, none, schedule, supply=supply)

    def _new_networks(self, rng: np.random.Generator, inputs: int) -> Networks:
        width = len(self.levels)
        num_heads = self.form.num_heads
        bias = np.zeros((MEMBERS, width * (width + num_heads * (1 + FEATURES))))
        first = rng.normal(size=(MEMBERS, width, WIDTH, 2 + self.form.levels)) / width**0.5
        last = rng.normal(size=(MEMBERS, width, FEATURES + num_heads, WIDTH)) / WIDTH**0.5
        last[:, :, FEATURES:] = 0
        offsets = np.zeros((*last.shape[:-1], 1))
        if self.form.mixture:  # whose components start apart
            means = slice(FEATURES + COMPONENTS, FEATURES + 2 * COMPONENTS)
            offsets[:, :, means, 0] = np.outer(self.levels == 0, np.linspace(-0.5, 0.5, COMPONENTS))
        layers = [(first, 0.3 * rng.normal(size=(MEMBERS, width, WIDTH, 1))), (last, offsets)]
        context: Layers = [(matrix.astype("f"), shift.astype("f")) for matrix, shift in layers]
        return Networks(new_networks(rng, inputs, bias), context)

    def _mixtures(self, form: ValueForm, tables: Array, heads: Array, means: Array) -> Array:
        def of_column(places: Places, values: Array, heads: Array, mean: Array) -> Array:
            shifts = jnp.pad(mean[:, None], ((0, 0), (0, form.num_shifts), (0, 0)))
            own = heads[:, : form.num_heads]
            return log_mixture(form, places, values, own, shifts, jnp.zeros_like(mean))

        return jax.vmap(of_column, (0, 1, 1, 1), 1)(self.columns, tables, heads, means)

    def _table(self, values: Array) -> Array:
        """One data set, shaped (column, channel, row)."""
        channels = jnp.vstack([values, jnp.asarray(self.used, values.dtype)])
        return jnp.moveaxis(channels.reshape(len(channels), -1, len(self.levels)), 2, 0)

    def _packets(self, inputs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each is a simulation's inputs, and then a few of its rows, as a table."""
        count, _, size = values.shape
        width = len(self.levels)
        each = math.ceil(size / width / PACKET)
        channels = np.zeros((count, 1 + USED, each * PACKET * width), np.float32)
        channels[:, :USED, :size] = values
        channels[:, USED, :size] = self.used
        packets = channels.reshape(count, -1, each, PACKET, width).transpose(0, 2, 4, 1, 3)
        return np.hstack([np.repeat(inputs, each, axis=0), packets.reshape(count * each, -1)])


def _context(layers: Layers, seen: Array) -> Array:
    """For each column, of those to its left (Larochelle and Murray 2011)."""
    (first, bias), (last, shift) = layers
    width = len(first)
    masked = np.tri(width, k=-1, dtype=np.float32)[:, None, :, None] * jnp.swapaxes(first, 0, 1)
    linear = jnp.einsum("jhke,skeR->sjhR", masked, seen) + bias
    return last @ activation(linear) + shift


@pytree
class _Loss:
    density: TableDensity
    size: int = static()  # of the inputs

    def __call__(self, networks: Networks, examples: Array) -> Array:
        inputs, packets = jnp.split(examples.T, [self.size], axis=1)
        tables = packets.reshape(len(packets), len(self.density.levels), -1, PACKET)
        setting = self.density.setting(networks, inputs)
        return -self.density.log_density(networks, setting, tables).mean(axis=(1, 2))

"""The likelihood of a data set of trials, laid out so that it is cheap to sum.

Trials that give a network the same inputs go in packets. It runs once for a packet, and only the
mixture is evaluated for each trial. Equal trials are evaluated once, and counted.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Numbers
from glabcjax.learning.trials.coding import Transformed
from glabcjax.learning.trials.density import TrialDensity, pooled
from glabcjax.learning.trials.features import Inputs
from glabcjax.pytrees import pytree
from glabcjax.runtime.devices import values_at_once

LENGTHS = (1, 2, 4, 8, 16, 32, 64)
NETWORK_COST = 12  # in values
FEW_PACKETS = 256  # up to which one data set's are padded to a power of two, and then by less
LOSS_PENALTY = 8.0  # the log odds that a simulator which makes gaps made all those of the data


class Packets(NamedTuple):
    """Of one column."""

    group: Numbers  # each packet's row of parameters
    context: Inputs
    reading: Transformed  # shaped (value, packet)
    counts: Numbers  # the same
    gaps: Numbers | None  # counted, if any is an outcome. Each packet's last value is then a gap.

    def with_gaps(self, kind: int) -> "Packets":
        """`kind` is that of a gap."""
        spare = (0, 1), (0, 0)
        reading = Transformed(*(np.pad(part, spare, mode="edge") for part in self.reading))
        reading.kind[-1] = kind
        gaps = np.sum(self.counts * (self.reading.kind == kind), axis=0)
        return self._replace(reading=reading, counts=np.pad(self.counts, spare), gaps=gaps)


class _Sorted(NamedTuple):
    """A column's distinct trials, with those of one pattern of inputs together."""

    trial: np.ndarray
    repeats: np.ndarray
    pattern: np.ndarray

    @classmethod
    def of(
        cls, groups: np.ndarray, context: Inputs, reading: Transformed, is_known: np.ndarray
    ) -> "_Sorted":
        given = np.column_stack([groups, *context])
        patterns = np.unique(given, axis=0, return_inverse=True)[1].ravel()
        keys = np.column_stack([patterns, *reading])[is_known]
        _, first, count = np.unique(keys, axis=0, return_index=True, return_counts=True)
        trial = np.flatnonzero(is_known)[first]
        return cls(trial, count, patterns[trial])

    def num_packets(self, length: int) -> int:
        return max(int(np.sum(-(-np.bincount(self.pattern) // length))), 1)

    def table(self, length: int, num_packets: int) -> tuple[np.ndarray, np.ndarray]:
        """Trials and their counts, shaped (value, packet). A spare place repeats its first."""
        rank = np.arange(len(self.pattern)) - np.searchsorted(self.pattern, self.pattern)
        place = rank % length, np.cumsum(rank % length == 0) - 1
        trials = np.zeros((length, num_packets), int)
        counts = np.zeros((length, num_packets), np.float32)
        trials[place] = self.trial
        counts[place] = self.repeats
        return np.where(counts > 0, trials, trials[0]), counts


class TrialData(NamedTuple):
    rows: np.ndarray
    covariates: np.ndarray
    groups: np.ndarray
    withheld: np.ndarray | None = None  # trials whose gaps are a mask's, or a robust fit's


@pytree
class TrialLikelihood:
    density: TrialDensity
    packets: list[Packets]
    sizes: Numbers  # of the groups

    @property
    def data(self) -> tuple[list[Packets], Numbers]:
        return self.packets, self.sizes

    @property
    def cost(self) -> int:
        """Of one evaluation, in values."""
        return sum(own.counts.size + NETWORK_COST * len(own.group) for own in self.packets)

    def at(self, data: tuple[list[Packets], Numbers]) -> "TrialLikelihood":
        return TrialLikelihood(self.density, *data)

    def __call__(self, params: Array) -> Array:
        """At parameters shaped (set, group, number): the ensemble's, and then each member's."""
        at_once = 2 ** int(math.log2(max(values_at_once() // self.cost, 1)))
        if len(params) <= at_once or len(params) % at_once:
            return self._of_block(params)
        return jax.lax.map(self._of_block, params.reshape(-1, at_once, *params.shape[1:])).reshape(
            len(params), -1
        )

    def _of_block(self, params: Array) -> Array:
        count = len(params)
        given = self.density.inputs(params)
        total = (self.density.of_params.range.log_penalty(params) @ self.sizes)[:, None]
        for column, own in zip(self.density.columns, self.packets):
            parts = [
                Inputs(*(part[:, own.group] for part in given)),
                Inputs(*(jnp.broadcast_to(part, (count, *part.shape)) for part in own.context)),
            ]
            inputs = Inputs(*(part.reshape(-1, part.shape[-1]) for part in Inputs.join(parts)))
            reading = Transformed(*(jnp.tile(part, count) for part in own.reading))
            members = column.log_prob(inputs, reading)
            logs = jnp.concatenate([pooled(members)[None], members])
            sums = jnp.sum(logs * jnp.tile(own.counts, count), axis=1)
            total += sums.reshape(len(logs), count, -1).sum(axis=2).T
            if own.gaps is not None:
                total += _allow_for_losses(own, logs[:, -1].reshape(len(logs), count, -1)).T
        return total


def _allow_for_losses(packets: Packets, log_chances: Array) -> Array:
    """What the log likelihood gains if, besides the simulator's gaps, values are lost at random.

    It is next to nothing unless the data have far more gaps than the simulator makes. Without it, a
    rare failure would be taken for the cause of them all.
    """
    gaps = jnp.asarray(packets.gaps)
    sizes = packets.counts.sum(axis=0)
    expected = jnp.sum(jnp.exp(log_chances) * sizes, axis=-1, keepdims=True)
    lost = jnp.clip((gaps.sum() - expected) / (sizes.sum() - expected + 1), 1e-6, 1)
    log_kept = jnp.log1p(-lost)
    ratios = gaps * jnp.logaddexp(jnp.log(lost) - log_chances, log_kept) + (sizes - gaps) * log_kept
    return jax.nn.softplus(ratios.sum(axis=-1) - LOSS_PENALTY)


def _padded(count: int) -> int:
    """To one of a few sizes, so that fits to other numbers of trials share their programs."""
    power = 2 ** (count - 1).bit_length()
    return 3 * power // 4 if FEW_PACKETS < count <= 3 * power // 4 else power


def likelihoods(density: TrialDensity, datasets: Sequence[TrialData]) -> list[TrialLikelihood]:
    """One for each data set, all of one shape."""
    readings = [list(density.readings(own.covariates, own.rows, own.withheld)) for own in datasets]
    by_column = []
    for column in zip(*readings):
        orders = [_Sorted.of(own.groups, *read[1:]) for own, read in zip(datasets, column)]
        sizes = {length: max(own.num_packets(length) for own in orders) for length in LENGTHS}
        if len(datasets) == 1 and not datasets[0].groups.any():
            sizes = {length: _padded(size) for length, size in sizes.items()}
        length = min(sizes, key=lambda length: sizes[length] * (NETWORK_COST + length))
        gap = column[0][0].coding.gap
        has_gaps = any(np.any(is_known & (own.kind == gap)) for _, _, own, is_known in column)
        packets = []
        for data, order, (_, context, reading, _) in zip(datasets, orders, column):
            trials, counts = order.table(length, sizes[length])
            values = Transformed(*(part[trials] for part in reading))
            own = Packets(data.groups[trials[0]], context.rows(trials[0]), values, counts, None)
            packets.append(own.with_gaps(gap) if has_gaps else own)
        by_column.append(packets)
    return [
        TrialLikelihood(density, list(packets), np.bincount(data.groups).astype(np.float32))
        for data, packets in zip(datasets, zip(*by_column))
    ]

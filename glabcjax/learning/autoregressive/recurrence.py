"""A small recurrent network's memory of a series, for what moving averages cannot hold.

A hidden state that switches, say, calls for a filter that is not linear. The network is trained
to predict each row from those before it and the parameters. It reads no parameters itself, so a
data set's memory is worked out once.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Numbers, matmul
from glabcjax.learning.networks.ensemble import Layers, apply_network, log_sum, new_networks
from glabcjax.pytrees import pytree, static
from glabcjax.training.trainer import Schedule, train

UNITS = 16
NUM_RECALLED = 6  # features that the units are reduced to
WINDOW = 64  # rows of one training example
WINDOWS_A_STEP = 32
VALIDATION = 128  # windows
COMPONENTS = 3
FARTHEST = 6.0  # of a standardised value that the network is shown
RATE = 1.5e-2


class Recurrence(NamedTuple):
    cell: Layers  # from a row and the state, to gates and a new state
    readout: Numbers

    def __call__(self, rows: Array) -> Array:
        """Before each row. Both are shaped (time, feature, series)."""
        rows = jnp.clip(rows, -FARTHEST, FARTHEST)
        ((matrix, bias),) = self.cell
        drives = matmul(matrix[:, UNITS:], jnp.concatenate([rows, rows**2 / 2], axis=1)) + bias

        def advance(state: Array, drive: Array) -> tuple[Array, Array]:
            gate, target = jnp.split(jnp.tanh(matmul(matrix[:, :UNITS], state) + drive), 2)
            return state + (1 + gate) / 2 * (target - state), state

        states = jax.lax.scan(advance, jnp.zeros_like(drives[0, :UNITS]), drives)[1]
        return jnp.asarray(matmul(self.readout, states))


class _Weights(NamedTuple):
    recurrence: Recurrence
    head: Layers


@pytree
class _Loss:
    size: int = static()  # of the inputs
    stride: int = static()

    def __call__(self, weights: _Weights, examples: Array) -> Array:
        inputs, rows = jnp.split(examples, [self.size])
        rows = rows.reshape(-1, self.stride, rows.shape[1])
        inputs = jnp.broadcast_to(inputs, (len(rows), *inputs.shape))
        known = jnp.concatenate([weights.recurrence(rows), inputs], axis=1)
        outputs = apply_network(weights.head, jnp.moveaxis(known, 1, 0).reshape(known.shape[1], -1))
        logits, means, logs = outputs.reshape(3, COMPONENTS, self.stride, len(rows), -1)
        logs = jnp.clip(logs, -FARTHEST, FARTHEST)
        squares = ((rows.swapaxes(0, 1) - means) * jnp.exp(-logs)) ** 2
        return (log_sum(logits, 0) - log_sum(logits - logs - squares / 2, 0)).mean(axis=(0, 1))


def fit_recurrence(
    rng: np.random.Generator,
    inputs: np.ndarray,
    tables: np.ndarray,
    training: np.ndarray,
    schedule: Schedule,
) -> Recurrence:
    """`tables` of standardised values are shaped (simulation, time, column)."""
    count, length, stride = tables.shape
    window = min(WINDOW, length)
    each = min(math.ceil(length / window), math.ceil(schedule.steps * WINDOWS_A_STEP / count))
    owners = np.repeat(np.arange(count), max(each, 1))
    times = rng.integers(length - window + 1, size=(len(owners), 1)) + np.arange(window)
    windows = np.clip(tables[owners[:, None], times], -FARTHEST, FARTHEST)
    examples = np.hstack([inputs[owners], windows.reshape(len(owners), -1)], dtype=np.float32)

    matrix = rng.normal(size=(1, 2 * UNITS, UNITS + 2 * stride)) / (2 * UNITS) ** 0.5
    bias = np.append(np.linspace(-1.5, 0.5, UNITS), np.zeros(UNITS))  # slow units to quick ones
    readout = rng.normal(size=(1, NUM_RECALLED, UNITS)) / UNITS**0.5
    mixture = np.zeros((3, COMPONENTS, stride))
    mixture[1] = np.linspace(-0.7, 0.7, COMPONENTS)[:, None]
    head = new_networks(rng, NUM_RECALLED + inputs.shape[1], mixture.reshape(1, -1), 32, depth=1)
    start = _Weights(Recurrence([(matrix, bias[None, :, None])], readout), head)
    start = jax.tree.map(lambda leaf: leaf.astype(np.float32), start)
    schedule = schedule._replace(batch=WINDOWS_A_STEP, validation=VALIDATION, rate=RATE)
    loss = _Loss(inputs.shape[1], stride)
    fitted = train(rng, loss, start, examples, training[owners], schedule)
    return jax.tree.map(lambda leaf: leaf[0], fitted.recurrence)

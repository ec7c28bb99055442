"""An ensemble of small networks, trained together in one compiled program.

Arrays hold one example a column, which is the layout that a CPU's vector units want. Minibatches
are gathered on the host, so that no shape depends on the amount of data.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import namespace

MEMBERS, WIDTH, DEPTH = 3, 48, 3
BATCH, STEPS_AT_ONCE, VALIDATION = 128, 50, 1024
RATE, WEIGHT_DECAY, LARGEST_GRADIENT = 6e-3, 0.02, 5.0
AVERAGING = 0.03  # the running average of the weights spans about 30 steps
PATIENCE = 5  # validations in a row at which every member overfits, before training stops
OVERFIT = 0.1  # nats above a member's best held-out loss
AT_ONCE = 256  # examples on the host: more leave the cache, and take twice as long each

Layers = list[tuple[Any, Any]]  # each with the members along its first axis
Loss = Callable[[Any, Any], Array]  # from the networks' outputs and the targets, for each example


def new_networks(rng: np.random.Generator, inputs: int, bias: np.ndarray) -> Layers:
    """Networks whose output is `bias`, shaped (member, output), whatever their input."""
    sizes = [inputs] + [WIDTH] * DEPTH
    weights = [rng.normal(size=(MEMBERS, n, m)) / m**0.5 for m, n in zip(sizes, sizes[1:])]
    layers = [(matrix, 0.3 * rng.normal(size=(MEMBERS, WIDTH, 1))) for matrix in weights]
    layers.append((np.zeros((*bias.shape, WIDTH)), bias[..., None]))
    return [(matrix.astype(np.float32), shift.astype(np.float32)) for matrix, shift in layers]


def apply_networks(layers: Layers, inputs: Any) -> Any:
    """Outputs shaped (member, output, example), on NumPy or JAX arrays."""
    xp, hidden = namespace(inputs), inputs
    for depth, (matrix, bias) in enumerate(layers[:-1]):
        linear = matrix @ hidden + bias
        active = linear * (0.5 + 0.5 * xp.tanh(linear))
        hidden = hidden + active if depth else active
    return layers[-1][0] @ hidden + layers[-1][1]


def predict(layers: Layers, inputs: np.ndarray) -> np.ndarray:
    """The same on the host, for inputs with one example a row."""
    blocks = np.split(inputs, range(AT_ONCE, len(inputs), AT_ONCE))
    return np.concatenate([apply_networks(layers, own.T.copy()) for own in blocks], axis=2)


def train_networks(
    rng: np.random.Generator,
    loss: Loss,
    fresh: Layers,
    previous: Layers | None,
    columns: tuple[np.ndarray, np.ndarray],
    training: np.ndarray,
    steps: int,
    keep_going: Callable[[], bool],
) -> Layers:
    """Each member as it was when it did best on the rows outside `training`.

    `columns` are the inputs and the targets, one example a row. Training continues from `previous`
    if that has the right shapes, and `fresh` stays in the running.
    """
    table, cut = np.hstack(columns).astype(np.float32), columns[0].shape[1]
    rows, held = np.flatnonzero(training), rng.permutation(np.flatnonzero(~training))[:VALIDATION]
    validation = table[np.resize(held, VALIDATION)].T
    shares = ((np.arange(VALIDATION) < len(held)) / len(held)).astype(np.float32)

    def advance(state: Any, count: int, rate: float) -> tuple[Any, np.ndarray]:
        index = rows[rng.integers(len(rows), size=(STEPS_AT_ONCE, MEMBERS, BATCH))]
        batches = np.ascontiguousarray(table[index].swapaxes(2, 3))
        state, losses = _advance(
            loss, cut, state, batches, count, np.float32(rate), validation, shares
        )
        return state, np.nan_to_num(losses, nan=np.inf)

    best, state = fresh, _start(fresh)
    lowest = advance(state, 0, 0)[1]
    if previous is not None and [w.shape for w, _ in previous] == [w.shape for w, _ in fresh]:
        losses = advance(_start(previous), 0, 0)[1]
        state = _start(_choose(losses < lowest + 1, previous, [*previous[:-1], fresh[-1]]))
        best, lowest = _choose(losses < lowest, previous, fresh), np.minimum(losses, lowest)
    total, overfits = -(-steps // STEPS_AT_ONCE), 0
    for stage in range(total):
        rate = RATE * (0.03 + 0.97 * np.cos(np.pi / 2 * stage / total) ** 2)
        state, losses = advance(state, STEPS_AT_ONCE, rate)
        if (losses < lowest).any():
            best = _choose(losses < lowest, jax.device_get(state[1]), best)
            lowest = np.minimum(losses, lowest)
        overfits = overfits + 1 if (losses > lowest + OVERFIT).all() else 0
        if not keep_going() or overfits >= PATIENCE:
            break
    return best


def _start(layers: Layers) -> Any:
    shapes = jax.eval_shape(_optimiser().init, layers)
    return layers, layers, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def _choose(first: np.ndarray, these: Layers, those: Layers) -> Layers:
    return jax.tree.map(lambda a, b: np.where(first[:, None, None], a, b), these, those)


@functools.cache
def _optimiser() -> Any:
    import optax

    return optax.chain(
        optax.clip_by_global_norm(LARGEST_GRADIENT * MEMBERS**0.5),
        optax.adamw(1.0, b2=0.99, weight_decay=WEIGHT_DECAY),
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _advance(
    loss: Loss,
    cut: int,
    state: Any,
    batches: Array,
    count: Array,
    rate: Array,
    validation: Array,
    shares: Array,
) -> tuple[Any, Array]:
    def losses(layers: Layers, examples: Array) -> Array:
        return loss(apply_networks(layers, examples[:, :cut]), examples[:, cut:])

    def step(index: Array, state: Any) -> Any:
        layers, average, moments = state
        gradient = jax.grad(lambda own: losses(own, batches[index]).mean(axis=1).sum())(layers)
        updates, moments = _optimiser().update(gradient, moments, layers)
        layers = jax.tree.map(lambda old, change: old + rate * change, layers, updates)
        average = jax.tree.map(lambda old, new: old + AVERAGING * (new - old), average, layers)
        return layers, average, moments

    state = jax.lax.fori_loop(0, count, step, state)
    examples = jnp.broadcast_to(validation, (MEMBERS, *validation.shape))
    return state, (losses(state[1], examples) * shares[None]).sum(axis=1)

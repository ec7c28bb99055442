"""The one trainer: Adam on an ensemble, with averaged weights and early stopping.

Minibatches are gathered on the host, so that no shape depends on the amount of data and one
compiled program serves every fit. Each holds one example a column, as a CPU's vector units want.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Numbers, namespace
from glabcjax.internals.programs import program
from glabcjax.pytrees import pytree, static
from glabcjax.runtime.devices import on_own_cores

if TYPE_CHECKING:
    import optax

STEPS_AT_ONCE = 50  # between two validations
WEIGHT_DECAY = 0.02
LARGEST_GRADIENT = 5.0
AVERAGING = 0.03  # the running average of the weights spans about 30 steps
PATIENCE = 5  # validations in a row at which a member overfits, before its training stops
OVERFIT = 0.1  # nats above a member's best held-out loss
# A gain of g nats an example has a standard error of about √(2g / examples).
CLEAR_GAIN = 8.0  # in all: two standard errors
MATERIAL_GAIN = 0.03  # an example, however few show it
WARM_SLACK = 1.0  # nats by which earlier weights may trail a new start and still be taken up

Weights = TypeVar("Weights")  # a pytree of arrays, each with the members along its first axis
MemberWeights = TypeVar("MemberWeights", contravariant=True)


class Loss(Protocol[MemberWeights]):
    """A pytree, so that its numbers can change without a compilation."""

    def __call__(self, weights: MemberWeights, examples: Array, /) -> Array:
        """The loss of each column of `examples` under one member's weights."""


class Schedule(NamedTuple):
    steps: int
    keep_going: Callable[[], bool] = lambda: True
    batch: int = 128
    validation: int = 1024  # held-out examples, at most
    rate: float = 6e-3
    final_rate: float = 0.03  # as a share of the first


class _State(NamedTuple):
    """Each member's weights are one row, so that the optimiser compiles to a few loops."""

    weights: Numbers
    average: Numbers
    moments: "optax.OptState"


@pytree
class _FlatLoss(Generic[Weights]):
    loss: Loss[Weights]
    structure: jax.tree_util.PyTreeDef = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    def __call__(self, row: Numbers, examples: Array) -> Array:
        return self.loss(self.unflatten(row), examples)

    def unflatten(self, rows: Numbers) -> Weights:
        ends = list(itertools.accumulate(map(math.prod, self.shapes)))
        pieces = namespace(rows).split(rows, ends[:-1], axis=-1)
        leaves = [own.reshape(*rows.shape[:-1], *shape) for own, shape in zip(pieces, self.shapes)]
        return jax.tree.unflatten(self.structure, leaves)


def train(
    rng: np.random.Generator,
    loss: Loss[Weights],
    start: Weights,
    examples: np.ndarray,
    training: np.ndarray,
    schedule: Schedule,
    warm: Weights | None = None,
    plain: Weights | None = None,
) -> Weights:
    """Each member as it was when it did best on the rows of `examples` outside `training`.

    A member begins from its `warm` weights, unless those are far worse than `start`. The `plain`
    weights are returned unless training has clearly beaten them.
    """
    if not schedule.steps:
        return start
    leaves, structure = jax.tree.flatten(start)
    flat_loss = _FlatLoss(jax.device_put(loss), structure, tuple(own.shape[1:] for own in leaves))
    held = rng.permutation(np.flatnonzero(~training))[: schedule.validation]
    course = _Course(
        loss=flat_loss,
        examples=examples,
        rows=np.flatnonzero(training),
        validation=jax.device_put(examples[np.resize(held, schedule.validation)].T),
        shares=((np.arange(schedule.validation) < len(held)) / len(held)).astype(examples.dtype),
        schedule=schedule,
    )
    members = len(leaves[0])
    # On a CPU each member is a program's run of its own, so that it can have a core to itself.
    groups = np.split(np.arange(members), members if jax.default_backend() == "cpu" else 1)
    generators = [np.random.default_rng(seed) for seed in rng.integers(2**63, size=len(groups))]

    def train_group(index: int) -> tuple[np.ndarray, np.ndarray]:
        first, earlier, rival = (
            None if own is None else _flatten(own)[groups[index]] for own in (start, warm, plain)
        )
        assert first is not None
        best, lowest = course.run(generators[index], first, earlier)
        return best, np.full_like(lowest, np.inf) if rival is None else course.losses(
            rival
        ) - lowest

    best, gains = map(np.vstack, zip(*on_own_cores(train_group, range(len(groups)))))
    if plain is not None and gains.mean() < min(CLEAR_GAIN / len(held), MATERIAL_GAIN):
        return plain
    return flat_loss.unflatten(best)


class _Course(NamedTuple):
    """What every member of an ensemble is trained and judged on."""

    loss: _FlatLoss[Any]
    examples: np.ndarray
    rows: np.ndarray  # of the examples, that train
    validation: Array
    shares: np.ndarray  # of the held-out loss, for each column of `validation`
    schedule: Schedule

    def run(
        self, rng: np.random.Generator, first: np.ndarray, warm: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """These members' best weights, and their held-out losses."""
        schedule = self.schedule
        best = first
        lowest = self.losses(first)
        if warm is not None:
            losses = self.losses(warm)
            best = np.where(losses < lowest, warm, first)
            first = np.where(losses < lowest + WARM_SLACK, warm, first)
            lowest = np.minimum(losses, lowest)

        state = _at_rest(first)
        stages = math.ceil(schedule.steps / STEPS_AT_ONCE)
        overfits = 0
        for stage in range(stages):
            decay = math.cos(math.pi / 2 * stage / stages) ** 2
            rate = schedule.rate * (schedule.final_rate + (1 - schedule.final_rate) * decay)
            picks = rng.integers(len(self.rows), size=(STEPS_AT_ONCE, len(first), schedule.batch))
            state, losses = self._step(state, self.examples[self.rows[picks]], STEPS_AT_ONCE, rate)
            best = np.where(losses < lowest, np.asarray(state.average), best)
            lowest = np.minimum(losses, lowest)
            overfits = overfits + 1 if (losses > lowest + OVERFIT).all() else 0
            if not schedule.keep_going() or overfits >= PATIENCE:
                break
        return best, lowest

    def losses(self, weights: np.ndarray) -> np.ndarray:
        """Held out. No steps of the training program give them without another compilation."""
        shape = STEPS_AT_ONCE, len(weights), self.schedule.batch, *self.examples.shape[1:]
        return self._step(_at_rest(weights), np.zeros(shape, self.examples.dtype), 0, 0)[1]

    def _step(
        self, state: _State, batches: np.ndarray, steps: int, rate: float
    ) -> tuple[_State, np.ndarray]:
        pace = np.int32(steps), np.float32(rate)
        state, losses = _advance(self.loss, state, batches, *pace, self.validation, self.shares)
        return state, np.nan_to_num(losses, nan=np.inf)[:, None]


def _flatten(weights: object) -> np.ndarray:
    return np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(weights)])


def _at_rest(weights: np.ndarray) -> _State:
    shapes = jax.eval_shape(_optimiser().init, weights)
    moments = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    return _State(weights, weights, moments)


@functools.cache
def _optimiser() -> "optax.GradientTransformation":
    import optax  # slow to import

    return optax.adamw(1.0, b2=0.99, weight_decay=WEIGHT_DECAY)


@program
def _advance(
    loss: _FlatLoss[Weights],
    state: _State,
    batches: Array,
    steps: Array,
    rate: Array,
    validation: Array,
    shares: Array,
) -> tuple[_State, Array]:
    """The state after `steps` steps, and the held-out loss of each member's averaged weights."""

    def step(index: Array, state: _State) -> _State:
        def total(weights: Numbers) -> Array:
            return jax.vmap(loss)(weights, batches[index].mT).mean(axis=1).sum()

        gradient = jax.grad(total)(state.weights)
        lengths = jnp.linalg.norm(gradient, axis=1, keepdims=True)
        gradient /= jnp.maximum(lengths / LARGEST_GRADIENT, 1)
        changes, moments = _optimiser().update(gradient, state.moments, state.weights)
        weights = state.weights + rate * changes
        return _State(weights, state.average + AVERAGING * (weights - state.average), moments)

    state = jax.lax.fori_loop(0, steps, step, state)
    losses = jax.vmap(loss, (0, None))(state.average, validation)
    return state, (losses * shares).sum(axis=1)

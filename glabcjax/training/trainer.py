"""The one trainer: Adam on an ensemble, with averaged weights and early stopping.

Minibatches are gathered on the host, so that no shape depends on the amount of data and one
compiled program serves every fit. Each holds one example a column, as a CPU's vector units want.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Numbers, namespace
from glabcjax.basics.modes import is_on_cpu
from glabcjax.internals.programs import program
from glabcjax.pytrees import pytree, static
from glabcjax.runtime.devices import on_own_cores

if TYPE_CHECKING:
    import optax

STEPS_AT_ONCE = 50  # between two validations
WEIGHT_DECAY = 0.02
LARGEST_GRADIENT = 5.0
# The running average of the weights spans this share of the steps so far, and at least so many.
AVERAGED_SHARE = 0.1
AVERAGED_STEPS = 33
FRESH_PASSES = 2  # over the examples, within which later weights are better, whatever noise says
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


class Supply(NamedTuple):
    """More examples than memory holds, a table at a time. Each table is gone through once."""

    tables: Iterator[np.ndarray]  # without end
    size: int  # the number of examples before any comes again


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
    supply: Supply | None = None,
) -> Weights:
    """Each member as it was when it did best on the rows of `examples` outside `training`.

    A member begins from its `warm` weights, unless those are far worse than `start`. The `plain`
    weights are returned unless training has clearly beaten them. A `supply` takes the place of the
    rows that train.
    """
    if not schedule.steps:
        return start
    leaves, structure = jax.tree.flatten(start)
    flat_loss = _FlatLoss(jax.device_put(loss), structure, tuple(own.shape[1:] for own in leaves))
    held = rng.permutation(np.flatnonzero(~training))[: schedule.validation]
    training_run = _TrainingRun(
        loss=flat_loss,
        size=int(training.sum()) if supply is None else supply.size,
        validation=jax.device_put(examples[np.resize(held, schedule.validation)].T),
        shares=((np.arange(schedule.validation) < len(held)) / len(held)).astype(examples.dtype),
        schedule=schedule,
    )
    members = len(leaves[0])
    # On a CPU each member is a program's run of its own, so that it can have a core to itself.
    groups = np.split(np.arange(members), members if is_on_cpu() else 1)
    seeds = rng.integers(2**63, size=len(groups))

    def begin(index: int) -> _Group:
        first, earlier = (
            None if own is None else _flatten(own)[groups[index]] for own in (start, warm)
        )
        assert first is not None
        return _Group(np.random.default_rng(seeds[index]), training_run, first, earlier)

    learners = on_own_cores(begin, range(len(groups)))
    if supply is None:
        _teach(learners, examples, np.flatnonzero(training), training_run.stages)
    while supply is not None and not all(own.is_done for own in learners):
        table = next(supply.tables)
        stages = max(round(len(table) / (STEPS_AT_ONCE * schedule.batch)), 1)
        _teach(learners, table, np.arange(len(table)), stages)

    if plain is not None:
        gains = [
            training_run.losses(_flatten(plain)[at]) - own.lowest
            for at, own in zip(groups, learners)
        ]
        if np.mean(gains) < min(CLEAR_GAIN / len(held), MATERIAL_GAIN):
            return plain
    return flat_loss.unflatten(np.vstack([own.best for own in learners]))


def _teach(learners: list["_Group"], examples: np.ndarray, rows: np.ndarray, stages: int) -> None:
    on_own_cores(lambda own: own.learn(examples, rows, stages), learners)


class _TrainingRun(NamedTuple):
    """What every member of an ensemble is judged on, and for how long it trains."""

    loss: _FlatLoss[Any]
    size: int  # the number of examples that train
    validation: Array
    shares: np.ndarray  # of the held-out loss, for each column of `validation`
    schedule: Schedule

    @property
    def stages(self) -> int:
        return math.ceil(self.schedule.steps / STEPS_AT_ONCE)

    def losses(self, weights: np.ndarray) -> np.ndarray:
        """Held out. No steps of the training program give them without another compilation."""
        shape = STEPS_AT_ONCE, len(weights), self.schedule.batch, len(self.validation)
        return self._step(_at_rest(weights), np.zeros(shape, self.shares.dtype), 0, 0, 0)[1]

    def advance(self, state: _State, batches: np.ndarray, stage: int) -> tuple[_State, np.ndarray]:
        schedule = self.schedule
        decay = math.cos(math.pi / 2 * stage / self.stages) ** 2
        rate = schedule.rate * (schedule.final_rate + (1 - schedule.final_rate) * decay)
        span = max(AVERAGED_SHARE * STEPS_AT_ONCE * (stage + 1), AVERAGED_STEPS)
        return self._step(state, batches, STEPS_AT_ONCE, rate, 1 / span)

    def _step(
        self, state: _State, batches: np.ndarray, steps: int, rate: float, averaging: float
    ) -> tuple[_State, np.ndarray]:
        pace = np.int32(steps), np.float32(rate), np.float32(averaging)
        state, losses = _advance(self.loss, state, batches, *pace, self.validation, self.shares)
        return state, np.nan_to_num(losses, nan=np.inf)[:, None]


class _Group:
    """Members that one program trains, with their best weights and lowest held-out losses."""

    def __init__(
        self,
        rng: np.random.Generator,
        training_run: _TrainingRun,
        first: np.ndarray,
        warm: np.ndarray | None,
    ) -> None:
        self.rng = rng
        self.training_run = training_run
        self.best = first
        self.lowest = training_run.losses(first)
        if warm is not None:
            losses = training_run.losses(warm)
            self.best = np.where(losses < self.lowest, warm, first)
            first = np.where(losses < self.lowest + WARM_SLACK, warm, first)
            self.lowest = np.minimum(losses, self.lowest)
        self.state = _at_rest(first)
        self.stage = 0
        self.overfits = 0
        self.is_done = False

    def learn(self, examples: np.ndarray, rows: np.ndarray, stages: int) -> None:
        """For at most so many stages, from these rows. None comes again until all have come."""
        training_run = self.training_run
        count = STEPS_AT_ONCE * training_run.schedule.batch
        orders = [_shuffled(self.rng, rows, count) for _ in self.best]
        for _ in range(stages):
            if self.is_done:
                return
            picks = np.stack([next(order).reshape(STEPS_AT_ONCE, -1) for order in orders], axis=1)
            self.state, losses = training_run.advance(self.state, examples[picks], self.stage)
            self.stage += 1
            is_fresh = self.stage * count <= FRESH_PASSES * training_run.size
            is_better = losses < self.lowest + OVERFIT * is_fresh
            self.best = np.where(is_better, np.asarray(self.state.average), self.best)
            self.lowest = np.where(is_better, losses, self.lowest)
            self.overfits = self.overfits + 1 if (losses > self.lowest + OVERFIT).all() else 0
            is_over = self.stage == training_run.stages or self.overfits >= PATIENCE
            self.is_done = not training_run.schedule.keep_going() or is_over


def _shuffled(rng: np.random.Generator, rows: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """`count` rows at a time, from one pass after another."""
    waiting = rows[:0]
    while True:
        passes = math.ceil(max(count - len(waiting), 0) / len(rows))
        if passes:
            waiting = np.append(waiting, rng.permuted(np.tile(rows, (passes, 1)), axis=1))
        yield waiting[:count]
        waiting = waiting[count:]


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
    averaging: Array,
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
        return _State(weights, state.average + averaging * (weights - state.average), moments)

    state = jax.lax.fori_loop(0, steps, step, state)
    losses = jax.vmap(loss, (0, None))(state.average, validation)
    return state, (losses * shares).sum(axis=1)

"""The trainer, on losses whose minimum is known."""

import itertools

import numpy as np
from jax.tree_util import Partial

from glabcjax.training.trainer import STEPS_AT_ONCE, Schedule, Supply, _shuffled, train
from tests.helpers import SIGMAS

START = np.zeros((2, 1), np.float32)


@Partial
def squared_error(centre, examples):
    return (examples[0] - centre[0]) ** 2 / 2


def table(rng, size):
    return rng.normal(1, 1, (size, 1)).astype(np.float32)


def test_no_row_comes_again_until_all_have_come():
    rows = np.arange(10, 47)
    for count in (5, 37, 100):
        order = _shuffled(np.random.default_rng(0), rows, count)
        passes = np.concatenate(list(itertools.islice(order, 37))).reshape(count, 37)
        assert (np.sort(passes, axis=1) == rows).all()
        assert len(np.unique(passes, axis=0)) == count


def test_a_supply_is_learnt_as_precisely_as_its_averaged_steps_allow():
    """The rows that are held in memory are far too few for that."""
    rng = np.random.default_rng(0)
    schedule = Schedule(2000)
    size = STEPS_AT_ONCE * schedule.batch
    supply = Supply((table(rng, size) for _ in itertools.count()), schedule.steps * schedule.batch)
    found = train(
        rng, squared_error, START, table(rng, 64), np.arange(64) < 32, schedule, supply=supply
    )
    assert abs(found - 1).max() < SIGMAS / (supply.size / 10) ** 0.5


def test_training_ends_when_told_to_even_if_the_supply_does_not():
    rng = np.random.default_rng(0)
    served = itertools.count()
    supply = Supply((table(rng, STEPS_AT_ONCE * 128) for _ in served), 10**9)
    schedule = Schedule(10**6, keep_going=lambda: False)
    train(rng, squared_error, START, table(rng, 64), np.arange(64) < 32, schedule, supply=supply)
    assert next(served) == 1

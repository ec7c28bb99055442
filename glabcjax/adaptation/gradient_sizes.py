"""How many simulations each gradient of `mala(num_simulations="auto")` takes."""

import dataclasses

import numpy as np

from glabcjax.adaptation.search import pilot_jumps
from glabcjax.basics.checks import warn
from glabcjax.basics.streams import Stream
from glabcjax.chains.chains import Chains
from glabcjax.chains.runner import SimulationRunner
from glabcjax.kernels.mala import Mala
from glabcjax.kernels.transition import Transition, with_each
from glabcjax.model.model import Point

SHARE = 0.1  # of the budget
MOST_STEPS = 2048  # of one pilot, over all its chains
FEWEST_STEPS = 64
MOST_CHAINS = 16
FALLEN = 0.75  # of the best cESJD: more than a pilot's noise


def choose_gradient_sizes(
    runner: SimulationRunner, kernel: Transition, starts: Point, budget: int, stream: Stream
) -> tuple[int, ...]:
    """One for each such move, in the kernel's order."""
    moves: list[Mala] = []

    def note(move: Mala) -> Mala:
        moves.append(move)
        return move

    with_each(kernel, Mala, note)
    unsized = [move for move in moves if move.is_unsized]
    allowance = min(SHARE * budget, runner.remaining / 2) / max(len(unsized), 1)
    return tuple(
        _choose(runner, move, starts, allowance, stream.child(index))
        for index, move in enumerate(unsized)
    )


def with_gradient_sizes(kernel: Transition, sizes: tuple[int, ...]) -> Transition:
    left = list(sizes)

    def settle(move: Mala) -> Mala:
        return _sized(move, left.pop(0)) if move.is_unsized and left else move

    return with_each(kernel, Mala, settle)


def _choose(
    runner: SimulationRunner, move: Mala, starts: Point, allowance: float, stream: Stream
) -> int:
    """Double the number from its least, until cESJD falls or the allowance is spent."""
    size = chosen = move.num_simulations
    best = 0.0
    columns = [column for column in move.columns if move.model.space.continuous[column]]
    starts = Point(*(column[:MOST_CHAINS] for column in starts))
    while True:
        chains = Chains(runner, _sized(move, size), starts, stream.child(size))
        cost = chains.kernel.cost
        iterations = int(min(MOST_STEPS, allowance / 3 / cost) // chains.width)
        if iterations * chains.width < FEWEST_STEPS:
            break
        score = pilot_jumps(chains, iterations, np.array(columns))[0] / cost
        if score < FALLEN * best:
            break
        if score > best:
            best = score
            chosen = size
        allowance -= iterations * chains.width * cost
        starts = chains.points
        size *= 2
    if not best:
        warn(
            f"num_simulations='auto' had no pilot that moved, so it took {chosen}. Raise "
            "max_simulations or epsilon, or lower step_size."
        )
    return chosen


def _sized(move: Mala, size: int) -> Mala:
    return dataclasses.replace(move, num_simulations=size, is_unsized=False)

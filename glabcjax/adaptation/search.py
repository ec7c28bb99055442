"""Sequential search of hyper-parameters by cESJD (the paper's Algorithm 4)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glabcjax.chains.chains import Chains

Settings = tuple[float, int, float]  # gamma, batch size, step size
# From a dimension and a generator, a function that gives the next so many points of the unit cube.
Design = Callable[[int, np.random.Generator], Callable[[int], np.ndarray]]


class Trial(NamedTuple):
    """One point of the search. `cost` is for one step, and `cesjd` is `esjd / cost`."""

    round: int
    gamma: float
    batch_size: int
    step_size: float
    esjd: float
    cost: float
    cesjd: float


def esjd(second_moment: np.ndarray) -> float:
    """The determinant criterion: |E[jump jump']| to the power 1 / dimension."""
    sign, log_determinant = np.linalg.slogdet(second_moment)
    return float(np.exp(log_determinant / len(second_moment))) if sign > 0 else 0.0


def pilot_jumps(chains: Chains, iterations: int, columns: np.ndarray) -> tuple[float, int]:
    """Advance the chains. Gives their ESJD in these coordinates, and the simulations taken."""
    last = chains.points.unconstrained[None]
    stop = chains.iteration + iterations
    moment = np.zeros((len(columns), len(columns)))
    spent = 0
    while chains.iteration < stop:
        segment = chains.advance(min(chains.longest, stop - chains.iteration))
        jumps = np.diff(segment.vector, axis=0, prepend=last)[segment.moved].astype(float)
        moment += jumps[:, columns].T @ jumps[:, columns]
        spent += int(segment.num_simulations.sum())
        last = segment.vector[-1:]
    return esjd(moment / (iterations * chains.count)), spent


def between(low: float, high: float, unit: float) -> float:
    """From `low` at 0 to `high` at 1, evenly on the log scale."""
    return float(low * (high / low) ** unit)


def best(trials: list[Trial]) -> Trial:
    return max(trials, key=lambda trial: trial.cesjd)


def halton(size: int, rng: np.random.Generator) -> Callable[[int], np.ndarray]:
    from scipy.stats import qmc  # slow to import

    return qmc.Halton(size, rng=rng).random


def lattice(size: int, rng: np.random.Generator) -> Callable[[int], np.ndarray]:
    """A shifted Fibonacci lattice, for one or two dimensions. It spares a first call an import."""

    def points(count: int) -> np.ndarray:
        steps = np.array([1 / count, (5**0.5 - 1) / 2])[:size]
        return (rng.random(size) + np.arange(count)[:, None] * steps) % 1

    return points


def sequential_search(
    settings: Callable[[np.ndarray], Settings],
    measure: Callable[[float, int, float], tuple[float, float]],
    size: int,
    num_rounds: int,
    num_trials: int,
    rng: np.random.Generator,
    design: Design = halton,
) -> list[Trial]:
    """Try a space-filling design in the unit cube, halve the cube about the best point, repeat.

    `settings` maps a point of the cube to hyper-parameters, and `measure` gives their ESJD and
    cost. No setting is tried twice.
    """
    points = design(max(size, 1), rng)
    tried: dict[Settings, Trial] = {}
    centre = np.full(max(size, 1), 0.5)
    top = 0.0
    for stage in range(num_rounds):
        width = 0.5**stage
        for unit in np.clip(centre - width / 2, 0, 1 - width) + width * points(num_trials):
            point = settings(unit)
            if point not in tried:
                jump, cost = measure(*point)
                tried[point] = Trial(stage, *point, jump, cost, jump / cost)
                if jump / cost > top:
                    centre = unit
                    top = jump / cost
    return list(tried.values())

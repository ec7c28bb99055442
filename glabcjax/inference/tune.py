"""Tuning by hand: the paper's search with pilot chains, and its pilot proposal."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from glabcjax.adaptation.search import (
    Settings,
    Trial,
    best,
    between,
    pilot_jumps,
    sequential_search,
)
from glabcjax.basics import checks
from glabcjax.basics.modes import lenient
from glabcjax.basics.streams import Stream
from glabcjax.chains import starts
from glabcjax.chains.candidate_stream import CandidateStream
from glabcjax.chains.chains import Chains
from glabcjax.chains.runner import SimulationRunner
from glabcjax.inference.weighing import choose_weighing
from glabcjax.kernels.base import Kernel, require_model, require_resolved
from glabcjax.kernels.foreign import as_kernel
from glabcjax.kernels.global_local import global_local
from glabcjax.kernels.isir import isir
from glabcjax.kernels.random_walk import random_walk
from glabcjax.kernels.transition import Transition, with_each
from glabcjax.model.model import Model
from glabcjax.proposals.base import Proposal
from glabcjax.proposals.families import Family, as_family, refit
from glabcjax.runtime.deadline import Deadline

Range = float | tuple[float, float]


@dataclasses.dataclass(frozen=True)
class Search:
    """The best `kernel`, its trial `best`, all `trials`, and the simulations that they took."""

    kernel: Kernel = dataclasses.field(repr=False)
    best: Trial
    trials: list[Trial] = dataclasses.field(repr=False)
    num_simulations: int


@lenient()
def tune(
    key: Any,
    model: Model,
    *,
    gamma: Range = (0.0, 1.0),
    batch_size: Range = (1, 100),
    step_size: Range = (0.02, 2.0),
    build: Callable[[float, int, float], Kernel] | None = None,
    mean_simulations: float | None = None,
    cost: str = "simulations",
    num_rounds: int = 3,
    num_trials: int = 8,
    num_chains: int = 32,
    num_steps: int = 500,
) -> Search:
    """Search for the kernel with the greatest expected squared jump for its cost (Algorithm 4).

    Args:
        gamma, batch_size, step_size: each a range `(low, high)`, or a number to hold fixed.
        build: `fn(gamma, batch_size, step_size)` giving a kernel; by default prior i-SIR mixed
            with a random walk.
        mean_simulations: the paper's C. It sets gamma by gamma * batch_size + 1 - gamma = C.
        cost: "simulations", which is reproducible, or "seconds".
        num_rounds, num_trials: each round tries this many points, then halves the ranges.
        num_chains, num_steps: the size of each trial's pilot run.
    """
    require_model(model)
    stream = Stream.from_key(key)
    cost = checks.one_of("cost", cost, ["simulations", "seconds"])
    num_chains = checks.whole("num_chains", num_chains)
    num_steps = checks.whole("num_steps", num_steps)
    rounds = checks.whole("num_rounds", num_rounds), checks.whole("num_trials", num_trials)
    settings, size = _space(gamma, batch_size, step_size, mean_simulations)
    recipe = build or (
        lambda g, n, s: global_local(isir(model, batch_size=n), random_walk(model, s), g)
    )

    first = as_kernel("What build returns", recipe(*settings(np.full(3, 0.5))), model)
    require_resolved(first.model)
    weighing = choose_weighing(first.model, stream.child("particles"), Deadline(), kernel=first)
    if weighing.refusal:
        raise ValueError(f"tune needs an epsilon for this model, since {weighing.refusal}.")

    def make(*setting: Any) -> Transition:
        kernel = as_kernel("What build returns", recipe(*setting), model)
        return with_each(kernel, Model, weighing.target)

    middle = make(*settings(np.full(3, 0.5)))
    runner = SimulationRunner(middle.model, num_chains * num_steps * middle.cost)
    own = stream.child("starts")
    points = starts.from_pilot(runner, middle, num_chains, own, weighing.proposal)

    def measure(*setting: Any) -> tuple[float, float]:
        # Every kernel has the same target, so each trial starts where the last one stopped.
        nonlocal points
        chains = Chains(runner, make(*setting), points, stream.child(runner.executed))
        chains.advance(1)  # compiles, if anything does, before the clock starts
        began = time.perf_counter()
        jump, spent = pilot_jumps(chains, num_steps, np.arange(model.space.size))
        points = chains.points
        steps = num_steps * num_chains
        total = max(spent, 1) if cost == "simulations" else time.perf_counter() - began
        return jump, total / steps

    measure(*settings(np.full(3, 0.5)))  # burn-in
    trials = sequential_search(settings, measure, size, *rounds, stream.generator())
    if best(trials).esjd == 0:
        checks.warn("No trial moved in every direction. Raise num_steps, num_chains or epsilon.")
    spent = weighing.simulations(runner.executed)
    return Search(make(*best(trials)[1:4]), best(trials), trials, spent)


def _space(
    gamma: Range, batch_size: Range, step_size: Range, mean: float | None
) -> tuple[Callable[[np.ndarray], Settings], int]:
    """The map from the unit cube to settings, and the cube's dimension."""
    gammas = _range("gamma", gamma, 0, 1)
    batches = _range("batch_size", batch_size, 1, 2**31)
    steps = _range("step_size", step_size, 1e-30, 1e30)
    if mean is not None:
        mean = checks.within("mean_simulations", mean, 1, batches[1])
        gammas = (0, 0)
        batches = (max(batches[0], np.ceil(mean)), batches[1])
    free = [low < high for low, high in (gammas, batches, steps)]

    def settings(unit: np.ndarray) -> Settings:
        at = np.zeros(3)
        at[free] = unit[: sum(free)]
        count = round(between(*batches, at[1]))
        share = gammas[0] + at[0] * (gammas[1] - gammas[0])
        if mean is not None:
            share = (mean - 1) / (count - 1) if count > 1 else 1.0
        return float(share), count, between(*steps, at[2])

    return settings, sum(free)


def _range(name: str, given: Any, least: float, most: float) -> tuple[float, float]:
    ends = [checks.within(name, end, least, most) for end in np.atleast_1d(given)]
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise ValueError(f"{name} must be one number or a range (low, high), got {given}.")
    return ends[0], ends[-1]


@lenient()
def pilot_proposal(
    key: Any,
    model: Model,
    *,
    num_simulations: int = 5000,
    num_best: int = 500,
    family: str | Family = "gaussian",
) -> Proposal:
    """A proposal fitted to the `num_best` nearest of `num_simulations` prior simulations."""
    require_model(model)
    stream = Stream.from_key(key)
    model = model.as_target()
    fit = as_family(family)
    num_best = checks.whole("num_best", num_best, model.space.size + 3)
    count = checks.whole("num_simulations", num_simulations, num_best)
    if isinstance(model.scale, str) or model.comparison.is_unlearned:
        raise ValueError(
            "pilot_proposal needs fixed scales and a fixed distance, and the model has "
            "scale='auto' or distance='learned'. Pass the `model` of a result instead."
        )
    pilot = CandidateStream(
        SimulationRunner(model, count, stage_size=count), model, None, stream
    ).take(count)
    nearest = pilot.rows(np.argsort(pilot.distance)[:num_best])
    proposal = refit(fit, stream.key(), model, nearest, np.inf)
    if proposal is None:
        raise ValueError("Too few pilot simulations succeeded. Raise num_simulations.")
    return proposal

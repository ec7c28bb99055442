"""How long the chains run and what they keep."""

import math
from typing import NamedTuple

from glabcjax.adaptation.request import USUAL_CHAINS, USUAL_DRAWS, USUAL_WARMUP, Request
from glabcjax.basics.checks import warn
from glabcjax.chains.chains import Chains

MOST_DRAWS = 2**21  # over all chains, when thinning is left to us
DRAWS_A_MOVE = 3  # when the budget sets the length: one would lose several percent of the ESS
FEWEST_DRAWS = 100  # a chain, which thinning must leave
# Moves that a chain discards, and the run's length over the most that they may take.
FROM_WARMUP = (2, 30)
FROM_INIT = (20, 5)


class Plan(NamedTuple):
    num_warmup: int
    thin: int
    num_draws: int

    @property
    def iterations(self) -> int:
        return self.num_warmup + self.thin * self.num_draws


def choose_spacing(request: Request, chains: Chains, move_rate: float | None) -> tuple[int, int]:
    """The iterations to discard, and the thinning.

    `move_rate` is known for a kernel that warm-up built, whose chains start well.
    """
    left = request.budget - chains.runner.executed
    steps = max(1, int(left / max(chains.kernel.cost, 1) / chains.count))
    warmup = request.num_warmup
    thin = request.thin or 1
    if warmup is None:
        warmup = USUAL_WARMUP if request.max_simulations is None else min(USUAL_WARMUP, steps // 10)
        if move_rate is not None:
            moves, share = FROM_WARMUP if request.init is None else FROM_INIT
            warmup = min(int(moves / move_rate), steps // share)
    if request.thin is None and move_rate is not None:
        thin = math.ceil(1 / move_rate) if move_rate < 0.5 else 1
        if request.max_simulations is None:
            thin = min(thin, (steps - warmup) * chains.count // (USUAL_CHAINS * USUAL_DRAWS))
        elif request.num_draws is None:
            thin = min(math.ceil(thin / DRAWS_A_MOVE), steps // FEWEST_DRAWS)
            thin = max(thin, steps * chains.count // MOST_DRAWS)
        else:
            thin = min(
                thin,
                (
                    chains.affordable(steps) - warmup
                    if request.is_timed
                    else chains.affordable(math.inf) - warmup
                )
                // request.num_draws,
            )
    return warmup, max(thin, 1)


def fit_to_budget(request: Request, chains: Chains, warmup: int, thin: int) -> Plan:
    most = max(MOST_DRAWS // chains.count, 1) if request.max_simulations is None else math.inf
    wanted = warmup + thin * (request.num_draws or most)
    count = (chains.iteration + chains.affordable(wanted - chains.iteration) - warmup) // thin
    simulations = request.weighing.simulations
    cap = simulations(request.max_simulations or 0)
    if count < 1:
        least = chains.runner.executed + (warmup + thin) * chains.count * chains.kernel.cost
        raise ValueError(
            f"max_simulations={cap:,} leaves none for drawing: "
            f"{chains.count:,} chains with num_warmup={warmup} and thin={thin} need about "
            f"{simulations(round(least)):,}. Raise it, or lower those."
        )
    if request.num_draws is not None and count < request.num_draws:
        warn(
            f"max_simulations={cap:,} allows only {count:,} of the "
            f"{request.num_draws:,} draws a chain. Raise it to get them all."
        )
    return Plan(warmup, thin, count)

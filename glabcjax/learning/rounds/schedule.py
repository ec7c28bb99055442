"""How simulations and seconds are shared out among the rounds."""

import numpy as np

from glabcjax.learning.settings import SETTINGS
from glabcjax.model.model import Model

# A round's size over the usual: the first covers the prior, and the last feeds ABC.
FIRST = 1.5
LAST = 1.3
LAG = 0.3  # of a round
FASTEST_GROWTH = 1.3  # of the rounds, at 200,000 simulations
FIT_SECONDS = 1.5  # that a round's fit is taken to need until one has been timed
COMPILE_SECONDS = 15  # of the first fit, which later ones do not spend again
LAST_FITS = 4  # the last fit, its draws and its checks take at least this many times as long
SECONDS_A_PARAMETER = 0.15
ELEMENTS_A_PARAMETER = 10  # outputs that would add as much to a row's cost
DOUBLING_PARAMETERS = 100  # on which regressing an output costs as much as all else
LEAST_SIMULATIONS = 200
MOST_OUTPUTS = 65_536
MOST_PARAMETERS = 100
USUAL_BUDGET = 100_000
USUAL_ELEMENTS = 2**27  # of all simulations, to which the usual budget shrinks
MOST_ELEMENTS = 2**29  # of all simulations: 2 GB


def usual_budget(model: Model) -> int:
    return min(USUAL_BUDGET, USUAL_ELEMENTS // model.comparison.scale.size)


def count_rounds(budget: float) -> int:
    if budget < SETTINGS.few.budget:
        return SETTINGS.rounds[0]
    return int(np.clip(2 * np.log10(budget) + 2.5, *SETTINGS.rounds))


def count_emulator_rounds(budget: float) -> int:
    later = budget - emulator_share(0, 2, budget) * budget
    return int(np.clip(1 + later // SETTINGS.few.fewest_a_round, 1, SETTINGS.few.rounds))


def emulator_share(stage: int, rounds_left: int, budget: float) -> float:
    """Of what is left."""
    if stage > 0 or rounds_left == 1:
        return 1 / rounds_left
    return min(max(SETTINGS.few.first_share, SETTINGS.few.fewest_first / max(budget, 1)), 1)


def round_share(stage: int, rounds_left: int, budget: int) -> float:
    """Of what is left. Early rounds only have to find the posterior, so they can be small."""
    growth = float(np.clip(1 + 0.13 * np.log10(max(budget, 1) / 1000), 1, FASTEST_GROWTH))
    shares = growth ** np.arange(rounds_left)
    shares[0] *= FIRST if stage == 0 else 1
    shares[-1] *= LAST
    return float(shares[0] / shares.sum())


def can_go_on(stage: int, rounds_left: int, simulations_left: float) -> bool:
    """Whether a round that did not arrive may be made good by another."""
    is_ample = simulations_left > SETTINGS.ample_round * rounds_left
    is_late = 1 < rounds_left <= SETTINGS.rounds[1] // 2
    return is_ample and is_late and stage < SETTINGS.most_rounds


def round_lag(size: int, budget: int) -> int:
    """The last rows of a host simulator's round, which keep its workers busy during the fit."""
    return 0 if budget < SETTINGS.few.budget else int(LAG * size)


def rounds_in_time(rounds_left: int, seconds: float, fit_seconds: float) -> int:
    """No more than leave a third of the time for simulating."""
    return int(np.clip(2 / 3 * seconds / fit_seconds - LAST_FITS + 1, 1, rounds_left))


def rows_in_time(seconds: float, size: int, outputs: int) -> float:
    """Those that least squares, which no clock stops, gets through."""
    elements = _row_cost(size, outputs) + ELEMENTS_A_PARAMETER * size
    return max(seconds * SETTINGS.elements_a_second / elements, SETTINGS.fewest_in_a_hurry)


def least_fit_seconds(size: int, outputs: int) -> float:
    """What many parameters and long data add to a fit and its checks. No clock cuts that short."""
    elements = 2 * SETTINGS.fewest_in_a_hurry * _row_cost(size, outputs)
    return elements / SETTINGS.elements_a_second + SECONDS_A_PARAMETER * size


def _row_cost(size: int, outputs: int) -> float:
    return outputs * (1 + size / DOUBLING_PARAMETERS)


def require_enough(model: Model, budget: int, stored: int, least: int = LEAST_SIMULATIONS) -> None:
    if budget + stored < least:
        raise ValueError(
            f"max_simulations={budget} with {stored} stored simulations is too few to learn from. "
            f"It takes at least {least} in all, and usually thousands."
        )
    require_room(model, budget + stored)


def require_room(model: Model, count: int) -> None:
    if model.space.size > MOST_PARAMETERS:
        raise ValueError(
            f"The prior has {model.space.size:,} parameters, and at most {MOST_PARAMETERS} can be "
            "learnt. Draw those that you do not need to know inside the simulator."
        )
    outputs = model.comparison.scale.size
    if outputs > MOST_OUTPUTS:
        raise ValueError(
            f"The data have {outputs:,} numbers, and at most {MOST_OUTPUTS:,} can be learnt from. "
            "Shorten them with summary=, as by binning."
        )
    if count * outputs > MOST_ELEMENTS:
        raise MemoryError(
            f"{count:,} simulations of {outputs:,} numbers are too many to hold. Lower "
            f"max_simulations to {MOST_ELEMENTS // outputs:,}, or shorten the data with summary=."
        )

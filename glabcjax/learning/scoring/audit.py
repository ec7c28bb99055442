"""What the checks measure of a finished fit. Nothing here shapes it."""

import numpy as np

from glabcjax.chains.outputs import Simulations
from glabcjax.learning.fit import Fit
from glabcjax.learning.scoring.contrastive import ContrastiveScore
from glabcjax.learning.scoring.tables import crossed
from glabcjax.learning.settings import SETTINGS
from glabcjax.model.decoding import Parameters

# For estimators that are costly to evaluate.
SMALL_BANK = 256
FEWEST_SETS = 48


def posterior_ranks(
    rng: np.random.Generator, fit: Fit, rows: Simulations, bank: Parameters
) -> np.ndarray | None:
    """Where each row's parameters fall in its posterior, under the design that `bank` is from."""
    if not rows.size:
        return None
    active = {name: fit.estimators[name] for name, power in fit.exponents.items() if power}
    terms = sum(own.num_terms for own in active.values())
    if terms > len(active):
        bank = bank.rows(slice(SMALL_BANK))
        rows = rows.rows(slice(max(SETTINGS.judged_terms // (terms * SMALL_BANK), FEWEST_SETS)))
    readings = [(own, own.read(rows.outputs)) for own in active.values()]
    own_tilt = fit.coordinates(rows.parameters) @ fit.tilt
    tilts = np.column_stack([0 * own_tilt, fit.coordinates(bank) @ fit.tilt - own_tilt[:, None]])
    contrastive = ContrastiveScore.of(readings, rows.parameters, bank)._replace(offsets=tilts)
    exponents = np.array([fit.exponents[name] for name in active])
    return contrastive.ranks(rng, exponents, rows.natural, bank.natural)


def disagreement(fit: Fit, draws: Parameters, observed: np.ndarray) -> float:
    """The spread, over the draws, of a member's log likelihood less its ensemble's.

    It is taken before any flattening, which would make the worst fits seem to agree best.
    """
    deviations = []
    for name, exponent in fit.exponents.items():
        if exponent:
            estimator = fit.estimators[name]
            members = crossed(estimator, draws, estimator.read(observed[None]))[:, 0]
            if len(members) > 1:
                deviations.append(exponent * (members - members.mean(axis=0)).std(axis=1).mean())
    if not deviations:
        return np.nan
    return float(np.linalg.norm(deviations) / sum(fit.exponents.values()))

"""Sending the next few simulations where they teach most about the posterior."""

import numpy as np

from glabcjax.learning.fit import Fit
from glabcjax.learning.gaussian_process.emulator import Emulator
from glabcjax.model.decoding import describe
from glabcjax.model.space import Space

TARGETS = 128  # draws that stand for the posterior
POWER = 2  # of a candidate's worth


def knows_its_doubt(fit: Fit) -> bool:
    return all(isinstance(own, Emulator) for own in fit.estimators.values())


def worth_of(
    rng: np.random.Generator, space: Space, fit: Fit, candidates: np.ndarray, posterior: np.ndarray
) -> np.ndarray:
    """Weights that grow with how much of the emulators' doubt at the posterior each would remove.

    A round is drawn by these, which spreads it and leaves it a known density.
    """
    targets = describe(space, rng.permutation(posterior)[:TARGETS])
    rows = describe(space, candidates)
    worth = np.full(len(candidates), np.finfo(float).tiny)
    for name, own in fit.estimators.items():
        assert isinstance(own, Emulator)
        worth += fit.exponents[name] * own.worth(rows, targets)
    return (worth / worth.mean()) ** POWER

"""Outputs that often sit at one end of their range: excess zeros, detection limits, saturation.

Whether an output is there, and its value when it is not, can speak of different parameters. A sum
of the outputs blurs the two, so each gets scores of its own.
"""

from typing import Any, NamedTuple

import numpy as np

from glabcjax.basics.arrays import namespace
from glabcjax.learning.standardise import some_rows

SHARES = (0.03, 0.9)  # of rows at an end: fewer hardly matter, and more leave too few others
LEAST_OUTPUTS = 0.25  # the share of outputs with a point mass, from which the scores are offered
LEAST_VARIANCE = 0.01  # away from the point mass, over the output's whole variance


class PointMasses(NamedTuple):
    sign: Any  # 1 for a mass at the floor, -1 at the ceiling
    edge: Any  # of sign × gap, between the mass and the other values; -inf where there is none
    mean: Any  # of the transformed output's other values
    precision: Any

    @classmethod
    def of(cls, gaps: np.ndarray, outputs: np.ndarray) -> "PointMasses | None":
        """From rows of gaps, and the same rows transformed."""
        gaps, outputs = some_rows(gaps), some_rows(outputs)
        floor, ceiling = ((gaps == end).mean(axis=0) for end in (gaps.min(0), gaps.max(0)))
        sign, share = np.where(floor >= ceiling, 1, -1), np.maximum(floor, ceiling)
        found = (SHARES[0] < share) & (share < SHARES[1])
        signed = sign * gaps
        others = ~found | (signed > signed.min(axis=0))
        mean, variance = outputs.mean(0, where=others), outputs.var(0, where=others)
        least = LEAST_VARIANCE * outputs.var(axis=0) + 1e-12
        if np.mean(found & (variance > least)) < LEAST_OUTPUTS:
            return None
        between = (signed.min(axis=0) + signed.min(0, where=others, initial=np.inf)) / 2
        fields = sign, np.where(found, between, -np.inf), mean, 1 / np.maximum(variance, least)
        return cls(*(np.asarray(field, np.float32) for field in fields))

    def split(self, gaps: Any, outputs: Any) -> tuple[Any, Any]:
        """Whether each output is at its point mass, and its weighted deviation if it is not."""
        at_mass = self.sign * gaps < self.edge
        deviations = namespace(gaps).where(at_mass, 0, (outputs - self.mean) * self.precision)
        return at_mass.astype(outputs.dtype), deviations

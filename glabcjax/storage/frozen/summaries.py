"""Summaries that are a linear map of features of the outputs, and their stored form."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glabcjax.basics.arrays import Either, Numbers, matmul, namespace
from glabcjax.storage.frozen.features import OutputRun, influences, pooled_features
from glabcjax.storage.frozen.scaling import OutputTransform, Standardiser, quadratic
from glabcjax.storage.frozen.spectra import Spectrum

FEW_OUTPUTS = 48  # enter the second regression themselves, with their squares
MOST_INTERACTING = 8  # leading directions whose products are features
SHAPED_NOISE = 4  # outputs for each direction, from which the noise's shape can be put to use
BLOCK_ELEMENTS = 2**18  # of the outputs whose features are computed at once, to stay in the cache
DIRECTIONS_A_ROW = 4  # of a block, at most


class PointMasses(NamedTuple):
    """Outputs that often sit at one end of their range, such as excess zeros."""

    sign: Numbers  # 1 for a mass at the floor, -1 at the ceiling
    edge: Numbers  # of sign × gap, between the mass and the other values; -inf where there is none
    mean: Numbers  # of the transformed output's other values
    precision: Numbers

    def split(self, gaps: Numbers, outputs: Numbers) -> tuple[Numbers, Numbers]:
        """Whether each output is at its point mass, and its weighted deviation if it is not."""
        at_mass = self.sign * gaps < self.edge
        deviations = namespace(gaps).where(at_mass, 0, (outputs - self.mean) * self.precision)
        return at_mass.astype(outputs.dtype), deviations


class Features(NamedTuple):
    transform: OutputTransform
    runs: list[OutputRun]
    linear: Numbers  # from standardised outputs to scores along `directions`, then first estimates
    noise: Numbers  # each output's spread about the trend
    directions: Numbers  # in which the trend moves the outputs, divided by their noise
    strengths: Numbers  # the spread of the outputs along each
    masses: PointMasses | None = None
    spectra: Sequence[Spectrum] = ()

    def groups(self, gaps: Either) -> list[Numbers]:
        xp = namespace(gaps)
        outputs = self.transform(gaps)
        count = len(self.strengths)
        scaled = outputs / self.noise
        fitted = matmul(outputs, self.linear)
        residuals = scaled - matmul(matmul(scaled, self.directions), self.directions.T)
        scores = fitted[:, :count]
        estimates = fitted[:, count:]
        leading = (scores / self.strengths)[:, :MOST_INTERACTING]
        groups = [[scores], [quadratic(leading)[:, leading.shape[1] :]]]
        if outputs.shape[1] <= FEW_OUTPUTS:
            groups += [[outputs], [outputs**2], [abs(residuals)]]
        else:
            groups.append([estimates])
        if outputs.shape[1] >= SHAPED_NOISE * count:
            slopes = self.noise[:, None] * self.linear[:, :count]
            groups += [[matmul(values, slopes)] for values in influences(residuals)]
            if self.masses is not None:
                at_mass, deviations = self.masses.split(gaps, outputs)
                groups += [[matmul(at_mass, slopes)], [matmul(deviations * self.noise, slopes)]]
        groups += pooled_features(self.runs, gaps, residuals)
        groups += [group for spectrum in self.spectra for group in spectrum.groups(gaps)]
        return [xp.column_stack(group) for group in groups]

    def __call__(self, gaps: Either) -> Either:
        return namespace(gaps).concatenate(self.groups(gaps), axis=1)

    def blocks(self, count: int) -> list[slice]:
        """Of so many rows. Each reads all the coefficients, so it must be long enough to pay."""
        return row_blocks(count, len(self.noise), len(self.strengths) // DIRECTIONS_A_ROW)


class StandardFeatures(NamedTuple):
    features: Features
    standard: Standardiser
    mean: Numbers

    def __call__(self, gaps: Either) -> Either:
        return self.standard(self.features(gaps)) - self.mean


class Summaries(NamedTuple):
    """Maps rows of gaps to summaries whose noise, at fixed parameters, has about unit variance."""

    transform: OutputTransform
    features: StandardFeatures
    coefficients: Numbers
    radius: Numbers  # from the observed outputs, within which nearly all its training rows lay

    def __call__(self, gaps: Either) -> Either:
        def block(rows: Either) -> Either:
            return matmul(self.features(rows), self.coefficients)

        if namespace(gaps) is not np:
            return block(gaps)
        blocks = self.features.features.blocks(len(gaps))
        return namespace(gaps).concatenate([block(gaps[rows]) for rows in blocks])

    def guarded(self, gaps: Either) -> Either:
        """Gaps between summaries, then an entry that grows for outputs unlike any trained on.

        Far-off simulations can map onto the observed summaries. This keeps them at a distance.
        """
        xp = namespace(gaps)
        origin = namespace(gaps).zeros_like(gaps[:1])
        excess = xp.maximum(remoteness(self.transform, gaps) / self.radius - 1, 0)
        return xp.column_stack([self(gaps) - self(origin), 10 * excess])


def remoteness(transform: OutputTransform, gaps: Either) -> Either:
    change = transform(gaps) - transform(namespace(gaps).zeros_like(gaps[:1]))
    return (change**2).mean(axis=1) ** 0.5


def row_blocks(count: int, width: int, least: int = 1) -> list[slice]:
    size = max(1, least, BLOCK_ELEMENTS // width)
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]

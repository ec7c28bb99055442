"""The power of a series or a field in bands of frequency.

For a stationary Gaussian process the periodogram holds all the information (Whittle 1953), and the
score is a smooth weighted sum of it.
"""

from typing import NamedTuple

from glabcjax.basics.arrays import Numbers, matmul, namespace
from glabcjax.storage.frozen.features import TINY, OutputRun


class Spectrum(NamedTuple):
    run: OutputRun
    mean: Numbers  # of each of the run's values
    bands: Numbers  # weights shaped (harmonic of the direction, frequency, band); first the whole

    def periodogram(self, gaps: Numbers) -> Numbers:
        """A row for each data set."""
        values = self.run.values(gaps) - self.mean
        waves = namespace(gaps).fft.rfftn(values, axes=tuple(range(1, values.ndim)), norm="ortho")
        return (waves.real**2 + waves.imag**2).reshape(len(gaps), -1)

    def groups(self, gaps: Numbers) -> list[list[Numbers]]:
        power = self.periodogram(gaps)
        whole, *directed = (matmul(power, own) for own in self.bands)
        groups = [[namespace(gaps).log(whole + TINY)], [whole]]
        return groups + [[own / (whole + TINY)] for own in directed]

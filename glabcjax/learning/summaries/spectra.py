"""Choosing the bands in which a run's periodogram is pooled."""

import numpy as np

from glabcjax.learning.regression.standardise import some_rows
from glabcjax.storage.frozen.features import OutputRun
from glabcjax.storage.frozen.scaling import tame
from glabcjax.storage.frozen.spectra import Spectrum

SHORTEST = 64  # values that have a spectrum worth taking
MOST_SPECTRA = 2
NUM_BANDS = 12
LOOKED_AT = 2**21  # values, for the usual power at each frequency


def fit_spectra(runs: list[OutputRun], gaps: np.ndarray) -> list[Spectrum]:
    long = [run for run in runs if run.index.size >= SHORTEST][:MOST_SPECTRA]
    return [_fit(run, some_rows(gaps, max(LOOKED_AT // run.index.size, 256))) for run in long]


def _fit(run: OutputRun, gaps: np.ndarray) -> Spectrum:
    """Each frequency counts in units of its usual power, or a band's strongest would drown it."""
    mean = tame(np.asarray(run.values(gaps))).mean(axis=0)
    blank = Spectrum(run, mean, np.zeros(0))
    usual = np.exp(np.log(blank.periodogram(gaps) + 1e-20).mean(axis=0))
    *others, last = run.index.shape
    axes = np.meshgrid(*map(np.fft.fftfreq, others), np.fft.rfftfreq(last), indexing="ij")
    radius = np.linalg.norm(axes, axis=0).ravel()
    weights = _hats(radius)
    weights /= weights.sum(axis=0) * usual[:, None]
    harmonics = [np.ones(len(radius))]
    if others:
        angle = 2 * np.arctan2(*axes).ravel()
        harmonics += [np.cos(angle), np.sin(angle)]
    return Spectrum(run, mean, (np.array(harmonics)[..., None] * weights).astype(np.float32))


def _hats(radius: np.ndarray) -> np.ndarray:
    """Overlapping bands, narrow at low frequencies, shaped (frequency, band). None has the mean."""
    lowest = radius[radius > 0].min()
    place = (radius / lowest) ** 0.25
    knots = np.linspace(1, place.max(), NUM_BANDS)
    hats = np.maximum(1 - abs(place[:, None] - knots) / (knots[1] - knots[0]), 0)
    hats[radius == 0] = 0
    return hats[:, hats.sum(axis=0) > 0.5]

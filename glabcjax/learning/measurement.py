"""A stated epsilon as measurement error, added to simulations before they are learnt from.

When the distance is a norm, K(d / epsilon) is, up to a constant, a density of noise on the
summaries.
"""

from typing import NamedTuple

import numpy as np

from glabcjax.learning.regression.standardise import fit_standardiser
from glabcjax.model.model import Model

NORMS = {"euclidean": 2, "rms": 2, "mean_absolute": 1, "max": np.inf}
TWINS = 8  # parameter sets simulated twice, to find out whether the simulator has noise
NOISE_FREE = 1e-3  # the error given to a simulator without noise, over its outputs' prior spread


class MeasurementError(NamedTuple):
    scale: np.ndarray  # of each output; 0 for one that is left out
    order: float = 2
    weighting: str = "gaussian"

    @classmethod
    def of(cls, model: Model) -> "MeasurementError":
        name = str(model.comparison.name)
        present = model.comparison.present
        size = present.sum()
        factor = {"rms": size**0.5, "mean_absolute": size}.get(name, 1)
        scale = model.epsilon * factor * np.asarray(model.comparison.scale, float) * present
        return cls(scale, NORMS[name], model.weighting)

    def __call__(self, rng: np.random.Generator, outputs: np.ndarray) -> np.ndarray:
        """Rows with their errors, in double precision.

        An error is a direction that is uniform for the norm, times a radius with density
        r^(n-1) K(r).
        """
        count = len(outputs)
        size = np.count_nonzero(self.scale)
        if self.order == 1:
            noise = rng.laplace(size=outputs.shape)
        elif self.order == 2:
            noise = rng.normal(size=outputs.shape)
        else:
            noise = rng.uniform(-1, 1, outputs.shape)
        noise *= self.scale > 0
        radii = {
            "gaussian": rng.chisquare(size, count) ** 0.5,
            "uniform": rng.random(count) ** (1 / size),
            "epanechnikov": rng.beta(size / 2, 2, count) ** 0.5,
            "laplace": rng.gamma(size, size=count),
        }[self.weighting]
        noise *= (radii / np.linalg.norm(noise, self.order, axis=1))[:, None]
        return outputs + noise * self.scale


def error_if_noise_free(outputs: np.ndarray) -> MeasurementError | None:
    """From the first round's outputs, which begin with `TWINS` parameter sets twice over."""
    first = outputs[:TWINS]
    second = outputs[TWINS : 2 * TWINS]
    varies = len(np.unique(first[~np.isnan(first[:, 0])], axis=0)) >= TWINS // 2
    if not varies or not np.array_equal(first, second, equal_nan=True):
        return None
    spread = fit_standardiser(outputs[~np.isnan(outputs[:, 0])]).spread
    return MeasurementError(np.where(np.isfinite(spread), NOISE_FREE * spread, 0))


def is_noise(model: Model) -> bool:
    """Whether the model's epsilon, if it has one, can be learnt as noise."""
    return model.epsilon is None or (model.comparison.name in NORMS and model.epsilon < np.inf)

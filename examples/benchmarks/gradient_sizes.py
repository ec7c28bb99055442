"""The cESJD of `mala(num_simulations="auto")` over that of the best fixed number.

The model is that of the paper's gradient experiment.
"""

import warnings

import jax
import numpy as np
import numpyro.distributions as dist

import glabcjax as gl

SIZES = (1, 2, 4, 8, 16, 32)
STEP = 0.2


def simulator(key, params):
    return params["theta"] + 0.1 * jax.random.normal(key)


MODEL = gl.Model({"theta": dist.Normal()}, simulator, 0.0, epsilon=0.1)


def cesjd(kernel):
    result = gl.sample(0, MODEL, kernel=kernel, num_draws=5000, progress=False)
    return np.mean(np.diff(result.samples["theta"]) ** 2) / kernel.cost


def chosen_cost(seed, gradient):
    kernel = gl.mala(MODEL, STEP, gradient=gradient, num_simulations="auto")
    return gl.sample(seed, MODEL, kernel=kernel, num_draws=4, progress=False).kernel.cost


if __name__ == "__main__":
    warnings.simplefilter("ignore", gl.SamplingWarning)
    for gradient in ("random", "crn_mean", "gaussian", "gaussian_crn"):
        sizes = SIZES[1:] if gradient.startswith("gaussian") else SIZES
        kernels = [gl.mala(MODEL, STEP, gradient=gradient, num_simulations=n) for n in sizes]
        scores = {kernel.cost: cesjd(kernel) for kernel in kernels}
        shares = [scores[chosen_cost(seed, gradient)] / max(scores.values()) for seed in range(5)]
        best = sizes[np.argmax(list(scores.values()))]
        print(
            f"{gradient}: best {best}; auto gets {np.median(shares):.2f}, worst {min(shares):.2f}"
        )

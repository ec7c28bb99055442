"""Section 5.1: five gradient estimators against the closed form."""

import jax
import numpy as np
import numpyro.distributions as dist
from common import Experiment, panels

import glabcjax as gl
from glabcjax.kernels.gradients import estimate_gradient

METHODS = ["random", "crn_max", "crn_mean", "gaussian", "gaussian_crn"]
THETAS = np.linspace(-1, 1, 21, dtype=np.float32)


def simulator(key, params):
    return params["theta"] + 0.1 * jax.random.normal(key)


def estimates(model, keys, method):
    def one(key, theta):
        return estimate_gradient(model, key, theta[None], method, 100, 0.05)[0][0]

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(keys, THETAS)


def main(argv=None):
    experiment = Experiment(__file__, __doc__, argv)
    keys = jax.random.split(jax.random.key(0), experiment.size(1000, 10))
    (figure, axes), rows = panels(2), []
    for axis, epsilon in zip(axes, (0.1, 0.05)):
        model = gl.Model({"theta": dist.Normal()}, simulator, 0.0, epsilon=epsilon)
        exact, near = -THETAS / (epsilon**2 + 0.01), abs(THETAS) < 0.25
        for method in experiment.size(METHODS, METHODS[-1:]):
            found = np.asarray(jax.jit(estimates, static_argnums=2)(model, keys, method))
            mean, sd = found.mean(axis=0), found.std(axis=0)
            axis.plot(THETAS, mean, label=method)
            axis.fill_between(THETAS, mean - 2 * sd, mean + 2 * sd, alpha=0.2)
            row = {"epsilon": epsilon, "method": method}
            for label, part in (("near", near), ("far", ~near)):
                row |= {
                    f"bias {label}": abs(mean - exact)[part].mean(),
                    f"sd {label}": sd[part].mean(),
                }
            rows.append(row)
        axis.plot(THETAS, exact, "k--", label="exact")
        axis.set(title=f"epsilon = {epsilon}", xlabel="theta", ylabel="gradient")
    axes[0].legend(fontsize=7)
    experiment.table(rows)
    experiment.save(figure)


if __name__ == "__main__":
    main()

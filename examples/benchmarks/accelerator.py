"""`sample`, `infer` and the filter on whatever device JAX has, against known answers.

It exits with an error if an answer is wrong.
"""

import argparse
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import glabcjax as gl

SIZE, REPEATS, EPSILON, BLOCK = 3, 4, 0.3, 2**16
NOISE = 0.3
PRIOR = dist.Normal(0.0, 1.0).expand([SIZE])
OBSERVED = np.linspace(-1, 1.5, SIZE) + np.linspace(-0.6, 0.6, REPEATS)[:, None]


def simulator(key, params):
    return params["theta"] + jax.random.normal(key, (REPEATS, SIZE))


def means(data):
    return data.mean(axis=0)


def errors(posterior, epsilon):
    """The worst shift of a mean and the worst log ratio of a spread, against the closed form."""
    theta = posterior.samples["theta"].reshape(-1, SIZE)
    variance = 1 / (1 + 1 / (1 / REPEATS + epsilon**2))
    shifts = (theta.mean(axis=0) - (1 - variance) * means(OBSERVED)) / variance**0.5
    return abs(shifts).max(), abs(np.log(theta.std(axis=0) / variance**0.5)).max()


def regression():
    """Outputs near 400 with noise of 0.3, which products of 11 bits would round by up to 0.5."""
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(64), rng.normal(size=(64, 7))]).astype(np.float32)
    centre = np.array([400.1, *np.zeros(7)])
    observed = design @ (centre + 0.1 * rng.normal(size=8)) + NOISE * rng.normal(size=64)
    covariance = np.linalg.inv(design.T @ design / NOISE**2 + np.eye(8))
    mean = covariance @ (design.T @ observed / NOISE**2 + centre)

    def simulate(key, params):
        return design @ params["beta"] + NOISE * jax.random.normal(key, (64,))

    def errors(posterior):
        beta = posterior.samples["beta"].reshape(-1, 8)
        exact = np.diag(covariance) ** 0.5
        shifts = (beta.mean(axis=0, dtype=float) - mean) / exact
        return abs(shifts).max(), abs(np.log(beta.std(axis=0, dtype=float) / exact)).max()

    return lambda: gl.Model({"beta": dist.Normal(centre, 1)}, simulate, observed), errors


def is_right_at_full_precision(budget):
    """Also shows the answer at a GPU's own default, which a CPU ignores."""
    build, errors = regression()
    found = {}
    for precision in (None, "tensorfloat32"):
        with jax.default_matmul_precision(precision), warnings.catch_warnings(action="ignore"):
            found[precision] = errors(gl.infer(0, build(), max_simulations=budget, progress=False))
        shift, spread = found[precision]
        print(f"regression, {precision or 'default'}: shift {shift:.2f}, log spread {spread:.2f}")
    return max(found[None]) < 0.25


def is_the_filter_right(rows=200):
    """A hidden autoregression about an unknown mean, whose posterior is normal."""
    covariance = 0.8 ** abs(np.arange(rows)[:, None] - np.arange(rows)) + np.eye(rows)
    observed = np.random.default_rng(0).multivariate_normal(np.ones(rows), covariance)
    weights = np.linalg.solve(covariance, np.ones(rows))
    variance = 1 / (1 + weights.sum())
    evidence = stats.multivariate_normal(np.zeros(rows), covariance + 1).logpdf(observed)

    steps = gl.state_space(
        lambda key, params: jax.random.normal(key),
        lambda key, x, params, row: 0.8 * x + 0.6 * jax.random.normal(key),
        lambda x, params, row: dist.Normal(params["mean"] + x),
    )
    model = gl.Model({"mean": dist.Normal()}, steps, observed)
    posterior, (first, second) = timed(lambda seed: gl.infer(seed, model, progress=False))
    shift = abs(posterior.samples["mean"].mean() - variance * weights @ observed) / variance**0.5
    miss = abs(posterior.log_evidence - evidence)
    is_right = shift < 4.5 / 1000**0.5 and miss < 4.5 * posterior.log_evidence_error

    filters = jax.jit(jax.vmap(lambda key: model.log_likelihood(key, {"mean": 1.0})))
    count = 64 if jax.default_backend() == "cpu" else 4096
    _, (_, seconds) = timed(
        lambda seed: filters(jax.random.split(jax.random.key(seed), count)).block_until_ready()
    )
    print(
        f"state_space: {'right' if is_right else 'WRONG'} (shift {shift:.3f}, log evidence off by "
        f"{miss:.3f}); {first:.1f} s at first, then {second:.1f} s; the filter takes "
        f"{1e9 * seconds / (count * 512 * rows):.3g} ns for a particle and a row"
    )
    return is_right


@jax.jit
def bare_block(key):
    def one(keys):
        simulated = simulator(keys[0], {"theta": PRIOR.sample(keys[1])})
        return jnp.linalg.norm(means(simulated) - means(OBSERVED))

    return jax.vmap(one)(jax.random.split(key, (BLOCK, 2)))


def bare_loop(seed, count):
    keys = jax.random.split(jax.random.key(seed), -(-count // BLOCK))
    jax.block_until_ready([bare_block(key) for key in keys])
    return len(keys) * BLOCK


def timed(run):
    """The second call's outcome, and the seconds of the first and the second."""
    seconds = []
    for seed in range(2):
        began = time.perf_counter()
        outcome = run(seed)
        seconds.append(time.perf_counter() - began)
    return outcome, seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sample", type=int, default=4_000_000, help="simulations")
    parser.add_argument("--infer", type=int, default=20_000, help="simulations")
    arguments = parser.parse_args()
    print(f"JAX {jax.__version__} on {[device.device_kind for device in jax.devices()]}")

    count, (_, seconds) = timed(lambda seed: bare_loop(seed, arguments.sample))
    bare = count / seconds
    print(f"bare loop: {bare:,.0f} simulations a second")

    prior = {"theta": PRIOR}
    runs = {
        "sample": (gl.Model(prior, simulator, OBSERVED, summary=means, epsilon=EPSILON), EPSILON),
        "infer": (gl.Model(prior, simulator, OBSERVED), 0.0),
    }
    are_right = []
    for name, (model, epsilon) in runs.items():
        budget = getattr(arguments, name)
        result, (first, second) = timed(
            lambda seed, name=name, model=model, budget=budget: getattr(gl, name)(
                seed, model, max_simulations=budget, progress=False
            )
        )
        worth = result.summary().ess_bulk.min() if name == "sample" else budget / 4
        shift, spread = errors(result, epsilon)
        limit = 4.5 / worth**0.5  # Monte Carlo errors
        are_right.append(max(shift, spread) < limit)
        print(
            f"{name}: {'right' if are_right[-1] else 'WRONG'} (shift {shift:.3f}, log spread "
            f"{spread:.3f}, limit {limit:.3f}); {first:.1f} s at first, then {second:.1f} s; "
            f"{result.num_simulations / second / bare:.2g} of the bare loop's simulations a second"
        )
    are_right.append(is_right_at_full_precision(arguments.infer))
    are_right.append(is_the_filter_right())
    sys.exit(not all(are_right))

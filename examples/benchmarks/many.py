"""`infer_many` on data sets from the prior, against exact posteriors and the time of `infer`."""

import argparse
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import glabcjax as gl

LEVELS = np.array([0.16, 0.5, 0.84])
CONTRASTS = np.tile(np.linspace(-2, 2, 10), 10)
TIMES = np.linspace(0, 3, 12)


def choice(params, contrast):
    return dist.Bernoulli(logits=params["slope"] * (contrast - params["threshold"]))


def decay(params):
    return dist.Normal(params["height"] * jnp.exp(-params["rate"] * TIMES), 0.3)


# A prior, the distribution of a data set, and the simulator.
MODELS = {
    "psychometric": (
        {"threshold": dist.Normal(0, 0.7), "slope": dist.LogNormal(0.5, 0.4)},
        lambda params: choice(params, CONTRASTS),
        gl.per_trial(lambda key, params, row: choice(params, row).sample(key), CONTRASTS),
    ),
    "decay": (
        {"height": dist.Uniform(1, 5), "rate": dist.LogNormal(0, 0.5)},
        decay,
        lambda key, params: decay(params).sample(key),
    ),
}


def exact_quantiles(prior, noise, datasets, points=400):
    """Shaped (data set, parameter, level), on a grid that is even in the prior's mass."""
    edges = [own.icdf(jnp.linspace(1e-6, 1 - 1e-6, points + 1)) for own in prior.values()]
    mesh = jnp.meshgrid(*((own[1:] + own[:-1]) / 2 for own in edges), indexing="ij")
    fn = noise({name: own[..., None] for name, own in zip(prior, mesh)})

    def of(observed):
        mass = jax.nn.softmax(fn.log_prob(observed).sum(axis=-1), axis=None)
        margins = [jnp.append(0, mass.sum(axis).cumsum()) for axis in (1, 0)]
        return jnp.stack([jnp.interp(LEVELS, *pair) for pair in zip(margins, edges)])

    return np.asarray(jax.lax.map(of, datasets))


def measure(name, count, seed):
    prior, noise, simulator = MODELS[name]
    *keys, key = jax.random.split(jax.random.key(seed), 3)
    truths = {label: own.sample(one, (count,)) for (label, own), one in zip(prior.items(), keys)}
    datasets = noise({label: own[:, None] for label, own in truths.items()}).sample(key)
    model = gl.Model(prior, simulator, datasets[0])
    times = [time.perf_counter()]
    likelihood = gl.learn_likelihood(seed, model, progress=False)
    times.append(time.perf_counter())
    posteriors = likelihood.infer_many(seed, datasets)
    times.append(time.perf_counter())
    gl.infer(seed, model, max_simulations=10_000, progress=False)
    learning, many, one = np.diff([*times, time.perf_counter()])

    draws = np.array([[own.samples[label].ravel() for label in prior] for own in posteriors])
    found = np.moveaxis(np.quantile(draws, LEVELS, axis=2), 0, 2)
    exact = exact_quantiles(prior, noise, datasets)
    spreads = [(own[..., 2] - own[..., 0]) / 2 for own in (found, exact)]
    ratios = spreads[0] / spreads[1]
    is_right = (abs(found - exact)[..., 1] <= 0.4 * spreads[1]) & (ratios >= 0.8) & (ratios <= 1.3)
    ranks = np.mean(draws < np.column_stack(list(truths.values()))[..., None], axis=2)
    print(
        f"{name}: learnt from {likelihood.num_simulations:,} in {learning:.0f} s; "
        f"{many / count:.3f} s a data set, {one * count / many:.0f} times as fast as infer; "
        f"{is_right.all(axis=1).mean():.1%} right; "
        f"{np.mean([bool(own.warnings) for own in posteriors]):.1%} warned; "
        f"90% intervals cover {np.mean(abs(ranks - 0.5) < 0.45, axis=0).round(3)}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gl.SamplingWarning)
    for name in arguments.models:
        measure(name, arguments.count, arguments.seed)

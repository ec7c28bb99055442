"""Ordinary models with raw output. Each has a likelihood, which only its reference answer uses."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

import glabcjax as gl
from glabcjax.problems import pelts, tecumseh

DRAWS = 8000


def named_draws(samples, names):
    return np.column_stack([np.reshape(samples[name], (DRAWS, -1)) for name in names]).astype(float)


def by_nuts(prior, log_likelihood, start):
    def joint():
        params = prior() if callable(prior) else {n: numpyro.sample(n, d) for n, d in prior.items()}
        numpyro.factor("data", log_likelihood(params))

    start = {name: jnp.asarray(value, float) for name, value in start.items()}
    kernel = NUTS(
        joint, dense_mass=True, target_accept_prob=0.9, init_strategy=init_to_value(values=start)
    )
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=DRAWS, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return named_draws(mcmc.get_samples(), start)


def by_importance(prior, log_likelihood, start):
    """Brute force, for likelihoods with jumps or integers."""
    keys = jax.random.split(jax.random.key(0), len(prior))
    draws = {name: prior[name].sample(key, (2**22,)) for name, key in zip(prior, keys)}
    logs = np.asarray(jax.lax.map(log_likelihood, draws, batch_size=2**12), float)
    weights = np.exp(np.nan_to_num(logs - np.nanmax(logs), nan=-np.inf))
    assert weights.sum() ** 2 / (weights**2).sum() > 500
    index = np.random.default_rng(0).choice(len(logs), DRAWS, p=weights / weights.sum())
    return named_draws({name: np.asarray(values)[index] for name, values in draws.items()}, start)


def problem(prior, truth, noise, method=by_nuts):
    """A map from a seed to a model and its answer. `noise(params)` is the data's distribution."""

    def simulator(key, params):
        return noise(params).sample(key)

    def log_likelihood(observed, params):
        fn = noise(params)
        return jnp.where(fn.support(observed).all(), fn.log_prob(observed).sum(), -jnp.inf)

    return simulated(prior, truth, simulator, log_likelihood, method)


def simulated(prior, truth, simulator, log_likelihood, method=by_nuts):
    def make(seed):
        observed = simulator(jax.random.key(1000 + seed), jax.tree.map(jnp.asarray, truth))
        model = gl.Model(prior, simulator, observed)
        return model, lambda: method(prior, lambda params: log_likelihood(observed, params), truth)

    return make


def households(seed):
    def log_likelihood(params):
        chances = jnp.concatenate(tecumseh.final_sizes(params["qc"], params["qh"]))
        return np.concatenate(tecumseh.COUNTS) @ jnp.log(chances)

    prior = {"qc": dist.Uniform(), "qh": dist.Uniform()}
    return gl.problems.households(), lambda: by_importance(prior, log_likelihood, prior)


def lynx_hare(seed):
    model = gl.problems.lynx_hare()

    def log_likelihood(params):
        sigmas = jnp.stack([params["sigma_hare"], params["sigma_lynx"]])
        return dist.LogNormal(pelts.log_populations(params), sigmas).log_prob(model.observed).sum()

    start = dict(
        zip([site.name for site in model.space.sites], [0.5, 0.03, 0.8, 0.02, 30, 6, 0.3, 0.3])
    )
    return model, lambda: by_nuts(pelts.prior(), log_likelihood, start)


COVARIATES = np.column_stack([np.ones(300), np.random.default_rng(0).normal(size=(300, 3))])
DOSES, DAYS, TIMES = np.geomspace(0.01, 100, 24), np.arange(60), np.linspace(0, 10, 500)


def autoregression(key, params):
    shocks = params["sigma"] * jax.random.normal(key, (200,))
    return params["mu"] + jax.lax.scan(lambda x, e: (params["rho"] * x + e,) * 2, 0.0, shocks)[1]


def autoregression_likelihood(observed, params):
    x = observed - params["mu"]
    return dist.Normal(params["rho"] * jnp.pad(x[:-1], (1, 0)), params["sigma"]).log_prob(x).sum()


def random_effects(key, params):
    normal = jax.random.normal(key, (12, 7))
    return params["mu"] + params["tau"] * normal[:, :1] + params["sigma"] * normal[:, 1:]


def random_effects_likelihood(observed, params):
    covariance = params["tau"] ** 2 + params["sigma"] ** 2 * jnp.eye(6)
    return dist.MultivariateNormal(jnp.full(6, params["mu"]), covariance).log_prob(observed).sum()


def group_rates():
    mu, tau = (
        numpyro.sample("mu", dist.Normal(0, 2)),
        numpyro.sample("tau", dist.LogNormal(-0.5, 0.5)),
    )
    return {
        "mu": mu,
        "tau": tau,
        "effect": numpyro.sample("effect", dist.Normal(mu, tau).expand([8])),
    }


TREATED, FOLLOW_UP, WEEKS = np.arange(120) % 2, 5.0, np.arange(104)


def lifetimes(params):
    return dist.Weibull(params["scale"] * jnp.exp(params["effect"] * TREATED), params["shape"])


def survival_likelihood(observed, params):
    fn = lifetimes(params)
    censored = -((FOLLOW_UP / fn.scale) ** fn.concentration)
    return jnp.where(observed < FOLLOW_UP, fn.log_prob(observed), censored).sum()


def weekly_cases(params):
    season = params["swing"] * jnp.cos(2 * jnp.pi * (WEEKS - params["peak"]) / 52)
    return dist.NegativeBinomial2(params["level"] * jnp.exp(season), params["dispersion"])


AGES, HEIGHTS = np.linspace(0, 20, 41), np.linspace(-1.5, 1.5, 80)
HOURS = np.geomspace(0.25, 24, 14)

MODELS = {
    "households": households,
    "lynx_hare": lynx_hare,
    "regression": problem(
        {"beta": dist.Normal(0, 5).expand([4]), "sigma": dist.LogNormal(0, 1)},
        {"beta": np.array([1.0, -2.0, 0.5, 0.0]), "sigma": 0.7},
        lambda p: dist.Normal(COVARIATES @ p["beta"], p["sigma"]),
    ),
    "dose_response": problem(
        {
            "top": dist.LogUniform(0.1, 1e4),
            "half": dist.LogUniform(1e-3, 1e3),
            "sigma": dist.LogUniform(0.01, 100),
        },
        {"top": 120.0, "half": 2.0, "sigma": 6.0},
        lambda p: dist.Normal(p["top"] * DOSES / (p["half"] + DOSES), p["sigma"]),
    ),
    "uniform_ends": problem(
        {"low": dist.Normal(0, 1), "width": dist.LogNormal(0, 0.7)},
        {"low": -0.4, "width": 1.5},
        lambda p: dist.Uniform(p["low"], p["low"] + p["width"], validate_args=False).expand([30]),
        by_importance,
    ),
    "change_point": problem(
        {
            "day": dist.DiscreteUniform(5, 55),
            "before": dist.LogNormal(1, 0.7),
            "after": dist.LogNormal(1, 0.7),
        },
        {"day": 22, "before": 5.0, "after": 2.0},
        lambda p: dist.Poisson(jnp.where(p["day"] > DAYS, p["before"], p["after"])),
        by_importance,
    ),
    "heavy_tails": problem(
        {
            "centre": dist.Normal(0, 10),
            "scale": dist.LogNormal(0, 1.5),
            "freedom": dist.LogUniform(1, 30),
        },
        {"centre": 3.0, "scale": 0.5, "freedom": 2.5},
        lambda p: dist.StudentT(p["freedom"], p["centre"], p["scale"]).expand([150]),
    ),
    "autoregression": simulated(
        {"mu": dist.Normal(0, 3), "rho": dist.Uniform(-1, 1), "sigma": dist.LogNormal(0, 1)},
        {"mu": 1.0, "rho": 0.7, "sigma": 0.5},
        autoregression,
        autoregression_likelihood,
    ),
    "random_effects": simulated(
        {"mu": dist.Normal(0, 5), "tau": dist.HalfNormal(2), "sigma": dist.LogNormal(0, 1)},
        {"mu": 2.0, "tau": 1.0, "sigma": 0.8},
        random_effects,
        random_effects_likelihood,
    ),
    "hierarchy": problem(
        group_rates,
        {"mu": -0.5, "tau": 0.7, "effect": np.linspace(-1.6, 0.6, 8)},
        lambda p: dist.Binomial(40, logits=p["effect"]),
    ),
    "damped_wave": problem(
        {
            "size": dist.LogNormal(0, 1),
            "decay": dist.LogNormal(-1, 1),
            "frequency": dist.Uniform(0.5, 5),
            "sigma": dist.LogNormal(-1, 1),
        },
        {"size": 2.0, "decay": 0.3, "frequency": 2.2, "sigma": 0.4},
        lambda p: dist.Normal(
            p["size"] * jnp.exp(-p["decay"] * TIMES) * jnp.cos(p["frequency"] * TIMES), p["sigma"]
        ),
    ),
    "censored_survival": simulated(
        {"scale": dist.LogNormal(1, 1), "shape": dist.LogNormal(0, 0.5), "effect": dist.Normal()},
        {"scale": 3.0, "shape": 1.6, "effect": 0.5},
        lambda key, params: jnp.minimum(lifetimes(params).sample(key), FOLLOW_UP),
        survival_likelihood,
    ),
    "seasonal_counts": problem(
        {
            "level": dist.LogUniform(1, 1000),
            "swing": dist.HalfNormal(1),
            "peak": dist.Uniform(0, 52),
            "dispersion": dist.LogNormal(1.5, 1),
        },
        {"level": 25.0, "swing": 0.9, "peak": 17.0, "dispersion": 4.0},
        weekly_cases,
    ),
    "logistic_growth": problem(
        {
            "capacity": dist.LogUniform(10, 10_000),
            "rate": dist.LogNormal(-0.5, 0.7),
            "midpoint": dist.Uniform(2, 18),
            "sigma": dist.HalfNormal(0.5),
        },
        {"capacity": 400.0, "rate": 0.5, "midpoint": 8.0, "sigma": 0.15},
        lambda p: dist.LogNormal(
            jnp.log(p["capacity"]) + jax.nn.log_sigmoid(p["rate"] * (AGES - p["midpoint"])),
            p["sigma"],
        ),
    ),
    "zero_inflated": problem(
        {"absent": dist.Beta(1, 1), "level": dist.Normal(1, 1.5), "slope": dist.Normal()},
        {"absent": 0.35, "level": 1.4, "slope": -0.6},
        lambda p: dist.ZeroInflatedPoisson(p["absent"], jnp.exp(p["level"] + p["slope"] * HEIGHTS)),
    ),
    # The method was not developed on these two.
    "oral_dose": problem(
        {
            "absorption": dist.LogNormal(0.5, 0.5),
            "elimination": dist.LogNormal(-2.3, 0.5),
            "volume": dist.LogUniform(1, 1000),
            "sigma": dist.HalfNormal(0.4),
        },
        {"absorption": 1.2, "elimination": 0.12, "volume": 35.0, "sigma": 0.15},
        lambda p: dist.LogNormal(
            jnp.log(-jnp.expm1(-p["absorption"] * HOURS) * 500 / p["volume"])
            - p["elimination"] * HOURS,
            p["sigma"],
        ),
    ),
    "overdispersed": problem(
        {"level": dist.Normal(2, 1.5), "slope": dist.Normal(), "size": dist.LogUniform(0.3, 30)},
        {"level": 2.5, "slope": 0.5, "size": 3.0},
        lambda p: dist.NegativeBinomial2(jnp.exp(p["level"] + p["slope"] * HEIGHTS), p["size"]),
    ),
}

"""Models with exact hidden states, exact evidence, or an exact answer without their errors."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import glabcjax as gl

SEEN, AHEAD = 50, 10
TOWN, REPORTED, WEEKS, WEEKS_AHEAD = 400, 0.5, 14, 6


def autoregression(shocks, rho):
    """From rest, along the first axis."""
    return jax.lax.scan(lambda x, shock: (rho * x + shock,) * 2, 0.0, shocks)[1]


def linear_state(seed):
    """The model, and the mean and standard deviation of each gap under a Kalman smoother."""
    steps = SEEN + AHEAD
    prior = {
        "rho": dist.Uniform(0.5, 1),
        "q": dist.LogNormal(-0.7, 0.5),
        "r": dist.LogNormal(0, 0.5),
    }

    def simulator(key, params):
        shocks, errors = jax.random.normal(key, (2, steps))
        state = autoregression(params["q"] * shocks, params["rho"])
        return {"state": state, "y": state + params["r"] * errors}

    y = np.array(simulator(jax.random.key(seed), {"rho": 0.9, "q": 0.6, "r": 0.8})["y"], float)
    y[SEEN:] = np.nan
    observed = {"state": np.full(steps, np.nan), "y": y}

    rng = np.random.default_rng(seed)
    lags = np.subtract.outer(np.arange(steps), np.arange(steps))
    logs, means, variances = [], [], []
    for _ in range(6000):
        rho, q, r = rng.uniform(0.5, 1), rng.lognormal(-0.7, 0.5), rng.lognormal(0, 0.5)
        root = np.tril(q * rho ** abs(lags))
        state = root @ root.T
        seen = state[:SEEN, :SEEN] + r**2 * np.eye(SEEN)
        gain = np.linalg.solve(seen, state[:SEEN])
        variance = state.diagonal() - (gain * state[:SEEN]).sum(axis=0)
        logs.append(-(np.linalg.slogdet(seen)[1] + y[:SEEN] @ np.linalg.solve(seen, y[:SEEN])) / 2)
        means.append(np.append(y[:SEEN] @ gain, (y[:SEEN] @ gain)[SEEN:]))
        variances.append(np.append(variance, variance[SEEN:] + r**2))
    weights, means = special.softmax(logs), np.array(means)
    mean = weights @ means
    sd = (weights @ (np.array(variances) + (means - mean) ** 2)) ** 0.5
    return gl.Model(prior, simulator, observed, missing="ignore"), mean, sd


def outbreak_week(rng, params, susceptible, infected):
    infections = rng.binomial(susceptible, -np.expm1(-params["beta"] * infected / TOWN))
    recoveries = rng.binomial(infected, -np.expm1(-params["gamma"]))
    return susceptible - infections, infected + infections - recoveries, infections


def outbreaks(rng, params):
    """For a batch of parameters: each week's infections, and the half of them that is reported."""
    count = len(params["beta"])
    susceptible, infected, weeks = np.full(count, TOWN - 6), np.full(count, 6), []
    for _ in range(WEEKS + WEEKS_AHEAD):
        susceptible, infected, infections = outbreak_week(rng, params, susceptible, infected)
        weeks.append(infections)
    infections = np.stack(weeks, axis=1)
    return {"cases": rng.binomial(infections, REPORTED), "infections": infections}


def epidemic(seed, particles=600_000):
    """The same under a particle smoother, whose particles carry the parameters too."""
    rng = np.random.default_rng(seed)
    prior = {"beta": dist.LogNormal(-0.5, 0.3), "gamma": dist.LogNormal(-1.2, 0.3)}
    cases = outbreaks(rng, {"beta": np.array([0.6]), "gamma": np.array([0.3])})["cases"][0]
    cases = np.where(np.arange(len(cases)) < WEEKS, cases, np.nan)
    observed = {"cases": cases, "infections": np.full(len(cases), np.nan)}

    params = {
        "beta": rng.lognormal(-0.5, 0.3, particles),
        "gamma": rng.lognormal(-1.2, 0.3, particles),
    }
    susceptible, infected = np.full(particles, TOWN - 6), np.full(particles, 6)
    paths = np.zeros((particles, len(cases)), np.int16)
    for week, reported in enumerate(cases):
        susceptible, infected, paths[:, week] = outbreak_week(rng, params, susceptible, infected)
        if week < WEEKS:
            weights = stats.binom.pmf(reported, np.arange(TOWN), REPORTED)[paths[:, week]]
            kept = np.repeat(
                np.arange(particles), rng.multinomial(particles, weights / weights.sum())
            )
            params = {name: values[kept] for name, values in params.items()}
            susceptible, infected, paths = susceptible[kept], infected[kept], paths[kept]
    gaps = np.hstack([rng.binomial(paths[:, WEEKS:], REPORTED), paths])
    simulator = gl.host_simulator(outbreaks, batched=True)
    model = gl.Model(prior, simulator, observed, missing="ignore")
    return model, gaps.mean(axis=0), gaps.std(axis=0)


def line_or_series(kind, seed, share):
    """The model with that share of gross errors, their places, and the clean values' posterior."""
    count = 100
    rng = np.random.default_rng(seed)
    x = np.linspace(-2, 2, count)
    rng.shuffle(x)
    first = dist.Normal(0, 3) if kind == "regression" else dist.Uniform(-1, 1)
    prior = {"a": first, "b": dist.Normal(0, 3), "sigma": dist.LogNormal(0, 1)}

    def simulator(key, params):
        noise = params["sigma"] * jax.random.normal(key, (count,))
        if kind == "regression":
            return params["b"] + params["a"] * x + noise
        return params["b"] + autoregression(noise, params["a"])

    y = np.array(simulator(jax.random.key(seed), {"a": 0.7, "b": 1.0, "sigma": 0.5}), float)
    wrong = rng.choice(count, round(share * count), replace=False)
    y[wrong] += 0.5 * rng.uniform(15, 20, len(wrong)) * rng.choice([-1, 1], len(wrong))
    clean = np.setdiff1d(np.arange(count), wrong)

    def log_likelihood(params):
        if kind == "regression":
            means = params["b"] + params["a"] * x[clean]
            return dist.Normal(means, params["sigma"]).log_prob(y[clean]).sum()
        lags = np.diff(clean, prepend=-1)
        means = params["a"] ** lags * jnp.append(0, y[clean][:-1] - params["b"])
        variances = (1 - params["a"] ** (2 * lags)) / (1 - params["a"] ** 2)
        scales = params["sigma"] * variances**0.5
        return dist.Normal(params["b"] + means, scales).log_prob(y[clean]).sum()

    axes = {"a": (0.2, 0.9999), "b": (-1.5, 3.5), "sigma": (0.3, 0.8)}
    points = {name: rng.uniform(*ends, 200_000) for name, ends in axes.items()}
    logs = jax.vmap(log_likelihood)(points) + sum(prior[n].log_prob(points[n]) for n in prior)
    chosen = rng.choice(len(logs), 20_000, p=special.softmax(np.asarray(logs, float)))
    reference = np.column_stack([points[name][chosen] for name in prior])
    return gl.Model(prior, simulator, y), wrong, reference


def polynomials(seed):
    """Nested regressions, and their log evidence."""
    x = np.linspace(-1, 1, 30)
    y = 0.5 + 0.45 * x + 0.3 * x**2 + 0.5 * np.random.default_rng(seed).normal(size=len(x))
    models, logs = {}, []
    for size, name in enumerate(["constant", "line", "parabola"], 1):
        design = np.vander(x, size)

        def simulator(key, params, design=design):
            return design @ params["beta"] + 0.5 * jax.random.normal(key, x.shape)

        models[name] = gl.Model({"beta": dist.Normal().expand([size])}, simulator, y)
        logs.append(stats.multivariate_normal.logpdf(y, cov=design @ design.T + np.eye(len(x)) / 4))
    return models, logs


def series(seed):
    """An autoregression against a moving average."""
    count = 60
    lags = np.subtract.outer(np.arange(count), np.arange(count))
    shocks = np.random.default_rng(seed).normal(size=count)
    y = np.tril(0.45 ** abs(lags)) @ shocks

    def moving_average(key, params):
        noise = jax.random.normal(key, (count,))
        return noise + params["a"] * jnp.append(0, noise[:-1])

    def autoregressive(key, params):
        return autoregression(jax.random.normal(key, (count,)), params["a"])

    grid = (np.arange(400) + 0.5) / 200 - 1
    roots = [lambda a: np.tril(a ** abs(lags)), lambda a: np.eye(count) + a * (lags == 1)]
    logs = [
        special.logsumexp([-np.sum(np.linalg.solve(root(a), y) ** 2) / 2 for a in grid])
        for root in roots
    ]
    simulators = {"AR": autoregressive, "MA": moving_average}
    return {n: gl.Model({"a": dist.Uniform(-1, 1)}, s, y) for n, s in simulators.items()}, logs


def counts(seed):
    """Poisson against geometric counts, on which a sufficient statistic of each is not enough."""
    y = np.random.default_rng(seed).negative_binomial(2, 2 / 3.2, 25)
    count, total = len(y), y.sum()

    def poisson(rng, params):
        return rng.poisson(params["rate"], count)

    def geometric(rng, params):
        return rng.geometric(params["p"], count) - 1

    models = {
        "Poisson": gl.Model({"rate": dist.Exponential(1.0)}, gl.host_simulator(poisson), y),
        "geometric": gl.Model({"p": dist.Beta(2, 2)}, gl.host_simulator(geometric), y),
    }
    factorials = special.gammaln(y + 1).sum()
    return models, [
        special.gammaln(total + 1) - (total + 1) * np.log(count + 1) - factorials,
        special.betaln(count + 2, total + 2) - special.betaln(2, 2),
    ]


def conjugate(name, seed):
    """A model and its posterior, and another prior and its posterior."""
    design = np.column_stack([np.ones(20), np.linspace(0, 2, 20)])
    simulator, truth = {
        "coefficients": (
            lambda key, p: design @ p["theta"] + jax.random.normal(key, (20,)),
            np.ones(2),
        ),
        "rate": (lambda key, p: jax.random.exponential(key, (20,)) / p["theta"], 2.0),
        "chance": (lambda key, p: jax.random.bernoulli(key, p["theta"], (20,)), 0.85),
    }[name]
    y = np.asarray(simulator(jax.random.key(seed), {"theta": truth}), float)

    def update(strength):
        if name == "rate":
            return dist.Gamma(strength, strength), stats.gamma(
                strength + 20, 0, 1 / (strength + y.sum())
            )
        if name == "chance":
            return dist.Beta(strength, strength), stats.beta(
                strength + y.sum(), strength + 20 - y.sum()
            )
        covariance = np.linalg.inv(design.T @ design + strength * np.eye(2))
        exact = stats.multivariate_normal(covariance @ design.T @ y, covariance)
        return dist.Normal(0, strength**-0.5).expand([2]), exact

    prior, exact = update(1.0)
    new_prior, new_exact = update(4.0)
    return gl.Model({"theta": prior}, simulator, y), exact, {"theta": new_prior}, new_exact

"""Values that depend on those before them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import logsumexp

from registry.references import design, simulated

MODELS = {}


def autoregression(key, params):
    shocks = params["sigma"] * jax.random.normal(key, (200,))
    return params["mu"] + jax.lax.scan(lambda x, e: (params["rho"] * x + e,) * 2, 0.0, shocks)[1]


def autoregression_likelihood(observed, params):
    x = observed - params["mu"]
    return dist.Normal(params["rho"] * jnp.pad(x[:-1], (1, 0)), params["sigma"]).log_prob(x).sum()


MODELS["autoregression"] = simulated(
    {"mu": dist.Normal(0, 3), "rho": dist.Uniform(-1, 1), "sigma": dist.LogNormal(0, 1)},
    {"mu": 1.0, "rho": 0.7, "sigma": 0.5},
    autoregression,
    autoregression_likelihood,
)


def coupled_series(key, params):
    def step(last, shock):
        return (params["A"] @ last + params["sigma"] * shock,) * 2

    return jax.lax.scan(step, jnp.zeros(2), jax.random.normal(key, (150, 2)))[1]


def coupled_series_likelihood(observed, params):
    before = jnp.vstack([jnp.zeros(2), observed[:-1]])
    return dist.Normal(before @ params["A"].T, params["sigma"]).log_prob(observed).sum()


MODELS["coupled_series"] = simulated(
    {"A": dist.Normal(0, 0.5).expand([2, 2]), "sigma": dist.LogNormal(0, 1).expand([2])},
    {"A": np.array([[0.6, -0.3], [0.4, 0.5]]), "sigma": np.array([0.5, 1.5])},
    coupled_series,
    coupled_series_likelihood,
)


STEPS = 500


def slow_state(key, params):
    shocks, errors = jax.random.normal(key, (2, STEPS))
    states = jax.lax.scan(lambda x, e: (params["rho"] * x + params["q"] * e,) * 2, 0.0, shocks)[1]
    return states + params["r"] * errors


def kalman(observed, params):
    def step(belief, value):
        mean, variance = (
            params["rho"] * belief[0],
            params["rho"] ** 2 * belief[1] + params["q"] ** 2,
        )
        total = variance + params["r"] ** 2
        gain = variance / total
        belief = mean + gain * (value - mean), (1 - gain) * variance
        return belief, dist.Normal(mean, total**0.5).log_prob(value)

    return jax.lax.scan(step, (0.0, 0.0), observed)[1].sum()


MODELS["slow_state"] = simulated(
    {"rho": dist.Uniform(0, 1), "q": dist.LogNormal(-1, 1), "r": dist.LogNormal(0, 1)},
    {"rho": 0.97, "q": 0.2, "r": 1.0},
    slow_state,
    kalman,
)


LAGS = 5


def five_lags(key, params):
    def step(last, shock):
        value = params["alpha"] + params["beta"] @ last + params["sigma"] * shock
        return jnp.append(value, last[:-1]), value

    return jax.lax.scan(step, jnp.full(LAGS, 0.7), jax.random.normal(key, (195,)))[1]


def five_lags_likelihood(observed, params):
    whole = jnp.append(jnp.full(LAGS, 0.7), observed)
    lagged = jnp.stack([whole[LAGS - lag : -lag] for lag in range(1, LAGS + 1)])
    return (
        dist.Normal(params["alpha"] + params["beta"] @ lagged, params["sigma"])
        .log_prob(observed)
        .sum()
    )


MODELS["five_lags"] = simulated(
    {
        "alpha": dist.Normal(0, 10),
        "beta": dist.Normal(0, 10).expand([LAGS]),
        "sigma": dist.HalfCauchy(2.5),
    },
    {"alpha": 0.0, "beta": np.array([0.7, 0.44, 0.1, -0.04, -0.3]), "sigma": 0.15},
    five_lags,
    five_lags_likelihood,
)


def switching_rates(key, params):
    coins, noise = jax.random.split(key)

    def step(state, coin):
        return (jnp.where(coin < params["stay"][state], state, 1 - state),) * 2

    states = jax.lax.scan(step, 0, jax.random.uniform(coins, (400,)))[1]
    rates = jnp.cumsum(params["rates"], axis=0)[states]
    return jax.random.exponential(noise, (400, 2)) / rates


def switching_rates_likelihood(observed, params):
    stay = params["stay"]
    moves = jnp.log(jnp.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]))
    emission = dist.Exponential(jnp.cumsum(params["rates"], axis=0))

    def step(belief, row):
        ahead = jax.nn.logsumexp(belief[:, None] + moves, axis=0)
        return ahead + emission.log_prob(row).sum(axis=1), None

    return jax.nn.logsumexp(jax.lax.scan(step, jnp.array([0.0, -1e9]), observed)[0])


MODELS["switching_rates"] = simulated(
    {"stay": dist.Beta(4, 2).expand([2]), "rates": dist.HalfNormal(3).expand([2, 2])},
    {"stay": np.array([0.99, 0.97]), "rates": np.array([[1.8, 0.025], [5.0, 0.05]])},
    switching_rates,
    switching_rates_likelihood,
)


WAITS = np.random.default_rng(5).exponential(size=200)


def relaxation(params, last, wait):
    kept = jnp.exp(-params["rate"] * wait)
    spread = params["sigma"] * jnp.sqrt(-jnp.expm1(-2 * params["rate"] * wait))
    return dist.Normal(params["mean"] + kept * (last - params["mean"]), spread)


def uneven_times(key, params):
    """An Ornstein-Uhlenbeck process, seen after waits that differ."""

    def step(last, pair):
        return (relaxation(params, last, pair[1]).sample(pair[0]),) * 2

    return jax.lax.scan(step, 0.0, (jax.random.split(key, len(WAITS)), WAITS))[1]


def uneven_times_likelihood(observed, params):
    return relaxation(params, jnp.pad(observed[:-1], (1, 0)), WAITS).log_prob(observed).sum()


MODELS["uneven_times"] = simulated(
    {"mean": dist.Normal(0, 3), "rate": dist.LogNormal(-1, 1), "sigma": dist.LogNormal(0, 1)},
    {"mean": 1.0, "rate": 0.4, "sigma": 1.5},
    uneven_times,
    uneven_times_likelihood,
)


DRIVERS = design(35, 200, 4)


def sales_errors(key, params):
    """A regression on 200 weeks, whose errors follow an autoregression."""

    def step(last, shock):
        return (params["rho"] * last + params["sigma"] * shock,) * 2

    return DRIVERS @ params["beta"] + jax.lax.scan(step, 0.0, jax.random.normal(key, (200,)))[1]


def sales_errors_likelihood(observed, params):
    errors = observed - DRIVERS @ params["beta"]
    expected = params["rho"] * jnp.pad(errors[:-1], (1, 0))
    return dist.Normal(expected, params["sigma"]).log_prob(errors).sum()


MODELS["sales_errors"] = simulated(
    {
        "beta": dist.Normal(0, 10).expand([4]),
        "rho": dist.Uniform(-1, 1),
        "sigma": dist.HalfNormal(5),
    },
    {"beta": np.array([10.0, 1.0, -0.5, 0.3]), "rho": 0.8, "sigma": 1.0},
    sales_errors,
    sales_errors_likelihood,
)


def next_variance(params, variance, change):
    reaction = params["persistence"] * params["share"]
    memory = params["persistence"] - reaction
    return params["floor"] + reaction * (change - params["mean"]) ** 2 + memory * variance


def stock_returns(key, params):
    """1,000 daily returns in percent from a GARCH(1, 1) process with Student t shocks."""

    def step(variance, shock):
        change = params["mean"] + jnp.sqrt(variance) * shock
        return next_variance(params, variance, change), change

    shocks = dist.StudentT(params["freedom"]).sample(key, (1000,))
    return jax.lax.scan(step, 1.0, shocks)[1]


def stock_returns_likelihood(observed, params):
    def step(variance, change):
        return next_variance(params, variance, change), variance

    scales = jnp.sqrt(jax.lax.scan(step, 1.0, observed)[1])
    return dist.StudentT(params["freedom"], params["mean"], scales).log_prob(observed).sum()


MODELS["stock_returns"] = simulated(
    {
        "mean": dist.Normal(0, 1),
        "floor": dist.HalfNormal(1),
        "persistence": dist.Uniform(),
        "share": dist.Uniform(),
        "freedom": dist.Gamma(2, 0.1),
    },
    {"mean": 0.05, "floor": 0.1, "persistence": 0.85, "share": 0.17, "freedom": 7.0},
    stock_returns,
    stock_returns_likelihood,
)


def ward_census(key, params):
    """Patients in a ward on 200 nights. Each stays another night by chance, and new ones arrive."""

    def night(count, key):
        stay_key, arrival_key = jax.random.split(key)
        staying = jax.random.binomial(stay_key, count, params["stay"])
        count = staying + jax.random.poisson(arrival_key, params["arrivals"])
        return count, count

    return jax.lax.scan(night, jnp.zeros(()), jax.random.split(key, 200))[1]


def ward_census_likelihood(observed, params):
    counts = np.asarray(observed, int)[:, None]
    before = np.vstack([[0], counts[:-1]])
    staying = np.arange(counts.max() + 1)
    logs = dist.Binomial(before, params["stay"]).log_prob(np.minimum(staying, before))
    logs += dist.Poisson(params["arrivals"]).log_prob(np.maximum(counts - staying, 0))
    return logsumexp(jnp.where(staying <= np.minimum(before, counts), logs, -jnp.inf), axis=1).sum()


MODELS["ward_census"] = simulated(
    {"stay": dist.Uniform(0, 1), "arrivals": dist.LogNormal(0, 1.5)},
    {"stay": 0.7, "arrivals": 2.0},
    ward_census,
    ward_census_likelihood,
)

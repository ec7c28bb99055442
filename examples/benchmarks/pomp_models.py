"""Cholera in Dhaka (King and others, 2008) and measles in London (He and others, 2010).

Both are `state_space` models, in years. Each takes a dict of arrays, which `arrays_of` reads from
pypomp's model of the same name: the data, the covariates and the fitted parameters.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas
from jax.scipy.special import ndtr

import glabcjax as gl

FLOOR = 1e-18  # which both papers add to the density of each row
SEASONS = range(1, 7)
SHARES = "S_0", "I_0", "Y_0", "R1_0", "R2_0", "R3_0"
SCHOOL_TERMS = (7, 100), (115, 199), (252, 300), (308, 356)  # days of the year
IN_TERM = 0.7589  # of the year
ADMISSION = 251 / 365  # when a cohort starts school
DEATH_RATE = 0.02


class FlooredNormal(dist.Normal):
    def log_prob(self, value):
        return jnp.logaddexp(super().log_prob(value), np.log(FLOOR))


class RoundedNormal(dist.Distribution):
    """A normal draw, rounded to the nearest count."""

    support = dist.constraints.nonnegative_integer
    pytree_data_fields = ("loc", "scale")

    def __init__(self, loc, scale):
        self.loc, self.scale = loc, scale
        super().__init__(jnp.shape(loc))

    def sample(self, key, sample_shape=()):
        normal = jax.random.normal(key, self.shape(sample_shape))
        return jnp.maximum(jnp.round(self.loc + self.scale * normal), 0)

    def log_prob(self, value):
        nearer = jnp.where(value > 0, -abs(value - self.loc), -self.loc)  # the tail with digits
        below = jnp.where(value > 0, ndtr((nearer - 0.5) / self.scale), 0)
        return jnp.log(ndtr((nearer + 0.5) / self.scale) - below + FLOOR)


def arrays_of(pomp) -> dict[str, np.ndarray]:
    (fitted,) = pomp.theta.params(as_list=True)
    return {
        "t0": np.asarray(pomp.t0),
        "times": pomp.ys.index.to_numpy(float),
        "observed": pomp.ys.iloc[:, 0].to_numpy(float),
        "covariate_times": pomp.covars.index.to_numpy(float),
        **{name: column.to_numpy(float) for name, column in pomp.covars.items()},
        "names": np.array(list(fitted)),
        "fitted": np.array(list(fitted.values()), float),
    }


def fitted(arrays) -> dict[str, float]:
    return dict(zip(arrays["names"].tolist(), arrays["fitted"].tolist()))


def euler_times(arrays, steps: int) -> np.ndarray:
    """When each of a row's steps begins."""
    ends = np.append(arrays["t0"], arrays["times"])
    return np.linspace(ends[:-1], ends[1:], steps, endpoint=False, axis=1)


def interpolated(arrays, name: str, times: np.ndarray) -> np.ndarray:
    return np.interp(times, arrays["covariate_times"], arrays[name])


def cholera(arrays, prior) -> gl.Model:
    """Monthly deaths, from 20 Euler steps a month. What `prior` lacks is fixed as it was fitted.

    Infections are severe (I) or inapparent (Y), and immunity wanes through three stages.
    """
    times = euler_times(arrays, 20)
    covariates = {name: interpolated(arrays, name, times) for name in ("pop", "dpopdt", "trend")}
    covariates["season"] = np.stack([interpolated(arrays, f"seas{k}", times) for k in SEASONS], -1)

    def start(key, params):
        people = covariates["pop"][0, 0] / sum(params[name] for name in SHARES)
        return tuple(people * params[name] for name in SHARES), 0.0, False

    def step(key, state, params, row):
        dt = row["dt"] / 20
        delta, waning = params["delta"], 3 * params["epsilon"]

        def seasonal(name):
            return sum(params[f"{name}{k}"] * row["season"][:, k - 1] for k in SEASONS)

        def euler(state, now):
            (s, i, y, r1, r2, r3), deaths, has_failed = state
            key, beta, reservoir, pop, growth = now
            beta += params["sigma"] * jax.random.normal(key) / jnp.sqrt(dt)
            infections = (reservoir + beta * (i / pop) ** params["alpha"]) * s
            slopes = (
                growth + delta * (pop - s) - infections + waning * r3 + params["rho"] * y,
                params["c"] * infections - (params["m"] + delta + params["gamma"]) * i,
                (1 - params["c"]) * infections - (delta + params["rho"]) * y,
                params["gamma"] * i - (waning + delta) * r1,
                waning * r1 - (waning + delta) * r2,
                waning * r2 - (waning + delta) * r3,
            )
            people = [own + slope * dt for own, slope in zip(state[0], slopes)]
            for own in people:
                has_failed |= own < 0
            people = tuple(jnp.maximum(own, 0) for own in people)
            return (people, deaths + params["m"] * i * dt, has_failed), None

        beta = jnp.exp(seasonal("bs") + params["beta_trend"] * row["trend"])
        reservoir = jnp.exp(seasonal("omegas"))
        steps = jax.random.split(key, 20), beta, reservoir, row["pop"], row["dpopdt"]
        return jax.lax.scan(euler, (state[0], 0.0, False), steps)[0]

    def observe(state, params, row):
        """A month in which a compartment went below zero gets only the floor."""
        _, deaths, has_failed = state
        deaths = jnp.where(has_failed, 0, deaths)
        return FlooredNormal(deaths, params["tau"] * deaths + 1e-6)

    steps = gl.state_space(start, step, observe, covariates, t0=float(arrays["t0"]))
    deaths = pandas.Series(arrays["observed"], arrays["times"])
    return gl.Model(fitted(arrays) | prior, steps, deaths)


def measles(arrays, prior) -> gl.Model:
    """Weekly cases, from daily steps of an SEIR model with school terms and gamma noise."""
    times = euler_times(arrays, 7)
    day = times % 1 * 365.25
    covariates = {name: interpolated(arrays, name, times) for name in ("pop", "birthrate")}
    covariates["is_term"] = sum((day >= first) & (day <= last) for first, last in SCHOOL_TERMS)
    covariates["is_admission"] = abs(day - ADMISSION * 365.25) < 0.5

    def start(key, params):
        shares = [params[name] for name in ("S_0", "E_0", "I_0", "R_0")]
        people = covariates["pop"][0, 0] / sum(shares)
        return *(jnp.round(people * share) for share in shares[:3]), 0.0

    def step(key, state, params, row):
        dt = row["dt"] / 7
        variance = params["sigmaSE"] ** 2

        def one_day(state, today):
            s, e, i, cases = state
            key, beta, newborn, pop = today
            keys = jax.random.split(key, 5)
            noise = gl.random.gamma(keys[0], dt / variance) * variance / dt
            force = beta * (i + params["iota"]) / pop * noise
            from_s = gl.random.exits(keys[1], s, [force, DEATH_RATE], dt)
            from_e = gl.random.exits(keys[2], e, [params["sigma"], DEATH_RATE], dt)
            from_i = gl.random.exits(keys[3], i, [params["gamma"], DEATH_RATE], dt)
            s += gl.random.poisson(keys[4], newborn) - from_s.sum()
            e += from_s[0] - from_e.sum()
            i += from_e[0] - from_i.sum()
            return (s, e, i, cases + from_i[0]), None

        season = 1 + params["amplitude"] * (row["is_term"] / IN_TERM - 1)
        beta = params["R0"] * season * -jnp.expm1(-(params["gamma"] + DEATH_RATE) * dt) / dt
        share = params["cohort"] * row["is_admission"] + (1 - params["cohort"]) * dt
        days = jax.random.split(key, 7), beta, share * row["birthrate"], row["pop"]
        return jax.lax.scan(one_day, (*state[:3], 0.0), days)[0]

    def observe(state, params, row):
        mean = params["rho"] * state[3]
        variance = mean * (1 - params["rho"] + params["psi"] ** 2 * mean)
        return RoundedNormal(mean, jnp.sqrt(variance) + FLOOR)

    steps = gl.state_space(start, step, observe, covariates, t0=float(arrays["t0"]))
    cases = pandas.Series(arrays["observed"], arrays["times"])
    return gl.Model(fitted(arrays) | prior, steps, cases, missing="ignore")

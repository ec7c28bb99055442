"""Independent values, each with covariates of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import glabcjax as gl
from registry.references import Case, by_nuts, design, problem, simulated

MODELS = {}


COVARIATES = np.column_stack([np.ones(300), np.random.default_rng(0).normal(size=(300, 3))])


MODELS["regression"] = problem(
    {"beta": dist.Normal(0, 5).expand([4]), "sigma": dist.LogNormal(0, 1)},
    {"beta": np.array([1.0, -2.0, 0.5, 0.0]), "sigma": 0.7},
    lambda p: dist.Normal(COVARIATES @ p["beta"], p["sigma"]),
)


HEIGHTS = np.linspace(-1.5, 1.5, 80)


MODELS["zero_inflated"] = problem(
    {"absent": dist.Beta(1, 1), "level": dist.Normal(1, 1.5), "slope": dist.Normal()},
    {"absent": 0.35, "level": 1.4, "slope": -0.6},
    lambda p: dist.ZeroInflatedPoisson(p["absent"], jnp.exp(p["level"] + p["slope"] * HEIGHTS)),
)


MODELS["overdispersed"] = problem(
    {"level": dist.Normal(2, 1.5), "slope": dist.Normal(), "size": dist.LogUniform(0.3, 30)},
    {"level": 2.5, "slope": 0.5, "size": 3.0},
    lambda p: dist.NegativeBinomial2(jnp.exp(p["level"] + p["slope"] * HEIGHTS), p["size"]),
)


MANY_COVARIATES = np.column_stack([np.ones(3000), np.random.default_rng(0).normal(size=(3000, 3))])


MODELS["logistic"] = problem(
    {"beta": dist.Normal(0, 2.5).expand([4])},
    {"beta": np.array([-0.5, 1.0, -0.7, 0.2])},
    lambda p: dist.Bernoulli(logits=MANY_COVARIATES @ p["beta"]),
)


MIXING = np.random.default_rng(1).normal(size=(100, 50)) + 0.7


MODELS["fifty"] = problem(
    {"beta": dist.Normal(0, 1).expand([50])},
    {"beta": np.linspace(-1.5, 1.5, 50)},
    lambda p: dist.Normal(MIXING @ p["beta"], 1),
)


def normal_regression(design, values, width):
    prior = {"beta": dist.Normal(0, np.asarray(width, float)), "sigma": dist.HalfNormal(width[0])}
    beta = np.linalg.lstsq(design, values)[0]
    start = {"beta": beta, "sigma": np.std(values - design @ beta)}

    def noise(params):
        return dist.Normal(design @ params["beta"], params["sigma"])

    model = gl.Model(prior, lambda key, params: noise(params).sample(key), values)
    return Case(model, lambda: by_nuts(prior, lambda p: noise(p).log_prob(values).sum(), start))


def calendar_trend(seed):
    """The years are not centred, so intercept and slope are correlated to within 1e-5 of -1."""
    years = np.arange(3952, 4014)
    values = 9.3 + 0.02 * (years - 3982) + 1.1 * np.random.default_rng(seed).normal(size=62)
    return normal_regression(np.column_stack([np.ones(62), years]), values, [100, 1 / 30])


MODELS["calendar_trend"] = calendar_trend


def skewed_incomes(seed):
    """A normal regression of values that are log-normal, rounded, and in the tens of thousands."""
    rng = np.random.default_rng(seed)
    heights = rng.normal(67, 4, 1200).round()
    values = np.exp(5.8 + 0.06 * heights + 0.8 * rng.normal(size=1200)).round(-3)
    return normal_regression(np.column_stack([np.ones(1200), heights]), values, [1e6, 1e5])


MODELS["skewed_incomes"] = skewed_incomes


def survey_scale(seed):
    """A normal regression of answers from 1 to 7."""
    rng = np.random.default_rng(seed)
    columns = [rng.integers(1, top, 1000) for top in (8, 3, 5, 3, 6)]
    design = np.column_stack([np.ones(1000), *columns, np.eye(4)[rng.integers(4, size=1000), 1:]])
    beta = np.array([1.5, 0.6, -1.0, 0.2, 0.0, 0.2, -0.2, -0.1, 0.4])
    values = np.clip(design @ beta + 2 * rng.normal(size=1000), 1, 7).round()
    return normal_regression(design, values, [30] * 9)


MODELS["survey_scale"] = survey_scale


TRAVELLERS = design(12, 400, 3)
FARES, DURATIONS = np.random.default_rng(13).gamma(4, 0.5, (2, 400, 4))


def mode_choice(params):
    personal = jnp.pad(TRAVELLERS @ params["personal"], ((0, 0), (1, 0)))
    utility = personal + params["fare"] * FARES + params["duration"] * DURATIONS
    return dist.Categorical(logits=utility)


def travel_modes(key, params):
    """Which of four modes 400 travellers take, by income, party size, fare and duration."""
    return mode_choice(params).sample(key)


def travel_modes_likelihood(observed, params):
    return mode_choice(params).log_prob(jnp.asarray(observed, int)).sum()


MODELS["travel_modes"] = simulated(
    {
        "personal": dist.Normal(0, 5).expand([3, 3]),
        "fare": dist.Normal(0, 5),
        "duration": dist.Normal(0, 5),
    },
    {
        "personal": np.array([[0.3, -0.5, -1.0], [-0.4, -0.8, 0.7], [-0.3, 0.1, -0.6]]),
        "fare": -0.6,
        "duration": -0.9,
    },
    travel_modes,
    travel_modes_likelihood,
)


DOSES = np.repeat([0.0, 0.25, 0.5, 1.0, 1.5], 22)
LITTER_SIZES = 2 + np.random.default_rng(20).binomial(18, 0.5, len(DOSES))


def malformations(params):
    logits = params["intercept"] + params["slope"] * DOSES
    concentration = 1 / params["correlation"] - 1
    affected = concentration * jax.nn.sigmoid(logits)
    healthy = concentration * jax.nn.sigmoid(-logits)
    return dist.BetaBinomial(affected, healthy, LITTER_SIZES)


def toxic_litters(key, params):
    """Malformed pups in 110 litters of different sizes at five doses. Litter mates are alike."""
    return malformations(params).sample(key)


def toxic_litters_likelihood(observed, params):
    return malformations(params).log_prob(observed).sum()


MODELS["toxic_litters"] = simulated(
    {"intercept": dist.Normal(0, 5), "slope": dist.Normal(0, 5), "correlation": dist.Uniform()},
    {"intercept": -2.6, "slope": 2.2, "correlation": 0.2},
    toxic_litters,
    toxic_litters_likelihood,
)


APARTMENTS = np.column_stack([design(44, 260, 2), np.random.default_rng(45).integers(2, size=260)])
TRAP_DAYS = np.random.default_rng(46).uniform(0.4, 2, 260)


def catches(params):
    mean = TRAP_DAYS * jnp.exp(APARTMENTS @ params["beta"])
    return dist.NegativeBinomial2(mean, params["dispersion"])


def roach_traps(key, params):
    """Overdispersed catches in 260 apartments. Some apartments have no roaches at all."""
    clean_key, catch_key = jax.random.split(key)
    clean = dist.Bernoulli(logits=APARTMENTS @ params["clean"]).sample(clean_key)
    return jnp.where(clean, 0, catches(params).sample(catch_key))


def roach_traps_likelihood(observed, params):
    logits = APARTMENTS @ params["clean"]
    log_infested = jax.nn.log_sigmoid(-logits) + catches(params).log_prob(observed)
    log_zero = jnp.logaddexp(jax.nn.log_sigmoid(logits), log_infested)
    return jnp.where(observed == 0, log_zero, log_infested).sum()


MODELS["roach_traps"] = simulated(
    {
        "beta": dist.Normal(0, 2.5).expand([3]),
        "clean": dist.Normal(0, 2.5).expand([3]),
        "dispersion": dist.Exponential(0.5),
    },
    {
        "beta": np.array([2.6, 0.7, -0.6]),
        "clean": np.array([-1.0, -0.8, 0.7]),
        "dispersion": 1.2,
    },
    roach_traps,
    roach_traps_likelihood,
)


RESPONDENTS = design(47, 600, 4)[:, 1:]
REGIONS = np.random.default_rng(48).choice(10, 600, p=np.arange(2, 12) / 65)


def agreement(params):
    cutpoints = params["first_cut"] + jnp.pad(jnp.cumsum(params["gaps"]), (1, 0))
    leaning = RESPONDENTS @ params["beta"] + params["region_sd"] * params["region"][REGIONS]
    return leaning, cutpoints


def survey_grades(key, params):
    """Answers on a five-point scale from 600 people in ten regions of different sizes."""
    leaning, cutpoints = agreement(params)
    opinion = leaning + jax.random.logistic(key, (600,))
    return (opinion[:, None] > cutpoints).sum(axis=1)


def survey_grades_likelihood(observed, params):
    return dist.OrderedLogistic(*agreement(params)).log_prob(jnp.asarray(observed, int)).sum()


MODELS["survey_grades"] = simulated(
    {
        "beta": dist.Normal(0, 2.5).expand([3]),
        "first_cut": dist.Normal(0, 5),
        "gaps": dist.HalfNormal(2.5).expand([3]),
        "region_sd": dist.HalfNormal(1),
        "region": dist.Normal().expand([10]),
    },
    {
        "beta": np.array([0.8, -0.4, 0.15]),
        "first_cut": -2.0,
        "gaps": np.array([1.3, 1.0, 1.6]),
        "region_sd": 0.6,
        "region": np.random.default_rng(49).normal(size=10),
    },
    survey_grades,
    survey_grades_likelihood,
)


TREATED = np.arange(120) % 2
FOLLOW_UP = 5.0


def lifetimes(params):
    return dist.Weibull(params["scale"] * jnp.exp(params["effect"] * TREATED), params["shape"])


def survival_likelihood(observed, params):
    fn = lifetimes(params)
    censored = -((FOLLOW_UP / fn.scale) ** fn.concentration)
    return jnp.where(observed < FOLLOW_UP, fn.log_prob(observed), censored).sum()


MODELS["censored_survival"] = simulated(
    {"scale": dist.LogNormal(1, 1), "shape": dist.LogNormal(0, 0.5), "effect": dist.Normal()},
    {"scale": 3.0, "shape": 1.6, "effect": 0.5},
    lambda key, params: jnp.minimum(lifetimes(params).sample(key), FOLLOW_UP),
    survival_likelihood,
)


CASES = np.column_stack([design(41, 240, 3), np.arange(240) % 2])
MONTHS_FOLLOWED = np.random.default_rng(42).uniform(12, 60, 240)


def relapse_times(key, params):
    """Weibull months to relapse or to the end of follow-up, and which it was, for 240 patients."""
    hazard = jnp.exp(CASES @ params["beta"])
    months = (jax.random.exponential(key, (240,)) / hazard) ** (1 / params["shape"])
    return jnp.stack([jnp.minimum(months, MONTHS_FOLLOWED), months < MONTHS_FOLLOWED], axis=1)


def relapse_times_likelihood(observed, params):
    months, relapsed = observed.T
    log_cumulative = CASES @ params["beta"] + params["shape"] * jnp.log(months)
    log_hazard = log_cumulative + jnp.log(params["shape"] / months)
    return (relapsed * log_hazard - jnp.exp(log_cumulative)).sum()


MODELS["relapse_times"] = simulated(
    {"beta": dist.Normal(0, 5).expand([4]), "shape": dist.Gamma(2, 1)},
    {"beta": np.array([-4.5, 0.5, -0.2, -0.6]), "shape": 1.4},
    relapse_times,
    relapse_times_likelihood,
)


# Neutral, congruent and incongruent trials, in the order shown.
CONDITIONS = np.random.default_rng(25).permutation(np.repeat([0, 1, 2], 150))
LONGEST_LAPSE = 4.0


def decision_times(params):
    location = params["location"] + jnp.pad(params["condition"], (1, 0))[CONDITIONS]
    return dist.LogNormal(location, params["sigma"])


def stroop_times(key, params):
    """450 reaction times in seconds, in three conditions. A lapse gives a uniform time."""
    decision_key, lapse_key, guess_key = jax.random.split(key, 3)
    attentive = params["shift"] + decision_times(params).sample(decision_key)
    lapsed = jax.random.bernoulli(lapse_key, params["lapse"], CONDITIONS.shape)
    guesses = jax.random.uniform(guess_key, CONDITIONS.shape, maxval=LONGEST_LAPSE)
    return jnp.where(lapsed, guesses, attentive)


def stroop_times_likelihood(observed, params):
    possible = observed > params["shift"]
    decision = jnp.where(possible, observed - params["shift"], 1)
    attentive = possible * jnp.exp(decision_times(params).log_prob(decision))
    guess = (observed < LONGEST_LAPSE) / LONGEST_LAPSE
    return jnp.log((1 - params["lapse"]) * attentive + params["lapse"] * guess).sum()


MODELS["stroop_times"] = simulated(
    {
        "location": dist.Normal(-1, 1.5),
        "condition": dist.Normal(0, 1).expand([2]),
        "sigma": dist.HalfNormal(1),
        "shift": dist.Uniform(0, 0.6),
        "lapse": dist.Beta(1, 9),
    },
    {
        "location": -1.0,
        "condition": np.array([-0.08, 0.25]),
        "sigma": 0.4,
        "shift": 0.25,
        "lapse": 0.04,
    },
    stroop_times,
    stroop_times_likelihood,
)

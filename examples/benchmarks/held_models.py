"""More applied models with made-up data and exact answers, held back for a final test."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from applied_models import design
from everyday_models import simulated
from jax.scipy.special import logsumexp

ABILITY_GRID = np.linspace(-5, 5, 51)


def answers(params, abilities):
    logits = params["discrimination"] * (abilities[:, None] - params["difficulty"])
    return dist.Bernoulli(logits=logits)


def exam_items(key, params):
    """Right and wrong answers of 300 pupils to eight items. Abilities are standard normal."""
    pupil_key, answer_key = jax.random.split(key)
    return answers(params, jax.random.normal(pupil_key, (300,))).sample(answer_key)


def exam_items_likelihood(observed, params):
    logits = answers(params, ABILITY_GRID).logits
    log_answers = observed @ jax.nn.log_sigmoid(logits).T
    log_answers += (1 - observed) @ jax.nn.log_sigmoid(-logits).T
    log_weights = jax.nn.log_softmax(-(ABILITY_GRID**2) / 2)
    return logsumexp(log_answers + log_weights, axis=1).sum()


CASES = np.column_stack([design(41, 240, 3), np.arange(240) % 2])
FOLLOW_UP = np.random.default_rng(42).uniform(12, 60, 240)


def relapse_times(key, params):
    """Weibull months to relapse or to the end of follow-up, and which it was, for 240 patients."""
    hazard = jnp.exp(CASES @ params["beta"])
    months = (jax.random.exponential(key, (240,)) / hazard) ** (1 / params["shape"])
    return jnp.stack([jnp.minimum(months, FOLLOW_UP), months < FOLLOW_UP], axis=1)


def relapse_times_likelihood(observed, params):
    months, relapsed = observed.T
    log_cumulative = CASES @ params["beta"] + params["shape"] * jnp.log(months)
    log_hazard = log_cumulative + jnp.log(params["shape"] / months)
    return (relapsed * log_hazard - jnp.exp(log_cumulative)).sum()


SAMPLE_HOURS = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
MILLIGRAMS = np.random.default_rng(43).uniform(3, 6, (12, 1))


def log_concentrations(params):
    # Absorption is faster than elimination, or the two rates could be swapped.
    uptake = -jnp.expm1(-params["excess_absorption"] * SAMPLE_HOURS)
    ratio = 1 + params["elimination"] / params["excess_absorption"]
    log_absorbed = jnp.log(MILLIGRAMS / params["volume"] * ratio * uptake)
    return log_absorbed - params["elimination"] * SAMPLE_HOURS


def drug_levels(key, params):
    """Blood levels in 12 subjects at ten times after an oral dose. Subjects differ in volume."""
    subject_key, assay_key = jax.random.split(key)
    effects = params["subject_sd"] * jax.random.normal(subject_key, (12, 1))
    return dist.LogNormal(log_concentrations(params) + effects, params["sigma"]).sample(assay_key)


def drug_levels_likelihood(observed, params):
    covariance = params["subject_sd"] ** 2 + params["sigma"] ** 2 * jnp.eye(10)
    logs = jnp.log(observed)
    normal = dist.MultivariateNormal(log_concentrations(params), covariance)
    return normal.log_prob(logs).sum() - logs.sum()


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


MODELS = {
    "exam_items": simulated(
        {
            "discrimination": dist.LogNormal(0, 0.7).expand([8]),
            "difficulty": dist.Normal(0, 3).expand([8]),
        },
        {
            "discrimination": np.array([1.2, 0.8, 1.6, 1.0, 1.4, 0.7, 1.8, 1.1]),
            "difficulty": np.array([-1.5, -0.8, -0.4, 0.0, 0.3, 0.6, 1.0, 1.5]),
        },
        exam_items,
        exam_items_likelihood,
    ),
    "relapse_times": simulated(
        {"beta": dist.Normal(0, 5).expand([4]), "shape": dist.Gamma(2, 1)},
        {"beta": np.array([-4.5, 0.5, -0.2, -0.6]), "shape": 1.4},
        relapse_times,
        relapse_times_likelihood,
    ),
    "drug_levels": simulated(
        {
            "excess_absorption": dist.LogNormal(0, 1.5),
            "elimination": dist.LogNormal(-2, 1),
            "volume": dist.LogNormal(0, 2),
            "subject_sd": dist.HalfNormal(1),
            "sigma": dist.HalfNormal(1),
        },
        {
            "excess_absorption": 1.4,
            "elimination": 0.085,
            "volume": 0.47,
            "subject_sd": 0.25,
            "sigma": 0.17,
        },
        drug_levels,
        drug_levels_likelihood,
    ),
    "roach_traps": simulated(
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
    ),
    "stock_returns": simulated(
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
    ),
    "survey_grades": simulated(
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
    ),
}

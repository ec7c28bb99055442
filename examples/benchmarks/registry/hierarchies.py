"""Groups with effects of their own, as parameters or integrated out."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import logsumexp

from registry.references import design, normal_model, problem, simulated

MODELS = {}


def random_effects(key, params):
    normal = jax.random.normal(key, (12, 7))
    return params["mu"] + params["tau"] * normal[:, :1] + params["sigma"] * normal[:, 1:]


def random_effects_likelihood(observed, params):
    covariance = params["tau"] ** 2 + params["sigma"] ** 2 * jnp.eye(6)
    return dist.MultivariateNormal(jnp.full(6, params["mu"]), covariance).log_prob(observed).sum()


MODELS["random_effects"] = simulated(
    {"mu": dist.Normal(0, 5), "tau": dist.HalfNormal(2), "sigma": dist.LogNormal(0, 1)},
    {"mu": 2.0, "tau": 1.0, "sigma": 0.8},
    random_effects,
    random_effects_likelihood,
)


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


MODELS["hierarchy"] = problem(
    group_rates,
    {"mu": -0.5, "tau": 0.7, "effect": np.linspace(-1.6, 0.6, 8)},
    lambda p: dist.Binomial(40, logits=p["effect"]),
)


MODELS["sixty_groups"] = problem(
    {"mu": dist.Normal(0, 5), "tau": dist.HalfNormal(3), "z": dist.Normal().expand([60])},
    {"mu": 2.0, "tau": 1.0, "z": np.random.default_rng(2).normal(size=60)},
    lambda p: dist.Normal((p["mu"] + p["tau"] * p["z"])[:, None], 1.5).expand([60, 5]),
)


RAT_DAYS = np.array([8.0, 15.0, 22.0, 29.0, 36.0]) - 22


def rat_growth(key, params):
    """Weights of 30 rats in five weeks. Each rat has its own intercept and slope."""
    effect_key, noise_key = jax.random.split(key)
    effects = jax.random.normal(effect_key, (2, 30, 1))
    intercepts = params["intercept"] + params["intercept_sd"] * effects[0]
    slopes = params["slope"] + params["slope_sd"] * effects[1]
    return dist.Normal(intercepts + slopes * RAT_DAYS, params["sigma"]).sample(noise_key)


def rat_growth_likelihood(observed, params):
    mean = params["intercept"] + params["slope"] * RAT_DAYS
    between = params["intercept_sd"] ** 2 + params["slope_sd"] ** 2 * np.outer(RAT_DAYS, RAT_DAYS)
    covariance = between + params["sigma"] ** 2 * jnp.eye(5)
    return dist.MultivariateNormal(mean, covariance).log_prob(observed).sum()


MODELS["rat_growth"] = simulated(
    {
        "intercept": dist.Normal(0, 1000),
        "slope": dist.Normal(0, 100),
        "intercept_sd": dist.Uniform(0, 100),
        "slope_sd": dist.HalfCauchy(2.5),
        "sigma": dist.Uniform(0, 100),
    },
    {"intercept": 242.0, "slope": 6.2, "intercept_sd": 14.0, "slope_sd": 0.5, "sigma": 6.0},
    rat_growth,
    rat_growth_likelihood,
)


ARM_SIZES = np.random.default_rng(11).lognormal(5.8, 0.9, (16, 1)).astype(int) + np.array([0, 7])


def infections(params):
    effects = params["effect"] + params["effect_sd"] * params["deviation"]
    logits = jnp.stack([params["baseline"], params["baseline"] + effects], axis=1)
    return dist.Binomial(ARM_SIZES, logits=logits)


def vaccine_trials(key, params):
    """Cases in the control and vaccine arms of 16 trials, each with its own risk and effect."""
    return infections(params).sample(key)


def vaccine_trials_likelihood(observed, params):
    return infections(params).log_prob(observed).sum()


MODELS["vaccine_trials"] = simulated(
    {
        "baseline": dist.Normal(0, 5).expand([16]),
        "effect": dist.Normal(0, 10),
        "effect_sd": dist.HalfNormal(1),
        "deviation": dist.Normal().expand([16]),
    },
    {
        "baseline": np.random.default_rng(26).normal(-2.3, 0.7, 16),
        "effect": -0.7,
        "effect_sd": 0.45,
        "deviation": np.random.default_rng(27).normal(size=16),
    },
    vaccine_trials,
    vaccine_trials_likelihood,
)


FIXTURES = np.random.default_rng(19).permutation(np.argwhere(~np.eye(14, dtype=bool)))


def goals(params):
    attack = params["attack_sd"] * params["attack"]
    defence = params["defence_sd"] * params["defence"]
    base = params["base"] + params["home"] * np.array([1, 0])
    return dist.Poisson(jnp.exp(base + attack[FIXTURES] - defence[FIXTURES[:, ::-1]]))


def league_goals(key, params):
    """Home and away goals in the 182 matches of a season with 14 teams."""
    return goals(params).sample(key)


def league_goals_likelihood(observed, params):
    return goals(params).log_prob(observed).sum()


MODELS["league_goals"] = simulated(
    {
        "base": dist.Normal(0, 2),
        "home": dist.Normal(0, 1),
        "attack_sd": dist.HalfNormal(1),
        "defence_sd": dist.HalfNormal(1),
        "attack": dist.Normal().expand([14]),
        "defence": dist.Normal().expand([14]),
    },
    {
        "base": 0.1,
        "home": 0.3,
        "attack_sd": 0.3,
        "defence_sd": 0.22,
        "attack": np.random.default_rng(28).normal(size=14),
        "defence": np.random.default_rng(29).normal(size=14),
    },
    league_goals,
    league_goals_likelihood,
)


# The columns are one, log baseline count, log age, treatment, and treatment by baseline.
TREATED = np.arange(59) >= 28
HISTORIES = design(24, 59, 3) * np.array([1, 0.75, 0.22])
PATIENTS = np.column_stack([HISTORIES, TREATED, TREATED * HISTORIES[:, 1]])
EFFECT_GRID = np.linspace(-6, 6, 241)


def seizure_log_rates(params):
    return (PATIENTS @ params["beta"])[:, None] + params["last_visit"] * np.array([0, 0, 0, 1])


def seizure_panel(key, params):
    """Seizures of 59 patients before each of four visits. Each patient has a normal effect."""
    patient_key, count_key = jax.random.split(key)
    effects = params["patient_sd"] * jax.random.normal(patient_key, (59, 1))
    return jax.random.poisson(count_key, jnp.exp(seizure_log_rates(params) + effects))


def seizure_panel_likelihood(observed, params):
    effects = params["patient_sd"] * EFFECT_GRID[:, None, None]
    rates = jnp.exp(seizure_log_rates(params) + effects)
    log_counts = dist.Poisson(rates).log_prob(observed).sum(axis=2)
    log_weights = jax.nn.log_softmax(-(EFFECT_GRID**2) / 2)
    return logsumexp(log_counts + log_weights[:, None], axis=0).sum()


MODELS["seizure_panel"] = simulated(
    {
        "beta": dist.Normal(0, 2.5).expand([5]),
        "last_visit": dist.Normal(0, 2.5),
        "patient_sd": dist.HalfNormal(1),
    },
    {"beta": np.array([1.75, 0.9, 0.45, -0.35, 0.3]), "last_visit": -0.15, "patient_sd": 0.5},
    seizure_panel,
    seizure_panel_likelihood,
)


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


MODELS["drug_levels"] = simulated(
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
)


SCHOOLS = np.random.default_rng(32).integers(40, size=300)
RATERS = np.random.default_rng(33).integers(25, size=300)
PUPILS = design(34, 300, 3)


def marked_essays(params):
    """300 pupils in no order, with the effects of 40 schools and 25 raters integrated out."""
    schools = params["school_sd"] ** 2 * (SCHOOLS[:, None] == SCHOOLS)
    raters = params["rater_sd"] ** 2 * (RATERS[:, None] == RATERS)
    return PUPILS @ params["beta"], schools + raters + params["sigma"] ** 2 * jnp.eye(300)


MODELS["marked_essays"] = normal_model(
    {"beta": dist.Normal(0, 10).expand([3])}
    | {name: dist.LogNormal(0, 1) for name in ("school_sd", "rater_sd", "sigma")},
    {"beta": np.array([5.0, 0.6, -0.3]), "school_sd": 1.0, "rater_sd": 0.5, "sigma": 0.8},
    marked_essays,
)

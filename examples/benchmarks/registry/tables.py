"""Independent rows, whose columns depend on each other."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr, logsumexp

from registry.references import design, simulated

MODELS = {}


def recaptures(key, params):
    """200 marked animals at six later visits. One that is not seen may be dead, or missed."""
    lives, sightings = jax.random.uniform(key, (2, 200, 6))
    alive = jnp.cumprod(lives < params["survival"], axis=1)
    return alive * (sightings < params["detection"])


def recaptures_likelihood(observed, params):
    survival, detection = params["survival"], params["detection"]
    # By the number of visits that an animal lived to.
    lived = jnp.arange(7)
    log_lives = lived * jnp.log(survival) + (lived < 6) * jnp.log1p(-survival)
    terms = dist.Bernoulli(detection).log_prob(observed)
    log_seen = jnp.pad(jnp.cumsum(terms, axis=1), ((0, 0), (1, 0)))
    last_seen = (observed * lived[1:]).max(axis=1, keepdims=True)
    joint = jnp.where(lived >= last_seen, log_lives + log_seen, -jnp.inf)
    return jax.scipy.special.logsumexp(joint, axis=1).sum()


MODELS["recaptures"] = simulated(
    {"survival": dist.Uniform(), "detection": dist.Uniform().expand([6])},
    {"survival": 0.8, "detection": np.array([0.5, 0.3, 0.6, 0.4, 0.7, 0.5])},
    recaptures,
    recaptures_likelihood,
)


def rankings(key, params):
    """80 judges list five items, best first. The first item's worth is zero."""
    worth = jnp.pad(params["worth"], (1, 0))
    return jnp.argsort(-worth - jax.random.gumbel(key, (80, 5)), axis=1)


def rankings_likelihood(observed, params):
    worth = jnp.pad(params["worth"], (1, 0))[jnp.asarray(observed, int)]
    return (worth - jax.lax.cumlogsumexp(worth, axis=1, reverse=True)).sum()


MODELS["rankings"] = simulated(
    {"worth": dist.Normal(0, 2).expand([4])},
    {"worth": np.array([0.8, -0.5, 1.5, 0.2])},
    rankings,
    rankings_likelihood,
)


HABITAT = design(14, 120, 3)
WIND = np.random.default_rng(15).normal(size=(120, 3))


def bird_rates(params):
    abundance = jnp.exp(HABITAT @ params["abundance"])
    detection_logits = params["detection"] + params["wind"] * WIND
    return abundance, detection_logits


def bird_counts(key, params):
    """Birds counted on three visits to 120 sites. The number that live at a site is unknown."""
    site_key, visit_key = jax.random.split(key)
    abundance, logits = bird_rates(params)
    present = jax.random.poisson(site_key, abundance)
    return jax.random.binomial(visit_key, present[:, None], jax.nn.sigmoid(logits))


def bird_counts_likelihood(observed, params):
    abundance, logits = bird_rates(params)
    # By the number of birds beyond the site's highest count.
    present = observed.max(axis=1) + jnp.arange(60)[:, None]
    log_present = dist.Poisson(abundance).log_prob(present)
    log_seen = dist.Binomial(present[..., None], logits=logits).log_prob(observed)
    return logsumexp(log_present + log_seen.sum(axis=2), axis=0).sum()


MODELS["bird_counts"] = simulated(
    {
        "abundance": dist.Normal(0, 2).expand([3]),
        "detection": dist.Normal(0, 1.6),
        "wind": dist.Normal(0, 2),
    },
    {"abundance": np.array([1.1, 0.5, -0.3]), "detection": 0.1, "wind": -0.7},
    bird_counts,
    bird_counts_likelihood,
)


# The last column, young children, bears on working but not on the wage.
WORKERS = design(16, 600, 4)


def selected_wages(key, params):
    """Whether each of 600 people works, and the log wage, which is zero for those who do not."""
    wage_noise, own_noise = jax.random.normal(key, (2, 600))
    work_noise = params["rho"] * wage_noise + jnp.sqrt(1 - params["rho"] ** 2) * own_noise
    works = WORKERS @ params["work"] + work_noise > 0
    wage = WORKERS[:, :3] @ params["wage"] + params["sigma"] * wage_noise
    return jnp.stack([works, jnp.where(works, wage, 0)], axis=1)


def selected_wages_likelihood(observed, params):
    works, wage = observed.T
    index = WORKERS @ params["work"]
    mean = WORKERS[:, :3] @ params["wage"]
    residual = (wage - mean) / params["sigma"]
    index_given_wage = (index + params["rho"] * residual) / jnp.sqrt(1 - params["rho"] ** 2)
    log_working = dist.Normal(mean, params["sigma"]).log_prob(wage) + log_ndtr(index_given_wage)
    return jnp.where(works > 0, log_working, log_ndtr(-index)).sum()


MODELS["selected_wages"] = simulated(
    {
        "work": dist.Normal(0, 2.5).expand([4]),
        "wage": dist.Normal(0, 5).expand([3]),
        "sigma": dist.HalfCauchy(2.5),
        "rho": dist.Uniform(-1, 1),
    },
    {
        "work": np.array([0.3, 0.4, 0.2, -0.8]),
        "wage": np.array([2.5, 0.3, 0.15]),
        "sigma": 0.6,
        "rho": 0.5,
    },
    selected_wages,
    selected_wages_likelihood,
)


SCREENED = design(21, 700, 2)


def three_tests(key, params):
    """Three imperfect tests on 700 people, for a disease that is more common with age."""
    disease_key, test_key = jax.random.split(key)
    ill = dist.Bernoulli(logits=SCREENED @ params["prevalence"]).sample(disease_key)
    positive = jnp.where(ill[:, None], params["sensitivity"], 1 - params["specificity"])
    return dist.Bernoulli(positive).sample(test_key)


def three_tests_likelihood(observed, params):
    logits = SCREENED @ params["prevalence"]
    if_ill = dist.Bernoulli(params["sensitivity"]).log_prob(observed).sum(axis=1)
    if_well = dist.Bernoulli(1 - params["specificity"]).log_prob(observed).sum(axis=1)
    log_ill = jax.nn.log_sigmoid(logits) + if_ill
    log_well = jax.nn.log_sigmoid(-logits) + if_well
    return jnp.logaddexp(log_ill, log_well).sum()


MODELS["three_tests"] = simulated(
    {
        "prevalence": dist.Normal(0, 2.5).expand([2]),
        "sensitivity": dist.Uniform(0.5, 1).expand([3]),
        "specificity": dist.Uniform(0.5, 1).expand([3]),
    },
    {
        "prevalence": np.array([-1.0, 0.9]),
        "sensitivity": np.array([0.9, 0.75, 0.68]),
        "specificity": np.array([0.85, 0.93, 0.98]),
    },
    three_tests,
    three_tests_likelihood,
)


BACKGROUND = design(22, 500, 2)
INSTRUMENTS = np.random.default_rng(23).binomial(1, [0.6, 0.25], (500, 2))


def expected_schooling(params):
    return BACKGROUND @ params["school"] + INSTRUMENTS @ params["instruments"]


def school_returns(key, params):
    """Schooling and log wage of 500 people. Ability affects both, instruments only school."""
    ability, luck = jax.random.normal(key, (2, 500))
    years = expected_schooling(params) + params["school_sd"] * ability
    noise = params["rho"] * ability + jnp.sqrt(1 - params["rho"] ** 2) * luck
    wage = BACKGROUND @ params["wage"] + params["gain"] * (years - 12) + params["wage_sd"] * noise
    return jnp.stack([years, wage], axis=1)


def school_returns_likelihood(observed, params):
    years, wage = observed.T
    expected = expected_schooling(params)
    ability = (years - expected) / params["school_sd"]
    mean = BACKGROUND @ params["wage"] + params["gain"] * (years - 12)
    shift = params["wage_sd"] * params["rho"] * ability
    spread = params["wage_sd"] * jnp.sqrt(1 - params["rho"] ** 2)
    log_years = dist.Normal(expected, params["school_sd"]).log_prob(years)
    log_wage = dist.Normal(mean + shift, spread).log_prob(wage)
    return (log_years + log_wage).sum()


MODELS["school_returns"] = simulated(
    {
        "school": dist.Normal(0, 20).expand([2]),
        "instruments": dist.Normal(0, 5).expand([2]),
        "wage": dist.Normal(0, 10).expand([2]),
        "gain": dist.Normal(0, 1),
        "school_sd": dist.HalfCauchy(2.5),
        "wage_sd": dist.HalfCauchy(2.5),
        "rho": dist.Uniform(-1, 1),
    },
    {
        "school": np.array([12.0, 0.7]),
        "instruments": np.array([1.0, -0.7]),
        "wage": np.array([2.8, 0.1]),
        "gain": 0.09,
        "school_sd": 2.0,
        "wage_sd": 0.45,
        "rho": 0.4,
    },
    school_returns,
    school_returns_likelihood,
)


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


MODELS["exam_items"] = simulated(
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
)


DEPTHS = design(71, 60, 2)


def shares(params):
    return dist.Dirichlet(jnp.exp(DEPTHS @ params["beta"]))


def sediments(key, params):
    """The shares of sand, silt and clay at 60 depths, which add up to one."""
    return shares(params).sample(key)


def sediments_likelihood(observed, params):
    return shares(params).log_prob(observed).sum()


MODELS["sediments"] = simulated(
    {"beta": dist.Normal(0, 1.5).expand([2, 3])},
    {"beta": np.array([[1.2, 1.8, 0.9], [-0.6, 0.2, 0.7]])},
    sediments,
    sediments_likelihood,
)

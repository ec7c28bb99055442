"""Models of the kinds that Stan and BUGS users bring, with made-up data and exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from everyday_models import simulated
from jax.scipy.special import log_ndtr, logsumexp


def design(seed, rows, columns):
    """A column of ones, followed by standard normal covariates."""
    covariates = np.random.default_rng(seed).normal(size=(rows, columns - 1))
    return np.column_stack([np.ones(rows), covariates])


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


def neighbour_weights(seed, count):
    """Links each random point with its three nearest, both ways. Rows sum to one."""
    centres = np.random.default_rng(seed).uniform(size=(count, 2))
    distances = np.linalg.norm(centres[:, None] - centres, axis=2)
    ranks = distances.argsort(axis=1).argsort(axis=1)
    near = (ranks >= 1) & (ranks <= 3)
    linked = near | near.T
    return linked / linked.sum(axis=1, keepdims=True)


DISTRICTS = design(17, 80, 3)
NEIGHBOURS = neighbour_weights(18, 80)
NEIGHBOUR_EIGENVALUES = np.linalg.eigvals(NEIGHBOURS).real


def district_crime(key, params):
    """Crime rates in 80 irregular districts, each raised by the mean rate of its neighbours."""
    local = dist.Normal(DISTRICTS @ params["beta"], params["sigma"]).sample(key)
    return jnp.linalg.solve(jnp.eye(80) - params["rho"] * NEIGHBOURS, local)


def district_crime_likelihood(observed, params):
    local = observed - params["rho"] * (NEIGHBOURS @ observed)
    log_jacobian = jnp.log1p(-params["rho"] * NEIGHBOUR_EIGENVALUES).sum()
    log_local = dist.Normal(DISTRICTS @ params["beta"], params["sigma"]).log_prob(local)
    return log_local.sum() + log_jacobian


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


MODELS = {
    "rat_growth": simulated(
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
    ),
    "vaccine_trials": simulated(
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
    ),
    "travel_modes": simulated(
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
    ),
    "bird_counts": simulated(
        {
            "abundance": dist.Normal(0, 2).expand([3]),
            "detection": dist.Normal(0, 1.6),
            "wind": dist.Normal(0, 2),
        },
        {"abundance": np.array([1.1, 0.5, -0.3]), "detection": 0.1, "wind": -0.7},
        bird_counts,
        bird_counts_likelihood,
    ),
    "selected_wages": simulated(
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
    ),
    "district_crime": simulated(
        {
            "beta": dist.Normal(0, 100).expand([3]),
            "rho": dist.Uniform(-1, 1),
            "sigma": dist.HalfCauchy(10),
        },
        {"beta": np.array([20.0, -6.0, -4.0]), "rho": 0.5, "sigma": 8.0},
        district_crime,
        district_crime_likelihood,
    ),
    "league_goals": simulated(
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
    ),
    "toxic_litters": simulated(
        {"intercept": dist.Normal(0, 5), "slope": dist.Normal(0, 5), "correlation": dist.Uniform()},
        {"intercept": -2.6, "slope": 2.2, "correlation": 0.2},
        toxic_litters,
        toxic_litters_likelihood,
    ),
    "three_tests": simulated(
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
    ),
    "school_returns": simulated(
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
    ),
    "seizure_panel": simulated(
        {
            "beta": dist.Normal(0, 2.5).expand([5]),
            "last_visit": dist.Normal(0, 2.5),
            "patient_sd": dist.HalfNormal(1),
        },
        {"beta": np.array([1.75, 0.9, 0.45, -0.35, 0.3]), "last_visit": -0.15, "patient_sd": 0.5},
        seizure_panel,
        seizure_panel_likelihood,
    ),
    "stroop_times": simulated(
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
    ),
}

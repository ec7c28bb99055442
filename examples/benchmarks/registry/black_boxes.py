"""Hidden dynamics in NumPy simulators, which tell `infer` nothing of their steps or their noise.

Five are the models of `state_spaces.py`. Each simulator takes a batch of parameter sets.
"""

import numpy as np
import numpyro.distributions as dist
import pandas

import glabcjax as gl
from registry import state_spaces
from registry.references import from_table


def black_box(folder, name, prior, simulate, observed):
    def in_double(rng, params):
        with np.errstate(all="ignore"):
            return simulate(rng, **{own: np.asarray(params[own], float) for own in prior})

    model = gl.Model(prior, gl.host_simulator(in_double, batched=True), observed)
    return from_table(model, state_spaces.reference(folder, name))


def negative_binomial(rng, mean, size):
    return rng.negative_binomial(size, size / (size + mean))


def ricker(key, folder):
    counts = state_spaces.ricker_counts(folder)

    def simulate(rng, log_r, sigma, phi):
        x = np.zeros_like(phi)
        rows = []
        for _ in counts:
            x = rng.normal(log_r + x - np.exp(x), sigma)
            rows.append(rng.poisson(phi * np.exp(x)))
        return np.column_stack(rows)

    return black_box(folder, "ricker", state_spaces.PRIORS["ricker"], simulate, counts)


def blowflies(key, folder):
    counts = state_spaces.blowfly_counts(folder)

    def simulate(rng, P, delta, N0, sigma_p, sigma_d):
        history = [np.full(len(P), int(count)) for count in counts[:8]]
        for _ in counts[8:]:
            lagged = history[-8]
            e = rng.gamma(2 / sigma_p**2, sigma_p**2 / 2)
            f = rng.gamma(2 / sigma_d**2, sigma_d**2 / 2)
            hatched = rng.poisson(2 * P * lagged * np.exp(-lagged / N0) * e)
            history.append(hatched + rng.binomial(history[-1], np.exp(-2 * delta * f)))
        return negative_binomial(rng, np.column_stack(history[8:]), 100)

    return black_box(folder, "blowflies", state_spaces.PRIORS["blowflies"], simulate, counts[8:])


def consett(key, folder):
    cases = state_spaces.consett_cases(folder).to_numpy()

    def simulate(rng, beta, gamma, eta, rho, k):
        susceptible = np.round(state_spaces.TOWN * eta).astype(int)
        infected = np.ones_like(susceptible)
        recoveries = []
        for _ in range(7 * len(cases)):
            force = beta * infected / state_spaces.TOWN
            fall_ill = rng.binomial(susceptible, -np.expm1(-force / 7))
            recoveries.append(rng.binomial(infected, -np.expm1(-gamma / 7)))
            susceptible = susceptible - fall_ill
            infected = infected + fall_ill - recoveries[-1]
        weekly = np.reshape(recoveries, (len(cases), 7, -1)).sum(axis=1)
        return negative_binomial(rng, rho * weekly + 0.1, k).T

    return black_box(folder, "consett", state_spaces.PRIORS["consett"], simulate, cases)


def lorenz(key, folder):
    values = state_spaces.lorenz_values(folder)

    def simulate(rng, noise, **params):
        state = state_spaces.LORENZ_START
        rows = []
        for _ in values:
            state = rng.normal(state_spaces.lorenz_flow(state, params), 0.3)
            rows.append(rng.normal(state[0], noise))
        return np.column_stack(rows)

    return black_box(folder, "lorenz", state_spaces.PRIORS["lorenz"], simulate, values)


def van_der_pol(key, folder):
    """This one is the package's own simulator, in JAX."""
    model = gl.problems.van_der_pol(epsilon=None)
    return from_table(model, state_spaces.reference(folder, "van_der_pol"))


def queue(key, folder):
    """The gaps between departures from one server."""
    gaps = np.loadtxt(folder / "queue" / "data.csv")

    def simulate(rng, least, rate, **params):
        arrivals = rng.exponential(1 / rate, (len(gaps), len(rate))).cumsum(axis=0)
        departures = [np.zeros_like(rate)]
        for arrival in arrivals:
            service = rng.uniform(least, least + params["range"])
            departures.append(np.maximum(departures[-1], arrival) + service)
        return np.diff(departures, axis=0).T

    prior = {
        "least": dist.Uniform(0, 10),
        "range": dist.Uniform(0, 10),
        "rate": dist.Uniform(0, 1 / 3),
    }
    return black_box(folder, "queue", prior, simulate, gaps)


def ising(key, folder):
    """Spins with free edges, after sixty chequerboard Gibbs sweeps from a random start."""
    observed = pandas.read_csv(folder / "ising" / "data.csv", header=None).to_numpy()
    is_black = np.indices(observed.shape).sum(axis=0)[..., None] % 2 == 0

    def simulate(rng, down, across, field):
        shape = *observed.shape, len(field)
        padded = np.pad(rng.choice([-1.0, 1.0], shape), ((1, 1), (1, 1), (0, 0)))
        spins = padded[1:-1, 1:-1]
        for _ in range(60):
            thresholds = rng.logistic(size=shape) / 2
            for colour in is_black, ~is_black:
                vertical = padded[:-2, 1:-1] + padded[2:, 1:-1]
                horizontal = padded[1:-1, :-2] + padded[1:-1, 2:]
                pull = down * vertical + across * horizontal + field
                np.copyto(spins, np.sign(pull - thresholds), where=colour)
        return np.moveaxis(spins, -1, 0)

    prior = {
        "down": dist.Uniform(0, 0.4),
        "across": dist.Uniform(0, 0.4),
        "field": dist.Uniform(-0.3, 0.3),
    }
    return black_box(folder, "ising", prior, simulate, observed)


MODELS = {
    build.__name__: build
    for build in (ricker, blowflies, consett, lorenz, van_der_pol, queue, ising)
}

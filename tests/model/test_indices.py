"""An index past the end of an array is an error when the model is built."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import glabcjax as gl

PRIOR = {"mu": dist.Normal().expand([3])}
SUBJECTS = np.array([0, 0, 1, 1, 2, 2])
DATA = np.zeros(6)


def whole(read, subjects):
    def simulate(key, params):
        return read(params["mu"], jnp.asarray(subjects)) + jax.random.normal(key, (6,))

    return gl.Model(PRIOR, simulate, DATA)


def in_a_scan(subjects):
    return whole(lambda mu, own: jax.lax.scan(lambda _, one: (0, mu[one]), 0, own)[1], subjects)


def by_trial(subjects):
    def choose(key, params, row):
        return jax.random.bernoulli(key, jax.nn.sigmoid(params["mu"][row["subject"]] * row["dose"]))

    return gl.Model(PRIOR, gl.per_trial(choose, {"subject": subjects, "dose": DATA + 9.5}), DATA)


def in_numpyro(subjects):
    def hierarchy(subjects, data):
        mu = numpyro.sample("mu", PRIOR["mu"])
        numpyro.sample("y", dist.Normal(mu[subjects]), obs=data)

    return gl.from_numpyro(hierarchy, args=(subjects, DATA))


def in_the_prior(subjects):
    def prior():
        numpyro.sample("own", dist.Normal(numpyro.sample("mu", PRIOR["mu"])[subjects]))

    return gl.Model(prior, gl.host_simulator(lambda rng, params: params["own"]), DATA)


def plainly(subjects):
    return whole(lambda mu, own: mu[own], subjects)


@pytest.mark.parametrize("build", [plainly, in_a_scan, by_trial, in_numpyro, in_the_prior])
def test_subjects_numbered_from_one_are_refused(build):
    build(SUBJECTS)
    with pytest.raises(IndexError, match=r"index 3 of an axis of length 3, at .*test_indices\.py"):
        build(SUBJECTS + 1)


def test_subjects_numbered_from_one_are_refused_in_a_python_loop():
    with pytest.raises(IndexError, match="index 3 .*out of bounds"):
        whole(lambda mu, _: jnp.stack([mu[own] for own in SUBJECTS + 1]), SUBJECTS)


def solved(mu, subjects):
    term = diffrax.ODETerm(lambda t, y, args: -y * jnp.interp(t, jnp.arange(3.0), mu**2))
    saved = diffrax.SaveAt(ts=subjects.astype(float))
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 3, 0.5, 1.0, saveat=saved).ys


@pytest.mark.parametrize(
    "read",
    [
        lambda mu, own: mu[own - 1],
        lambda mu, own: mu[-own],
        lambda mu, own: mu.at[own].get(mode="fill", fill_value=0),
        lambda mu, own: jax.lax.map(lambda one: mu.at[one].get(mode="clip"), own),
        lambda mu, own: jnp.where(own < 3, mu[own], 0),
        lambda mu, own: jax.lax.scan(lambda last, t: (mu[t + 1], last), 0.0, jnp.arange(3))[1][
            own - 1
        ],
        lambda mu, own: mu[jax.random.choice(jax.random.key(0), own - 1, (6,), p=own / 12)],
        solved,
    ],
)
def test_what_is_in_range_or_is_discarded_or_has_a_mode_passes(read):
    assert whole(read, SUBJECTS + 1).observed.shape == (6,)

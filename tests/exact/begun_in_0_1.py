"""A NumPyro model that 0.1.0 gave to ABC and the learner, and the calls of its stored runs."""

import numpy as np
import numpyro
import numpyro.distributions as dist

import glabcjax as gl

CALLS = {
    "infer": {"max_simulations": 400},
    "sample": {"max_simulations": 8000, "checkpoint_interval": 0},
    "smc": {"num_particles": 200, "max_simulations": 8000},
}


def program():
    numpyro.sample("y", dist.Normal(numpyro.sample("a", dist.Normal())), obs=np.ones(1))


def run(name, folder):
    model = gl.from_numpyro(program)
    return getattr(gl, name)(0, model, checkpoint=folder, progress=False, **CALLS[name])

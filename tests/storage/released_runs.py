"""The models and calls with which commit 81964b0 made the folders of `format-4`. Never edit."""

import jax
import numpy as np
import numpyro.distributions as dist

import glabcjax as gl

CALLS = {
    "infer": {"max_simulations": 1000},
    "smc": {"num_particles": 400},
    "learned-distance": {"max_simulations": 6000},
}


class Simulator:
    """Counts its calls, and can be interrupted at one of them."""

    def __init__(self, stop_at=None):
        self.calls = 0
        self.stop_at = stop_at
        self.draw = None

    def __call__(self, rng, params):
        self.calls += 1
        if self.calls == self.stop_at:
            raise KeyboardInterrupt
        return self.draw(rng, params["theta"])


def normal_mean(simulator):
    simulator.draw = lambda rng, theta: rng.normal(theta)
    return gl.Model(
        {"theta": dist.Normal(0.0, 1.0)}, gl.host_simulator(simulator), 1.0, epsilon=0.5
    )


def _mixed_outputs(rng, theta):
    return {
        "floored": np.maximum(rng.normal(theta, size=12), 0),
        "series": rng.normal(theta, size=12),
        "table": rng.poisson(np.exp(theta / 2), size=(5, 5)),
    }


def mixed_outputs(simulator):
    """Outputs that call on every kind of feature of a learned distance."""
    simulator.draw = _mixed_outputs
    observed = _mixed_outputs(np.random.default_rng(0), 0.3)
    prior = {"theta": dist.Normal(0.0, 1.0)}
    return gl.Model(prior, gl.host_simulator(simulator), observed, distance="learned")


def probe_distances(model):
    """The distances of fixed simulations, which tell one target from another."""
    kernel = gl.random_walk(model, 0.1)
    return [
        float(kernel.init({"theta": theta}, jax.random.key(0)).distance)
        for theta in (-1.0, 0.0, 0.3, 0.6, 2.0)
    ]

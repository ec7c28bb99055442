"""pyABC on Mixture's exact target: a stochastic acceptor with a normal kernel of variance ε²."""

import logging
import tempfile

import numpy as np


def run_pyabc(population):
    """Draws, their weights, and the simulations that they took. pyABC uses every core."""
    import pyabc

    logging.getLogger("ABC").setLevel(logging.ERROR)

    def simulate(parameters):
        theta = np.array([parameters["a"], parameters["b"]])
        return {"x": abs(theta) + 0.05**0.5 * np.random.randn(2)}

    sampler = pyabc.ABCSMC(
        simulate,
        pyabc.Distribution(a=pyabc.RV("norm"), b=pyabc.RV("norm")),
        pyabc.IndependentNormalKernel(var=[0.05**2] * 2),
        population_size=population,
        eps=pyabc.Temperature(),
        acceptor=pyabc.StochasticAcceptor(),
    )
    with tempfile.TemporaryDirectory() as folder:
        sampler.new(f"sqlite:///{folder}/run.db", {"x": np.array([1.5, 1.5])})
        history = sampler.run()
        frame, weights = history.get_distribution()
        return frame[["a", "b"]].to_numpy(), weights, history.total_nr_simulations

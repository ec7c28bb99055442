import importlib
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import glabcjax as gl
from glabcjax.problems import lensing, oscillator


@pytest.mark.long
def test_the_lens_agrees_with_mulensmodel_and_with_sixty_digits(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
    gaps, (error, _), _ = importlib.import_module("lens").compare(30)
    assert np.mean(gaps <= 1e-4) >= 0.999 and error < 1e-4
    assert not jax.config.jax_enable_x64


@pytest.mark.long
def test_a_caustic_crossing_is_not_smoothed_over():
    params = {"s": 1.0, "q": 0.3, "u0": 0.0625, "tE": 20.0}
    theirs = lensing.mulens_curve(params, 13_825)
    assert abs(np.diff(theirs)).max() > 10  # a fold is crossed between two points
    assert np.mean(abs(lensing.light_curve(params, 13_825) / theirs - 1) <= 1e-4) >= 0.999


@pytest.mark.long
def test_both_simulators_make_one_model():
    ours = gl.problems.microlensing(num_points=25)
    theirs = gl.problems.microlensing(num_points=25, simulator="mulensmodel")
    np.testing.assert_allclose(theirs.simulate(0, lensing.TRUTH), ours.observed, rtol=1e-5)
    noisy = gl.problems.microlensing(num_points=25, noise=0.01)
    assert 0.004 < np.std(noisy.simulate(0, lensing.TRUTH) - ours.observed) < 0.016
    for name, ends in {"tE": (1, 100), "q": (1e-6, 1)}.items():
        found = [ours.space.decode(np.full(5, end, np.float32)).position[name] for end in (-30, 30)]
        assert found == pytest.approx(ends, rel=1e-3)


def test_the_oscillator_follows_scipy_under_a_steady_push():
    """Equal increments are a constant force on both harmonics, which makes the SDE an ODE."""
    steps, params = oscillator.STEPS_A_UNIT, oscillator.TRUTH
    push, stiffness = params["sigma_c"] * steps**0.5, params["omega_c"] ** 2

    def slopes(_, state):
        x, first, second, speed = state[:4]
        force = 0.5 * (1 - x**2) * speed - x + first + second
        return [*state[3:], force, push - stiffness * first, push - 4 * stiffness * second]

    exact = solve_ivp(slopes, (0, 40), [1, 0, 0, 0, 0, 0], t_eval=range(41), rtol=1e-9, atol=1e-9)
    errors = [
        np.std(
            oscillator.trajectory(params, np.full((40, n * steps, 2), n**-0.5, np.float32))
            - exact.y[0]
        )
        for n in (1, 2)
    ]
    assert errors[0] < 0.03 and errors[0] / errors[1] == pytest.approx(4, rel=0.1)  # second order

"""A filter whose measurement is learnt, against Kalman's answer for the true one."""

import jax
import numpy as np
import pandas
import pytest

import glabcjax as gl
from tests.exact import models
from tests.helpers import assert_learnt, listen


def measure(key, level):
    return level + models.NOISE * jax.random.normal(key)


@pytest.mark.long
def test_a_simulated_measurement_is_learnt_row_by_row_and_never_called_exact():
    known = models.drifting()
    steps = gl.state_space(known.start, known.step, lambda level, *_: gl.Simulated(measure, level))
    times = np.append(models.TIMES, 17)
    levels = pandas.Series(np.append(models.LEVELS, np.nan), times)
    model = gl.Model(models.PRIOR, steps, levels, missing="ignore")
    posterior, messages = listen(gl.infer, 0, model)
    assert not messages and posterior.weights == {"rows": 1.0}
    assert posterior.method == "learned" and posterior.log_evidence is None
    assert not posterior.model.is_exact
    mean, sd, _ = models.drifting_posterior()
    assert_learnt(posterior.samples["mean"], mean, sd, simulations=4000)

    total = models.covariance() + 4
    smoothed = total @ np.linalg.solve(total + models.NOISE**2 * np.eye(len(total)), models.LEVELS)
    found = posterior.states(1, 400)[:, :-1]
    assert (abs(found.mean(axis=0) - smoothed) < 4.5 * found.std(axis=0) / 200**0.5).all()

"""Users' names stay text in every figure, and none is dropped in silence."""

import dataclasses
import types

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib import pyplot, text

import glabcjax as gl
from tests.helpers import run

NAME = "$a_$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def result():
    def simulator(key, params):
        return {NAME: params[NAME] + jax.random.normal(key)}

    model = gl.Model({NAME: dist.Normal()}, simulator, {NAME: 1.0}, epsilon=0.5)
    return run(model, max_simulations=8000)


def texts(figure):
    figure.draw_without_rendering()
    return [own.get_text() for own in figure.findobj(text.Text)]


def calibration_of(names):
    ranks = dict.fromkeys(names, np.arange(16))
    return types.SimpleNamespace(ranks=ranks, p_values=dict.fromkeys(names, 0.5), num_draws=15)


@pytest.mark.parametrize("plot", ["corner", "predictive", "proposals", "epsilon"])
def test_a_name_is_not_read_as_tex(plot, result):
    assert NAME in texts(getattr(gl.plots, plot)(result))


def test_nor_is_it_among_the_ranks():
    assert f"{NAME}, p = 0.5" in texts(gl.plots.ranks(calibration_of([NAME])))


def test_nor_are_the_labels_of_a_table(result):
    table = pd.DataFrame({"$b_$": [0.0, 1.0], "$c_$": [1.0, 2.0]}, ["$d_$", "$e_$"])
    table = table.rename_axis("$f_$")
    model = gl.Model({NAME: dist.Normal()}, lambda key, _: jax.random.normal(key, (2, 2)), table)
    figure = gl.plots.predictive(dataclasses.replace(result, observed=model.observed), model=model)
    assert {"$b_$", "$c_$", "$d_$", "$e_$", "$f_$"} <= set(texts(figure))


@pytest.mark.long
def test_corner_names_the_parameters_that_it_leaves_out(result):
    draws = np.random.default_rng(0).normal(size=(1, 50, 9))
    nine = dataclasses.replace(result, samples={"x[y]": draws}, model=None)
    assert gl.plots.corner(nine).get_supxlabel() == "Not shown: x[y][8]"
    two = dataclasses.replace(nine, samples={"x[y]": draws[..., :2], NAME: draws[..., 2]})
    figure = gl.plots.corner(two, parameters=["x[y]", NAME])
    assert {"x[y][0]", "x[y][1]", NAME} <= set(texts(figure)) and not figure.get_supxlabel()


def test_a_row_of_panels_names_those_that_it_leaves_out():
    calibration = calibration_of([f"b[{index}]" for index in range(11)])
    assert gl.plots.ranks(calibration).get_supxlabel() == (
        "Not shown: b[5], b[6], b[7], b[8] and 2 more"
    )
    assert len(gl.plots.ranks(calibration, parameters=["b"]).axes) == 11

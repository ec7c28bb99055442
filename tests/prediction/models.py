"""A dated line with known noise and three gaps. Its saved posterior is a stored fixture."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import glabcjax as gl

DAYS = pd.date_range("2024-03-01", periods=27, name="day")
DESIGN = np.column_stack([np.ones(27), np.linspace(-1, 1, 27)])
VALUES = DESIGN @ [1.0, 0.7] + np.random.default_rng(0).normal(size=27)
VALUES[-3:] = np.nan
SEEN = ~np.isnan(VALUES)
BUDGET = 10_000


def line(key, params):
    return DESIGN @ params["beta"] + jax.random.normal(key, (27,))


def model(values=VALUES):
    prior = {"beta": dist.Normal(0, 2).expand([2])}
    return gl.Model(prior, line, pd.Series(values, DAYS), missing="ignore")


def exact(scale=2.0, seen=SEEN):
    """The posterior's mean and covariance."""
    covariance = np.linalg.inv(DESIGN[seen].T @ DESIGN[seen] + np.eye(2) / scale**2)
    return covariance @ DESIGN[seen].T @ VALUES[seen], covariance

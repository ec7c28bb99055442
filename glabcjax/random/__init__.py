"""Counts and gamma draws with no rejection loop, so that they stay fast under `vmap`."""

from glabcjax.random.draws import binomial, exits, gamma, negative_binomial, poisson

__all__ = ["binomial", "exits", "gamma", "negative_binomial", "poisson"]

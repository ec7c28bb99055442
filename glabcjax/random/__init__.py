"""Counts and gamma draws with no rejection loop, so that they stay fast under `vmap`.

Arguments broadcast, and each element is drawn independently. An invalid one, such as a negative
rate or NaN, gives NaN, or -2,000,000,000 where the result is an integer.
"""

from glabcjax.random.draws import binomial, exits, gamma, negative_binomial, poisson

__all__ = ["binomial", "exits", "gamma", "negative_binomial", "poisson"]

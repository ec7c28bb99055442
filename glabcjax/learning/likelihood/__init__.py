"""Estimates of the likelihood, and how held-out simulations weigh them."""

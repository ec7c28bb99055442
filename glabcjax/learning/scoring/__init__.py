"""Judging estimators on simulations that did not train them."""

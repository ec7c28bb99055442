"""Exact posteriors, of models whose weights have the likelihood as their mean."""

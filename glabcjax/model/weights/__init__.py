"""Weights whose mean is the likelihood: from stated noise, or from a particle filter."""

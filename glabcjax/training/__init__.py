"""Fitting by gradient descent, for whatever has parameters and a loss."""

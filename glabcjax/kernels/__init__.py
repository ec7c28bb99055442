"""Markov transitions: pure functions with no I/O."""

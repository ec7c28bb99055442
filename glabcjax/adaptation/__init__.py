"""Warm-up: tolerances, proposal fitting, the choice of kernel and the length of the run."""

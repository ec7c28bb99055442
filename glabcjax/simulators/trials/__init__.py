"""Simulators of one trial. Nothing here imports JAX, so that workers can do without it."""

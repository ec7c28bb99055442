"""Driving kernels: many chains, devices, budgets and checkpoints."""

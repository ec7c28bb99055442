"""Checkpoints and saved results, and their formats."""

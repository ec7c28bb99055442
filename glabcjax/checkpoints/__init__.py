"""Saving runs as they go, and turning what was stored back into objects."""

"""Choosing the settings of a kernel by its expected squared jump for its cost."""

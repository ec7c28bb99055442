"""Formats 1 to 5. Only `checkpoints/` calls this, as it opens a folder."""

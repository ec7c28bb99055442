"""From what the user wrote to a density over one unconstrained vector."""

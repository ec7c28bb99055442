"""What every layer needs: array helpers, checks of arguments, JAX's modes and random streams."""

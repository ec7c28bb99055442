"""How a simulator is called: traced JAX, host functions, workers and batching."""

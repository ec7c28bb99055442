"""All that leans on the insides of JAX, XLA or Equinox."""

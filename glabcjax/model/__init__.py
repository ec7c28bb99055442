"""What is inferred: the parameter space, distances, weightings and NumPyro models."""

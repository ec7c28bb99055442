"""A likelihood that is learnt once, and then serves any data set or any NumPyro model."""

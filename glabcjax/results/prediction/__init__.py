"""What a finished posterior is used for: its density, other priors, gaps and predictions."""

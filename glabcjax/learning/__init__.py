"""What is fitted to simulations: scales, summaries, likelihoods and adjustments."""

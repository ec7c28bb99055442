"""Learning from so few simulations that none can be held out."""

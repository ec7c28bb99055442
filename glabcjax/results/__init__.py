"""What a run returns, and what can be done with it."""

"""From raw outputs to a few numbers that carry what they say about the parameters."""

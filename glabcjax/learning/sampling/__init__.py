"""Drawing from a learned posterior, and placing the next round's proposal from the draws."""

"""Models whose data are rows that are independent given the parameters."""

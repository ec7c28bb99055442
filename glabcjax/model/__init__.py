"""What is inferred: parameters, data, distances and weightings."""

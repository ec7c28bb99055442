"""Getting calls of a host simulator to its workers, and their results back."""

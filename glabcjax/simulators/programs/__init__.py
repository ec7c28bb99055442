"""External programs: their commands, and the reading of what they print."""

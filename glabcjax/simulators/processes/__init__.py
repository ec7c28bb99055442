"""Local worker processes: starting them, hearing back from them, and making sure that they end."""

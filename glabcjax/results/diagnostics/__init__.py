"""How far an answer can be trusted: diagnostics of chains, and checks of learned posteriors."""

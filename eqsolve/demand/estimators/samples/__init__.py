"""Studies of other samples than the fitted one: some of its markets, and bootstrap replicates."""

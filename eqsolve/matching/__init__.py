"""Two-sided matching: equilibria, identification and likelihoods."""

"""What a fit says of individuals: their probabilities, their past choices, and their tastes."""

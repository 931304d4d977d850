"""The likelihood of choices or of counts, with no unobserved quality and nothing inverted."""

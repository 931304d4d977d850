"""The algorithms that solve Q(p) = q, one a file."""

"""Random trials of matching fits, against references that share no code with the library."""

"""Non-additive random utility, with each kind of shock in a file."""

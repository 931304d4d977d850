"""Linear algebra by structure: one kind of `Jacobian` to a file, and the iterative methods."""

"""The system Q(p) = q: normalizations, solvers and the implicit derivative."""

"""Special functions, in forms that a CPU vectorises."""

"""Any demand map, mixed with a chance of choosing at random."""

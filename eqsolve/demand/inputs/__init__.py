"""Products, agents and choices, checked and laid out by market."""

"""Keeping a model as it was fitted, whatever later happens to the variables that it reads."""

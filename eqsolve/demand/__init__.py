"""Discrete choice: demand maps, their inversion, and their estimators."""

"""Optimisation through equilibria, covariances, and the result of a fit."""

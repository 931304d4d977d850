"""Demand maps from formulas: the logit, and each distribution of its coefficients."""

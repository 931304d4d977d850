"""Estimators of demand, one a file."""

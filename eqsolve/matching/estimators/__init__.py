"""Estimators of matching models, one a file."""

"""Matching functions, one a file."""

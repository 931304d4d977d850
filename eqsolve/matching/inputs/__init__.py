"""Observed matches, checked and laid out by market."""

"""Demand maps, from mean utilities to shares, one a file."""

"""Firms: their costs, and the prices that they set."""

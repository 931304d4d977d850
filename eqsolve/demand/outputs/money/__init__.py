"""Utility in units of money: consumer surplus, and willingness to pay."""

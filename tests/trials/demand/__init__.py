"""Trials of `DemandFit`."""

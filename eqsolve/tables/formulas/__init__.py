"""Formulas, by formulaic, with its silent surprises turned into errors."""

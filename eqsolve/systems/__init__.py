"""Estimation of any system Q(p) = q that a user writes down."""

"""Kernels for the derivatives of a fit, where a kind of map has a shorter way to them."""

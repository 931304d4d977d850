"""Ordinary inputs on which a result is easily wrong in silence."""

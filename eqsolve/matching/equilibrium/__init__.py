"""A matching market as a system that the core can solve."""

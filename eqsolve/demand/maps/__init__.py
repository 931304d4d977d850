"""Demand maps, which take the mean utilities of goods to their shares. Start with `base.py`."""

"""Seeded random trials that compare every output of a fit with a slow, plain reference.

`python -m tests.trials 1000` runs a thousand. Each family has a `trial.py`, with `run(seed)` and
the set `CHECKED`, and files named `reference*.py` that import neither eqsolve nor JAX.
"""

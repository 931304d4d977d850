"""Standard errors, tests and the bootstrap, for every estimator.

An estimator supplies its `Scores` and says which `Units` were sampled (`scores.py`). The formulas
for a covariance are in `covariance.py`, and the bootstrap's random draws are in `resampling.py`.
"""

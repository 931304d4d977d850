"""How often 95% intervals cover the truth, over simulated replicates.

Each file of this folder has `DESIGNS`, by name. A design takes a random generator and a number of
replicates. It returns a table with a row for each replicate and a column for each quantity, which
says whether the interval held the truth. A fit that does not converge counts as a miss.
"""

import importlib
import pkgutil

import numpy as np

_FILES = [own.name for own in pkgutil.iter_modules(__path__) if not own.name.startswith("_")]
DESIGNS = {
    name: design
    for file in _FILES
    for name, design in importlib.import_module(f"{__name__}.{file}").DESIGNS.items()
}


def rates(name, replicates, seed=0):
    return DESIGNS[name](np.random.default_rng(seed), replicates).mean()

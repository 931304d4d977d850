"""A reference for trade in general equilibrium, by a fixed point in NumPy. It may be complex."""

import numpy as np


def hat_algebra(flows, change, elasticity, deficits):
    """Wages, price indices and welfare as new over old, and the new flows."""
    output, spending, wage = flows.sum(1), flows.sum(0), np.ones(len(flows))
    for _ in range(100_000):
        terms = flows / spending * change * wage[:, None] ** -elasticity
        spent = spending * wage * output.sum() / (spending @ wage)
        spent = output * wage + spending - output if deficits == "fixed" else spent
        after = terms / terms.sum(0) * spent
        gaps = after.sum(1) / (output * wage)
        if np.abs(gaps - 1).max() < 1e-14:
            price = terms.sum(0) ** (-1 / elasticity)
            return wage, price, spent / spending / price, after
        wage = wage * gaps ** (1 / (2 + elasticity))
        wage = wage * output.sum() / (output @ wage)
    raise np.linalg.LinAlgError("The reference found no wages.")

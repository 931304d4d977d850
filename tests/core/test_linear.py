"""The iterative solvers on their own, since the factorization behind them would hide a fault."""

import jax
import numpy as np
import pytest
from scipy import special

from eqsolve.core.jacobians import Border
from eqsolve.core.linear.low_rank import Links, SymmetricLowRank
from tests.support import close

RNG = np.random.default_rng(0)
ACTIVE = 1.0 * (np.arange(12) != 4)
CHOICES = special.softmax(np.where(ACTIVE[:, None], RNG.normal(size=(12, 30)), -np.inf), 0)
SHARES = np.where(ACTIVE, CHOICES.mean(1), 1)
BORDER = Border(1 - ACTIVE + 1e-10, ACTIVE, RNG.uniform(size=12) * ACTIVE, 0.0)
RHS = RNG.normal(size=13) * np.append(ACTIVE, 1)


def bordered_matrix(responses):
    links = CHOICES @ responses.T
    slopes = (np.diag(links.sum(0)) - links) / SHARES[:, None] + np.diag(BORDER.shift)
    return np.block([[slopes, ACTIVE[:, None]], [BORDER.row, 0]])


@pytest.mark.parametrize("transposed", [False, True])
def test_conjugate_residuals(transposed):
    responses = CHOICES * RNG.uniform(0.5, 2, CHOICES.shape) / 30
    solve = jax.jit(lambda own, border, rhs: own.iterate(border, rhs, transposed, 1e-12))
    found, solved = solve(Links(CHOICES, responses).over(SHARES), BORDER, RHS)
    matrix = bordered_matrix(responses)
    assert solved
    close(found, np.linalg.solve(matrix.T if transposed else matrix, RHS), 1e-9)


def test_conjugate_gradients():
    jacobian = SymmetricLowRank(Links(CHOICES, CHOICES / 30), SHARES)
    step = jax.jit(lambda own, border, rhs: own.step(border, rhs, must_solve=False))
    wanted = np.linalg.solve(bordered_matrix(CHOICES / 30), RHS)[:-1]
    close(step(jacobian, BORDER, RHS), wanted, 1e-3)

import jax
import numpy as np
import pytest

from eqsolve.runtime.special.matrices import product, times_inverse
from tests.support import close


@pytest.mark.parametrize("size", [1, 7, 64, 65])  # the last is the libraries'
def test_products_and_solves_agree_with_numpy(size):
    rng = np.random.default_rng(0)
    root, rows = rng.normal(size=(4, size, 2 * size)), rng.normal(size=(4, 3, size))
    scale = np.geomspace(1e-30, 1, size)
    matrices = root @ root.mT
    close(jax.jit(jax.vmap(product))(rows, matrices), rows @ matrices, 1e-11)
    wanted = np.linalg.solve(matrices, rows.mT).mT
    solve = jax.jit(jax.vmap(times_inverse))
    close(solve(rows, matrices), wanted, 1e-12)
    close(solve(rows * scale, matrices * scale * scale[:, None]) * scale, wanted, 1e-11)

"""The derivative rule of the mixed logit in factors, against autodiff of the plain one."""

import jax
import numpy as np
import pytest

import eqsolve as eq
from eqsolve.demand.maps.factored import FactoredLogit, TastesAndTraits
from tests.support import close


@pytest.mark.parametrize("consumers", [6, 900])  # the product written out, and as a matrix
def test_two_derivatives_in_every_argument(consumers):
    rng = np.random.default_rng(0)
    available = np.array([True, True, False, True, True])
    shapes = [(5,), (consumers, 2), (5, 2), (consumers,)]
    point, direction = ([rng.uniform(0.2, 2, shape) for shape in shapes] for _ in range(2))

    def derivatives(build):
        def loss(arguments):
            delta, *rest = arguments
            return build(*rest).probabilities(delta, available) ** 2 @ np.arange(5.0)

        return jax.tree.leaves(jax.jit(lambda: jax.jvp(jax.grad(loss), [point], [direction]))())

    found = derivatives(lambda tastes, traits, w: FactoredLogit(TastesAndTraits(tastes, traits), w))
    wanted = derivatives(lambda tastes, traits, w: eq.MixedLogit(tastes @ traits.T, w))
    for ours, plain in zip(found, wanted, strict=True):
        assert np.abs(plain).max() > 1e-6
        close(ours, plain, 1e-13)

"""Second derivatives in reverse mode, through loops, in which JAX can drop a custom rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eqsolve as eq
from eqsolve.runtime.special.rewriting import any_log
from tests.support import check_derivatives, close

SIZES, SHARES = np.array([1.0, 2, 0.5]), np.array([0.5, 0.3, 0.2])
X = np.array([[0, 0], [1, 0.3], [0.4, -1]])
LOOPS = {
    "map": lambda function: jax.lax.map(function, SIZES),
    "map_markets": lambda function: eq.map_markets(function, chunk=2)(SIZES),
}


def matched(scale):
    return eq.match(eq.TU(scale * X), [1, 2, 1], [2, 2], solver=eq.Newton()).mu[0, 0]


def inverted(scale):
    return eq.invert(eq.MixedLogit(scale * X.T), SHARES, solver=eq.Newton()).delta[1]


def without_a_logit(scale):
    return eq.PureCharacteristics(scale * X, rule=eq.Sobol(16)).shares(SHARES)[1]


def crossing(scale):
    return eq.NARUM(lambda d, e: d + jnp.exp(scale * X[:, 0] * e / 9), eq.Shared()).shares(
        SHARES / 99
    )[1]


def logged(scale):
    return any_log(scale + jnp.linspace(0.5, 2, 601)).mean()


@pytest.mark.parametrize(
    ("loop", "function"),
    [
        ("map_markets", matched),
        *(("map", own) for own in (inverted, without_a_logit, crossing, logged)),
    ],
)
def test_hessians_through_a_loop_over_markets(loop, function):
    def total(point):
        return jnp.sum(LOOPS[loop](lambda size: function(point[0] * size ** point[1])) ** 2)

    check_derivatives(total, [1.0, 0.5])


def test_a_mixed_derivative_in_what_the_gradient_holds_fixed():
    def total(weight, scale):
        return jnp.sum(LOOPS["map"](lambda size: jnp.sin(weight * inverted(scale * size))))

    by_weight = jax.jit(jax.grad(total))
    wanted = (by_weight(0.5, 1 + 1e-5) - by_weight(0.5, 1 - 1e-5)) / 2e-5
    close(jax.jit(jax.jacfwd(jax.grad(total), 1))(0.5, 1.0), wanted, rtol=1e-6)

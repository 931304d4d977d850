"""ETU by a user's own `build`. The argument is a file of simulated markets."""

import sys

import jax.numpy as jnp
import numpy as np

import eqsolve as eq


def build(theta, cells):
    alpha = theta[0] * cells["u"] + theta[1] * jnp.tanh(cells["v"])
    return eq.ETU(alpha, theta[2] * cells["v"], jnp.exp(theta[3]))


arrays = np.load(sys.argv[1])
data = eq.MatchingData.from_arrays(arrays["counts"], {"u": arrays["u"], "v": arrays["v"]})
fit = eq.fit(eq.MatchingModel(build, np.zeros(4)), data)
print(fit.summary())
print(*fit.params)

"""`diagnose`, which serves the core and both families of models, and so sits above them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from eqsolve.core.diagnosis import Diagnosis, Probe
from eqsolve.core.solve import UsersSystem, supply_system
from eqsolve.demand.maps.base import DemandMap
from eqsolve.matching.equilibrium.system import Market
from eqsolve.matching.functions.base import AbstractMatchingFunction
from eqsolve.runtime.arrays import as_vector, cast
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.errors import InputError


def diagnose(Q: Any, q: Any, m: ArrayLike | None = None, *, bounds: Any = None) -> Diagnosis:
    """Probe the paper's assumptions, and give a witness for each one that fails.

    They are balance, weak substitutes, connected strict substitutes, responsiveness and pivotal
    substitutes. A pass is evidence, not proof. A failure need not rule out an equilibrium: ETU
    is not responsive, yet has one under `Balanced`.

    Args:
        Q: A function as for `solve`, a demand map, or a matching function.
        q: The targets; the shares; or the margins `n`, or the pair `(n, m)`.
        m: For a matching function, the other margins. Goods are then the x types, then the y.
        bounds: As for `solve`.
    """
    with jax.enable_x64(True):
        start = None
        if isinstance(Q, AbstractMatchingFunction):
            Q, q, start = _matching_supply(Q, q if m is None else (q, m))
        elif isinstance(Q, DemandMap):
            demand, everything = cast(Q.checked(len(as_vector(q, "q")))), jnp.ones(len(q), bool)
            start = demand.start(jnp.log(jnp.asarray(q)), everything)
            Q = jax.tree_util.Partial(demand.market_shares, available=everything)
        system = cast(supply_system(Q, q, bounds))

        def supply(points: np.ndarray) -> np.ndarray:
            # Equal batches share one compilation.
            batches = np.resize(points, (-(-len(points) // 8), 8, system.size))
            return np.vstack([_quantities(system, batch) for batch in batches])[: len(points)]

        centre = (
            np.zeros(system.size) if start is None else np.nan_to_num(start, posinf=0, neginf=0)
        )
        return Probe(
            supply,
            lambda p: np.asarray(system.prices(jnp.asarray(p))),
            np.asarray(system.target),
            centre,
        ).run()


@compiled("the probes of Q")
def _quantities(system: UsersSystem, points: jax.Array) -> jax.Array:
    return jax.lax.map(system.quantities, points)


def _matching_supply(function: AbstractMatchingFunction, margins: Any) -> tuple[Any, ...]:
    if not isinstance(margins, tuple | list) or len(margins) != 2 or not np.ndim(margins[0]):
        raise InputError("A matching function needs both margins: eq.diagnose(function, n, m).")
    n, m = as_vector(margins[0], "n"), as_vector(margins[1], "m")
    market = cast(Market(function.checked((len(n), len(m))), n, m, None, False))

    def supply(p: jax.Array) -> jax.Array:
        mass = market.mass(p)
        return jnp.concatenate([-mass.sum(1), mass.sum(0)])

    return supply, np.concatenate([-n, m]), market.start()

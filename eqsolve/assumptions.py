"""`diagnose`, which serves the core and both families of models, and so sits above them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from eqsolve.core.diagnosis import Diagnosis, Failure, Probe
from eqsolve.core.probes.slopes import Subject, slope_faults
from eqsolve.core.solve import UsersSystem, supply_subject, supply_system
from eqsolve.demand.invert import demand_subjects
from eqsolve.demand.maps.base import DemandMap
from eqsolve.demand.system import Inversion
from eqsolve.matching.equilibrium.faults import matching_subject
from eqsolve.matching.equilibrium.system import Market
from eqsolve.matching.functions.base import AbstractMatchingFunction
from eqsolve.runtime.arrays import as_vector, cast
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.errors import InputError


def diagnose(Q: Any, q: Any, m: ArrayLike | None = None, *, bounds: Any = None) -> Diagnosis:
    """Probe the paper's assumptions, and give a witness for each one that fails.

    They are balance, weak substitutes, connected strict substitutes, responsiveness and pivotal
    substitutes; and for a function of your own, that its first and second derivatives in the
    prices agree with its values. A pass is evidence, not proof. A failure need not rule out an
    equilibrium: ETU is not responsive, yet has one under `Balanced`.

    Args:
        Q: A function as for `solve`, a demand map, or a matching function.
        q: The targets; the shares; or the margins `n`, or the pair `(n, m)`.
        m: For a matching function, the other margins. Goods are then the x types, then the y.
        bounds: As for `solve`.
    """
    with jax.enable_x64(True):
        start, subjects = None, None
        if isinstance(Q, AbstractMatchingFunction):
            market = _market(Q, q if m is None else (q, m))
            Q, q = jax.tree_util.Partial(_margins, market), np.concatenate([-market.n, market.m])
            start, subjects = market.start(), [matching_subject(market)]
        elif isinstance(Q, DemandMap):
            demand, everything = cast(Q.checked(len(as_vector(q, "q")))), jnp.ones(len(q), bool)
            start = demand.start(jnp.log(jnp.asarray(q)), everything)
            subjects = demand_subjects(Inversion(demand, jnp.asarray(q), everything))[:1]
            Q = jax.tree_util.Partial(demand.market_shares, available=everything)
        system = cast(supply_system(Q, q, bounds))

        def supply(points: np.ndarray) -> np.ndarray:
            # Equal batches share one compilation.
            batches = np.resize(points, (-(-len(points) // 8), 8, system.size))
            return np.vstack([_quantities(system, batch) for batch in batches])[: len(points)]

        centre = (
            np.zeros(system.size) if start is None else np.nan_to_num(start, posinf=0, neginf=0)
        )
        probe = Probe(
            supply,
            lambda p: np.asarray(system.prices(jnp.asarray(p))),
            np.asarray(system.target),
            centre,
        )
        found = probe.run()
        for subject in [supply_subject(system)] if subjects is None else subjects:
            found = _with_derivatives(found, probe, subject)
        return found


def _with_derivatives(found: Diagnosis, probe: Probe, subject: Subject) -> Diagnosis:
    """With the checks of the derivatives, unless JAX cannot take any, as of a callback."""
    # The other probes have equal prices, which can lie exactly on a kink.
    prices = list(probe.points[1:-2])
    is_matching = isinstance(subject.owner, Market)
    points = [np.array(subject.owner.effects(p)) for p in prices] if is_matching else prices
    if (faults := slope_faults(subject, points, order=2, backward=True)) is None:
        return found
    names, failures = ("first derivatives", "second derivatives"), []
    for fault in faults[:1]:
        goods = np.add(fault.where, [0, len(subject.owner.n)]) if is_matching else fault.where
        witness = tuple(map(int, np.unique(goods))), probe.prices(prices[fault.point])
        failures.append(Failure(names[fault.order - 1], *witness, fault.detail))
    # A wrong first derivative leaves nothing to check the second against.
    checked = names[: faults[0].order] if faults else names
    return Diagnosis((*found.checked, *checked), (*found.failures, *failures))


@compiled("the probes of Q")
def _quantities(system: UsersSystem, points: jax.Array) -> jax.Array:
    return jax.lax.map(system.quantities, points)


def _market(function: AbstractMatchingFunction, margins: Any) -> Market:
    if not isinstance(margins, tuple | list) or len(margins) != 2 or not np.ndim(margins[0]):
        raise InputError("A matching function needs both margins: eq.diagnose(function, n, m).")
    n, m = as_vector(margins[0], "n"), as_vector(margins[1], "m")
    return cast(Market(function.checked((len(n), len(m))), n, m, None, False))


def _margins(market: Market, p: jax.Array) -> jax.Array:
    mass = market.mass(p)
    return jnp.concatenate([-mass.sum(1), mass.sum(0)])

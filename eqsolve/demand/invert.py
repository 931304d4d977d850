"""`invert`: the mean utilities that reproduce observed shares."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from eqsolve.core.equilibrium import End, Explanations, Options, Report, Result, solve_or_raise
from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import AbstractNormalization, Pin, checked_normalization
from eqsolve.core.probes.slopes import Subject, in_goods, refuse_bad_slopes
from eqsolve.core.problem import Problem
from eqsolve.core.solve import checked_init
from eqsolve.core.solvers.auto import Auto
from eqsolve.core.solvers.base import Solver
from eqsolve.demand.maps import optional
from eqsolve.demand.maps.base import DemandMap, Goods, refuse_too_large
from eqsolve.demand.maps.faults import FEWEST_NODES, too_few_nodes
from eqsolve.demand.maps.mistakes.floor import refuse_shares_below_floor
from eqsolve.demand.maps.narum.base import NARUM, refuse_broken_utility
from eqsolve.demand.maps.population import Population
from eqsolve.demand.system import Inversion
from eqsolve.runtime.arrays import as_mask, as_vector, cast, concrete, is_abstract, rounding_gap
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.compilation.programs import eval_context
from eqsolve.runtime.errors import InputError, NoEquilibriumError, listing, raise_problems, warn
from eqsolve.runtime.labels import refuse_reordered


class Inverted(Result):
    """What `invert` returns: `delta` (-inf for an unavailable good), and how the solve went."""

    delta: Goods

    def __repr__(self) -> str:
        return self._describe(delta=self.delta)


def checked_map(demand: object, size: int) -> DemandMap:
    if not isinstance(demand, DemandMap):
        raise InputError(
            "Expected a demand map such as eq.Logit() or eq.NARUM(utility, shocks), but got "
            f"{demand!r:.60}."
        )
    demand = demand.checked(size)
    refuse_too_large(demand, size)
    return demand


def invert(
    demand: DemandMap,
    shares: ArrayLike,
    *,
    normalization: AbstractNormalization = Pin(0, 0.0),
    available: ArrayLike | None = None,
    solver: Solver = Auto(),
    init: Inverted | ArrayLike | None = None,
    throw: bool = True,
    history: bool = False,
) -> Inverted:
    """Find the `delta` at which `demand.shares(delta)` equals `shares`.

    The result is differentiable, to any order, in the map's parameters, the shares and `K`.

    Args:
        demand: `Logit`, `NestedLogit`, `MixedLogit`, `Probit`, `PureCharacteristics` or `NARUM`;
            or one of those `with_mistakes`.
        shares: One positive share per good, the outside good's first. They sum to one; a gap of
            under one part in a million is taken for rounding, and rescaled away.
        normalization: Acts on `delta`. For a NARUM it changes more than the level.
        available: A mask of the goods on offer. The others have a share of zero.
        solver: The method, with its `tol` and `max_steps`.
        init: Where to start: an earlier result, or a `delta`.
        throw: If true, a failure raises, or gives NaN under `jit` and `vmap`. If false, the last
            iterate comes back with its status.
        history: Record the residual after each step, in `.history`.
    """
    observed = as_vector(shares, "shares")
    size = len(observed)
    mask = np.ones(size, bool) if available is None else as_mask(available, "available", (size,))
    system = Inversion(checked_map(demand, size), observed, mask)  # type: ignore[arg-type]
    refuse_reordered("goods", ((demand, observed, available), -1))
    if throw:
        refuse_broken_utility(system.demand, mask)
    found = solve_or_raise(
        Problem(system, checked_normalization(normalization, size)),
        checked_init(init.delta if isinstance(init, Inverted) else init, size),
        Options(solver, throw, history),
        _finish,
        Explanations(_explain_inputs, _explain_end),
    )
    if throw and optional.may_lack_nodes(system.demand) and not is_abstract((system, found.delta)):
        known = jax.tree.map(concrete, cast((system, found.delta)))
        with eval_context():
            thin = np.flatnonzero(np.asarray(_support(*known)) < FEWEST_NODES)
        if thin.size:
            warn(too_few_nodes(f"goods {listing(thin)}"))
    return found


@compiled("a check of the nodes")
def _support(system: Inversion, delta: Goods) -> Goods:
    return optional.effective_nodes(
        system.demand, jnp.where(system.available, delta, 0), system.available
    )


def _finish(system: Inversion, p: Vector, report: Report) -> Inverted:
    return Inverted(report, jnp.where(system.available | jnp.isnan(p), p, -jnp.inf))


def explain(problem: Problem) -> None:
    """Raise if the inputs, or the slopes of a user's function, show why a fit's market failed."""
    _explain_inputs(problem)
    _explain_slopes(problem, [])


def _utilities(system: Inversion, delta: Goods) -> jax.Array:
    """The utilities of a few consumers, so that their derivatives can be checked."""
    demand = optional.without_mistakes(system.demand)
    found: jax.Array | None
    if isinstance(demand, NARUM):
        shocks = demand.shocks.typical(len(delta))
        found = jax.vmap(lambda *shock: demand.utility(delta, *shock))(*shocks)
    else:
        found = optional.some_utilities(demand, delta)
    return jnp.where(system.available, 0 * delta if found is None else found, 0)


def _shares(system: Inversion, delta: Goods) -> Goods:
    return system.demand.probabilities(delta, system.available)


def demand_subjects(system: Inversion) -> list[Subject]:
    """The parts of a map that the user may have written, with the innermost first."""
    shares = Subject("the demand map", _shares, system, in_goods)
    demand = optional.without_mistakes(system.demand)
    if isinstance(demand, NARUM | Population):
        return [Subject("the utility", _utilities, system, in_goods), shares]
    return [] if type(demand).__module__.startswith("eqsolve.") else [shares]


def _explain_slopes(problem: Problem, ends: list[np.ndarray]) -> None:
    assert isinstance(problem.system, Inversion)
    for subject in demand_subjects(problem.system):
        refuse_bad_slopes(subject, [np.asarray(problem.begin(None).p), *ends])


def _explain_end(problem: Problem, end: End) -> None:
    if end.may_be_slopes:
        _explain_slopes(problem, [end.p])


def _explain_inputs(problem: Problem) -> None:
    system = problem.system
    assert isinstance(system, Inversion)
    shares, available = np.asarray(system.observed), np.asarray(system.available)
    problems = []
    if (bad := np.flatnonzero(available & ~(shares > 0))).size:
        problems.append(
            f"The shares of goods {listing(bad)} are zero, negative or NaN, which no finite delta "
            "gives. Leave those goods out with available=."
        )
    if (bad := np.flatnonzero(~available & (shares > 0))).size:
        problems.append(f"Goods {listing(bad)} are not available, so their shares must be zero.")
    if abs((total := shares[available].sum()) - 1) > rounding_gap():
        remedy = "Put the outside good's share in front, or rescale them."
        if abs(total - 100) < 1:
            remedy = "They look like percentages: divide them by 100."
        problems.append(f"The shares sum to {total:.10g}, but must sum to one. {remedy}")
    rule, mass = problem.normalization, system.demand.mass()
    if isinstance(rule, Pin) and not available[rule.index]:
        problems.append(f"{rule} pins a good that is not available. Pin another, or use eq.Mean.")
    if mass is not None and mass != 1 and not available[0]:
        problems.append("With no good 0 to take the rest, the weights must sum to one.")
    raise_problems(problems + system.demand.faults(available))
    if (inner := optional.without_mistakes(system.demand)) is not system.demand:
        raise_problems(inner.faults(available))
    raise_problems(system.demand.faults_at(np.asarray(problem.begin(None).p), available))
    if mass is not None and available[0] and shares[0] / total <= 1 - mass:
        raise NoEquilibriumError(
            f"The consumers' weights sum to {float(mass):.6g}, which cannot supply inside shares "
            f"that sum to {1 - shares[0]:.6g}. Scale the weights to sum to one."
        )
    refuse_shares_below_floor(system.demand, shares / total, available)

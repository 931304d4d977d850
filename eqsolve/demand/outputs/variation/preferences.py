"""One consumer's utilities under each kind of demand map, before a change and after it.

A *consumer* is one of a map's nodes. What is still random about her is of one of three kinds:
errors that are added to utility, independent shocks that are not, or one scalar shock.
"""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eqsolve.demand.maps import optional
from eqsolve.demand.maps.base import Consumers, DemandMap, Goods
from eqsolve.demand.maps.characteristics import PureCharacteristics
from eqsolve.demand.maps.distributions import MEDIAN, Distribution
from eqsolve.demand.maps.factored import FactoredLogit
from eqsolve.demand.maps.logit import Logit, MixedLogit, NestedLogit
from eqsolve.demand.maps.narum.base import NARUM
from eqsolve.demand.maps.narum.draws import Draws
from eqsolve.demand.maps.narum.independent import Independent
from eqsolve.demand.maps.narum.shared import Shared
from eqsolve.demand.maps.probit.base import Probit
from eqsolve.demand.maps.quadrature import GaussHermite
from eqsolve.demand.outputs.variation.integrals import Codes, Each
from eqsolve.demand.outputs.variation.transfers import Situation
from eqsolve.runtime.tracing import Module

Table = Float[Array, "N U"]  # consumers × the goods that exist before the change or after it


class Kind(enum.Enum):
    ADDITIVE = enum.auto()
    INDEPENDENT = enum.auto()
    SCALAR = enum.auto()


def kind_of(demand: DemandMap) -> Kind | None:
    """It is None for a map that does not show the utilities behind its choices."""
    own = demand.shocks if isinstance(demand, NARUM) else demand
    if isinstance(own, Logit | MixedLogit | NestedLogit | Probit | Draws):
        return Kind.ADDITIVE
    if isinstance(own, Shared | PureCharacteristics):
        return Kind.SCALAR
    if isinstance(own, Independent):
        return Kind.INDEPENDENT
    return Kind.ADDITIVE if hasattr(demand, "logit_utilities") and own is demand else None


def distribution_of(demand: Any) -> Distribution:
    """That of the shocks of a map that is not `ADDITIVE`."""
    return getattr(demand, "shocks", demand).dist


def _other_tastes(demand: DemandMap) -> tuple[Array, Consumers] | None:
    """The nodes and weights of a probit's factors, or of all but the first of the pure tastes."""
    if isinstance(demand, PureCharacteristics):
        if demand.nodes is not None and demand.weights is not None:
            return demand.nodes, demand.weights / demand.weights.sum()
        dimensions = demand.x.shape[1] - 1
    elif isinstance(demand, Probit) and demand.loadings is not None:
        dimensions = demand.loadings.shape[1]
    else:
        return None
    nodes, weights = demand.rule.nodes(dimensions)
    return jnp.asarray(nodes), jnp.asarray(weights)


def weights_of(demand: DemandMap, delta: Goods) -> Consumers:
    """As they count in the shares, so they need not sum to one."""
    demand = optional.without_mistakes(demand)
    if (weights := optional.consumer_weights(demand)) is not None:
        return weights
    found = _other_tastes(demand) or optional.logit_utilities(demand, delta)
    return jnp.ones(1) if found is None else found[1]


def utilities_of(demand: DemandMap, delta: Goods, who: Array, shock: Any) -> Goods:
    """One consumer's utilities. Any additive errors are left out, and set the unit."""

    def own(rows: Array) -> Array:
        return rows[jnp.minimum(who, len(rows) - 1)]  # any further consumers are padding

    if isinstance(demand, NARUM):
        shocks = demand.shocks
        if isinstance(shocks, Draws):
            return demand.utility(delta, own(shocks.nodes)) / shocks.smoothing
        tastes = shocks.personal_tastes()
        return demand.utility(delta, shock, *(() if tastes is None else (own(tastes),)))
    if (others := _other_tastes(demand)) is not None:
        if isinstance(demand, PureCharacteristics):
            return delta + demand.x[:, 0] * shock + demand.x[:, 1:] @ own(others[0])
        assert isinstance(demand, Probit) and demand.scale is not None
        assert demand.loadings is not None
        return (delta + demand.loadings @ own(others[0])) / jnp.abs(demand.scale)
    if isinstance(demand, FactoredLogit):
        return delta + (demand.factors.traits * own(demand.factors.tastes)).sum(1)
    if isinstance(demand, MixedLogit | NestedLogit):
        return delta + own(demand.mu)
    found = optional.logit_utilities(demand, delta)
    return delta if found is None else own(found[0])


def typical_shocks(demand: DemandMap, consumers: int, goods: int) -> Array | None:
    """The median shock, for each of some consumers."""
    if (kind := kind_of(demand)) is Kind.ADDITIVE:
        return None
    shape = (consumers, goods) if kind is Kind.INDEPENDENT else (consumers,)
    return jnp.full(shape, distribution_of(demand).grid()[MEDIAN])


class Side(Module):
    """Some consumers before the change, or after it."""

    situation: Situation
    who: Codes
    places: Int[Array, "U"]  # of each good among this side's own, or -1

    @property
    def available(self) -> Bool[Array, "U"]:
        return (self.places >= 0) & self.situation.available[self.places]

    def utilities(self, taken: Each | None = None, shocks: Array | None = None) -> Table:
        """Once each has given up her sum. A good that she cannot choose has -inf."""
        situation, transfer = self.situation, self.situation.transfer
        if shocks is not None and shocks.ndim == 2:
            goods = jnp.arange(len(situation.index))
            shocks = shocks[:, jnp.argmax(self.places == goods[:, None], 1)]
        # An agent's own income moves only her own utilities, so one map then serves them all.
        is_one_map = taken is None or transfer is None or transfer.agents is not None
        shared = situation.at(taken) if is_one_map else None

        def of(who: Array, own: Array | None, shock: Array | None) -> Goods:
            return utilities_of(*(shared or situation.at(own)), who, shock)

        found = jax.vmap(of)(self.who, taken, shocks)
        return jnp.where(self.available, found[:, self.places], -jnp.inf)

    def marginal_utilities(self, gifts: Any = 1.0, taken: float = 0.0) -> tuple[Table, Table]:
        """The utilities at a typical shock, and their slopes as the consumers get these gifts."""
        zeros = jnp.zeros(len(self.who))
        shocks = typical_shocks(self.situation.at()[0], len(zeros), len(self.places))
        return jax.jvp(lambda t: self.utilities(t, shocks), (zeros + taken,), (zeros - gifts,))


def joint_errors(old: Side, new: Side) -> tuple[Callable[..., Array], Bool[Array, ""]]:
    """The choice probabilities among the goods of both sides, as a function of the utilities.

    The second result says whether the additive errors are the same on both sides, and stay so when
    money is taken.
    """
    size, is_new, is_old = len(new.places), new.places >= 0, old.places >= 0
    is_kept = old.available & new.available
    before, after = old.situation.at()[0], new.situation.at()[0]
    transfer = new.situation.transfer
    assert transfer is not None

    def described(demand: Any, places: Array) -> Array:
        """What must not change: by pair of goods, or else one number."""
        if isinstance(demand, NestedLogit):
            nests, rho = demand.nests[places], demand.rho
            rho = rho.at[nests].get(mode="fill", fill_value=0) if rho.ndim else rho
            return jnp.where((nests[:, None] == nests) & ~np.eye(size, dtype=bool), rho, 0)
        if isinstance(demand, Probit):
            cov, scale = demand.cov, demand.scale
            return jnp.square(scale) if cov is None else cov[places][:, places]  # type: ignore[arg-type]
        shocks = demand.shocks if isinstance(demand, NARUM) else None
        return shocks.smoothing if isinstance(shocks, Draws) else jnp.ones(())

    first = described(before, old.places)
    zero = jnp.zeros(() if transfer.agents is None else transfer.agents)
    second, by_money = jax.jvp(
        lambda taken: 1.0 * described(new.situation.at(taken)[0], new.places), (zero,), (zero + 1,)
    )
    is_same = jnp.isclose(first, second, 1e-9, 0) & (by_money == 0)
    is_sound = jnp.all(is_same | ~(is_kept[:, None] & is_kept))
    errors: DemandMap = Logit()
    if isinstance(after, NestedLogit) and isinstance(before, NestedLogit):
        nests = jnp.where(is_new, after.nests[new.places], before.nests[old.places])
        errors = NestedLogit(nests, after.rho)
        # The two sides may number their nests differently, which would misplace a good that left.
        joined = described(errors, jnp.arange(size))
        is_sound &= jnp.all((joined == first) | ~(old.available[:, None] & old.available))
        is_sound &= jnp.all(after.rho >= 0)
    elif isinstance(after, Probit) and after.cov is None:
        errors = Probit(loadings=np.zeros((size, 1)), rule=GaussHermite(1))
    elif isinstance(after, Probit):
        in_new, in_old = (own[:, None] & own for own in (is_new, is_old))
        cov = jnp.where(in_new, second, jnp.where(in_old, first, np.eye(size)))
        exists = old.available | new.available
        is_sound &= jnp.all(in_new | in_old | ~(exists[:, None] & exists))
        rules = [own.rule for own in (after, before) if len(own.cov) == size]  # type: ignore[attr-defined]
        errors = Probit(cov, rule=rules[0] if rules else None)
    return errors.probabilities, is_sound

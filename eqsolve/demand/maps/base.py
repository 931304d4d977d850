"""`DemandMap`, the interface of a demand system, and the checks that every map gets.

A demand map takes the mean utilities δ of J goods to their market shares,

    s_j(δ) = Pr(U_j ≥ U_k for every available good k),

where U_j is a random consumer's utility from good j. Good 0 is the outside good, if there is one.
"""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from eqsolve.runtime.arrays import as_mask, as_vector, cast, concrete, is_abstract
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.compilation.programs import eval_context
from eqsolve.runtime.errors import raise_problems
from eqsolve.runtime.labels import refuse_reordered
from eqsolve.runtime.memory import require_memory

Goods = Float[Array, "J"]
Available = Bool[Array, "J"]
Consumers = Float[Array, "I"]
Choices = Float[Array, "I J"]


class DemandMap(eqx.Module):
    """A map from the goods' mean utilities `delta` to their shares.

    A subclass must give `probabilities`, and nothing else. Its Jacobian then comes from automatic
    differentiation, unless it derives from `MapWithSlopes` in `slopes.py`. The methods that only
    some maps have, such as `welfare`, are listed in `optional.py`.
    """

    # Whether adding one number to every delta is known to leave the shares unchanged.
    invariant: ClassVar[bool] = False
    # Whether every good has a positive share at every delta, as under a logit error.
    is_smooth: ClassVar[bool] = False
    # Whether a share falls like the tail of a normal distribution as its delta falls.
    has_normal_tails: ClassVar[bool] = False
    # Whether the slopes of the shares jump, as when the best good at a node changes.
    has_kinks: ClassVar[bool] = False
    # Whether one evaluation is a long program, with nested searches for roots.
    is_long: ClassVar[bool] = False

    @abc.abstractmethod
    def probabilities(self, delta: Goods, available: Available) -> Goods:
        """The probability of choosing each good. They sum to one over the available goods.

        Every entry of `delta` is finite, including those of goods that are not available.
        """

    def shares(self, delta: ArrayLike, available: ArrayLike | None = None) -> Goods:
        """The share of each good, given one mean utility `delta` for each.

        `available` is a mask of the goods on offer. A good that is not available, or whose `delta`
        is `-inf`, has a share of zero.
        """
        vector = as_vector(delta, "delta")
        refuse_reordered("goods", ((self, vector, available), -1))
        mask = vector != -np.inf
        if available is not None:
            mask &= as_mask(available, "available", vector.shape)
        demand, vector = cast((self.checked(len(vector)), vector))
        refuse_too_large(demand, len(vector), solving=False)
        refuse_faults(demand, mask)
        shares = _compiled_shares(demand, vector, mask)
        if not is_abstract(shares) and np.isnan(concrete(shares)).any():  # type: ignore[arg-type]
            raise_problems(demand.faults_at(*jax.tree.map(concrete, (vector, mask))))
        return shares

    def integration_error(self, delta: ArrayLike, available: ArrayLike | None = None) -> Goods:
        """How much each share changes when the map's quadrature rule is made twice as fine.

        Nodes that you passed in cannot be refined, so their error is not counted. The result is
        therefore zero for a `MixedLogit` or for `Draws`.
        """
        finer = self.refined().shares(delta, available)
        return jnp.abs(finer - self.shares(delta, available))

    def market_shares(self, delta: Goods, available: Available) -> Goods:
        """The shares of the whole market, with no check of the arguments."""
        return in_whole_market(self.probabilities(delta, available), self.mass())

    def mass(self) -> Float[Array, ""] | None:
        """The total weight of the consumers, or None if it is always one."""
        return None

    def start(self, log_shares: Goods, available: Available) -> Goods:
        """A guess of the delta that gives these shares, from which an inversion starts."""
        return jnp.zeros_like(log_shares)

    @property
    def name(self) -> str:
        """What summaries and errors call this map."""
        return type(self).__name__

    @property
    def nodes_per_good(self) -> int:
        """Roughly how many numbers one evaluation holds at once for each good."""
        return 1

    def numbers_held(self, size: int, solving: bool) -> float:
        """Roughly how many numbers an evaluation of `size` goods holds, or their inversion does."""
        return 2.0 * size * self.nodes_per_good

    @property
    def own_rule(self) -> str | None:
        """The map's own quadrature rule in words, or None if its error cannot matter to a fit."""
        return None

    def refined(self) -> Self:
        """The same map with its own quadrature rule twice as fine."""
        return self

    def checked(self, size: int) -> Self:
        """The map ready for a market of `size` goods. A shape that does not fit raises an error."""
        return self

    def in_range(self, available: Available) -> Bool[Array, ""]:
        """Whether the parameters define a demand system. It must work on traced values."""
        return jnp.array(True)

    def faults(self, available: np.ndarray) -> list[str]:
        """A message for each thing that is wrong with the parameters, which are concrete here."""
        return []

    def faults_at(self, delta: np.ndarray, available: np.ndarray) -> list[str]:
        """Messages that say why the shares are NaN at this delta, if the map can tell."""
        return []


def in_whole_market(probabilities: Goods, mass: Float[Array, ""] | None) -> Goods:
    """The shares when consumers of total weight `mass` choose, and all others take good 0."""
    if mass is None:
        return probabilities
    return mass * probabilities + (jnp.arange(len(probabilities)) == 0) * (1 - mass)


def refuse_too_large(demand: DemandMap, size: int, solving: bool = True) -> None:
    """Raise an error if a market of `size` goods would not fit in memory."""
    what = f"{demand.name} with {size:,} goods"
    require_memory(demand.numbers_held(size, solving), what, "Use fewer nodes or goods.")


def refuse_faults(demand: DemandMap, available: Any) -> None:
    """Raise an error with the map's `faults`. Traced values are not checked."""
    if not is_abstract((demand, available)):
        demand, available = jax.tree.map(concrete, cast((demand, available)))
        with eval_context():
            raise_problems(demand.faults(available))


@compiled("the shares")
def _compiled_shares(demand: DemandMap, delta: Goods, available: Available) -> Goods:
    shares = demand.market_shares(jnp.where(available, delta, 0), available)
    return shares * jnp.where(demand.in_range(available), 1, jnp.nan)

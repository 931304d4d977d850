"""Non-additive random utility (NARUM), in which the user writes `utility(delta, shock)`.

The share of good j is

    s_j(δ) = Pr(U_j(δ_j, ε) ≥ U_k(δ_k, ε) for every available k).

How that is integrated depends on the distribution of ε, and is left to a `Shocks`.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from eqsolve.demand.maps import optional
from eqsolve.demand.maps.base import Available, Choices, Consumers, DemandMap, Goods, refuse_faults
from eqsolve.demand.maps.slopes import AnySlopes, MapWithSlopes, SlopeMatrix
from eqsolve.demand.maps.weights import total_weight
from eqsolve.runtime.arrays import concrete, working_dtype
from eqsolve.runtime.compilation.compiled import compiled
from eqsolve.runtime.compilation.programs import eval_context
from eqsolve.runtime.errors import InputError, listing
from eqsolve.runtime.tracing import as_pytree, trace_array

Utility = Callable[..., Goods]
GridUtilities = Float[Array, "grid J"]  # each good's utility at the quantiles of its shock


class Shocks(eqx.Module):
    """How a NARUM's shocks are distributed, and so how its shares are integrated.

    A method or flag with the name of one in `DemandMap`, `MapWithSlopes` or `optional.py` means the
    same here, and takes the `utility` where it needs it. A subclass that can invert the shares
    directly adds `inverse(utility, target, delta, available)`.
    """

    has_rough_slopes: ClassVar[bool] = False
    has_cutoffs: ClassVar[bool] = False
    is_long: ClassVar[bool] = False
    is_smooth: ClassVar[bool] = False
    matrices: ClassVar[int] = 0  # how many arrays of goods × goods one evaluation holds

    @abc.abstractmethod
    def probabilities(self, utility: Utility, delta: Goods, available: Available) -> Goods: ...

    @abc.abstractmethod
    def with_slopes(
        self, utility: Utility, delta: Goods, available: Available
    ) -> tuple[Goods, SlopeMatrix]: ...

    def with_slopes_for_step(
        self, utility: Utility, delta: Goods, available: Available
    ) -> tuple[Goods, AnySlopes]:
        return self.with_slopes(utility, delta, available)

    def start(self, utility: Utility, log_shares: Goods, available: Available) -> Goods:
        return jnp.zeros_like(log_shares)

    def with_general_rule(self) -> "Shocks":
        return self

    def allowing_dominance(self) -> "Shocks":
        return self

    def first_try(self, target: Goods) -> "Shocks | None":
        return None

    @abc.abstractmethod
    def typical(self, size: int) -> tuple[Array, ...]:
        """A few values of each argument that `utility` takes after delta, stacked by argument."""

    def of_some_consumers(self, size: int) -> tuple[Array, ...]:
        """Those arguments for about four consumers, none of whom is far out in the tails."""
        return tuple(own[:: max(len(own) // 4, 1)] for own in self.typical(size))

    @abc.abstractmethod
    def undefined(self, utility: Utility, delta: Goods) -> tuple[np.ndarray, Callable[[int], str]]:
        """A table of shocks × goods that marks unusable utilities, and a name for each row."""

    @abc.abstractmethod
    def nodes_per_good(self) -> int: ...

    def consumer_weights(self) -> Consumers | None:
        """The weights of the consumers, if the user listed them."""
        return None

    def personal_tastes(self) -> Float[Array, "I ..."] | None:
        """The tastes that each listed consumer keeps from one occasion to the next."""
        return None

    def by_consumer(self, utility: Utility, delta: Goods, available: Available) -> Choices:
        return self.probabilities(utility, delta, available)[None]

    def logit_utilities(self, utility: Utility, delta: Goods) -> tuple[Choices, Consumers] | None:
        return None

    def welfare(
        self, utility: Utility, delta: Goods, available: Available
    ) -> tuple[Consumers, Consumers] | None:
        return None

    def consumer_utilities(self, utility: Utility, delta: Goods) -> Choices | None:
        return None

    def checked(self) -> Self:
        return self

    @property
    def own_rule(self) -> str | None:
        return None

    def refined(self) -> Self:
        return self

    def in_range(self, utility: Utility, available: Available) -> Bool[Array, ""]:
        return jnp.array(True)

    def faults(self, utility: Utility, available: np.ndarray) -> list[str]:
        return []

    def faults_at(self, utility: Utility, delta: Any, available: Any) -> list[str]:
        return undefined_faults(self, utility, delta, available)


def in_words(shock: Any) -> str:
    """A shock, printed briefly for a message."""
    return np.array2string(np.asarray(shock), precision=4, threshold=6)


class NARUM(MapWithSlopes):
    """A non-additive random utility model: each consumer picks the good of highest utility.

    Args:
        utility: A JAX function `utility(delta, shock)` that returns one value for each good. A
            good's utility must rise with its own entry of `delta`, and depend on no other entry.
            The function may read prices and parameters from the code around it.
        shocks: How `shock` is distributed. It is `Draws` for a list of consumers with a logit
            error, `Shared` for one scalar shock, or `Independent` for one shock for each good.
    """

    utility: Utility = eqx.field(converter=as_pytree)
    shocks: Shocks

    def __check_init__(self) -> None:
        if not isinstance(self.shocks, Shocks):
            raise InputError(
                "shocks must be eq.Independent(dist), eq.Shared(dist) or eq.Draws(nodes, weights), "
                f"not {self.shocks!r:.60}."
            )

    def probabilities(self, delta: Goods, available: Available) -> Goods:
        return self.shocks.probabilities(self.utility, _with_stand_ins(delta, available), available)

    def with_slopes(self, delta: Goods, available: Available) -> tuple[Goods, SlopeMatrix]:
        return self._among_available(self.shocks.with_slopes, delta, available)

    def with_slopes_for_step(self, delta: Goods, available: Available) -> tuple[Goods, AnySlopes]:
        return self._among_available(self.shocks.with_slopes_for_step, delta, available)

    def with_slopes_at_solution(
        self, delta: Goods, available: Available
    ) -> tuple[Goods, AnySlopes]:
        # For every kind of shock, the slopes for a step are already fully accurate.
        return self.with_slopes_for_step(delta, available)

    def _among_available(
        self, method: Callable[..., Any], delta: Goods, available: Available
    ) -> Any:
        """The shares and slopes that `method` gives, with none for unavailable goods."""
        shares, slopes = method(self.utility, _with_stand_ins(delta, available), available)
        if not isinstance(slopes, jax.Array):  # structured slopes already leave such goods out
            return shares, slopes
        return shares, jnp.where(available[:, None] & available, slopes, 0)

    def start(self, log_shares: Goods, available: Available) -> Goods:
        return self.shocks.start(self.utility, log_shares, available)

    def with_general_rule(self) -> Self:
        return type(self)(self.utility, self.shocks.with_general_rule())

    def allowing_dominance(self) -> Self:
        return type(self)(self.utility, self.shocks.allowing_dominance())

    def first_try(self, target: Goods) -> Self | None:
        shocks = self.shocks.first_try(target)
        return None if shocks is None else type(self)(self.utility, shocks)

    @property
    def has_rough_slopes(self) -> bool:  # type: ignore[override]
        return self.shocks.has_rough_slopes

    @property
    def has_cutoffs(self) -> bool:
        return self.shocks.has_cutoffs

    @property
    def is_long(self) -> bool:  # type: ignore[override]
        return self.shocks.is_long

    def numbers_held(self, size: int, solving: bool) -> float:
        return super().numbers_held(size, solving) + self.shocks.matrices * float(size) ** 2

    def direct_inverse(self) -> Callable[[Goods, Goods, Available], Goods] | None:
        if not hasattr(self.shocks, "inverse"):
            return None
        return functools.partial(self.shocks.inverse, self.utility)

    def mass(self) -> Float[Array, ""] | None:
        return (
            None if (weights := self.shocks.consumer_weights()) is None else total_weight(weights)
        )

    def welfare(self, delta: Goods, available: Available) -> tuple[Consumers, Consumers] | None:
        return self.shocks.welfare(self.utility, delta, available)

    def consumer_utilities(self, delta: Goods) -> Choices | None:
        return self.shocks.consumer_utilities(self.utility, delta)

    def consumer_weights(self) -> Consumers | None:
        return self.shocks.consumer_weights()

    def reweighted(self, factors: Consumers) -> Self:
        return eqx.tree_at(
            lambda own: own.consumer_weights(), self, replace_fn=lambda weights: weights * factors
        )

    def logit_utilities(self, delta: Goods) -> tuple[Choices, Consumers] | None:
        return self.shocks.logit_utilities(self.utility, delta)

    def by_consumer(self, delta: Goods, available: Available) -> tuple[Choices, Consumers]:
        choices = self.shocks.by_consumer(
            self.utility, _with_stand_ins(delta, available), available
        )
        weights = self.shocks.consumer_weights()
        return choices, jnp.ones(1, delta.dtype) if weights is None else weights / weights.sum()

    def personal_tastes(self) -> Float[Array, "I K"] | None:
        tastes = self.shocks.personal_tastes()
        return None if tastes is None else tastes.reshape(len(tastes), -1)

    def mean_utilities(self, delta: Goods) -> Goods | None:
        if (found := self.logit_utilities(delta)) is None:
            return None
        return found[1] @ jnp.where(found[0] > -jnp.inf, found[0], 0) / found[1].sum()

    def some_utilities(self, delta: Goods) -> Choices:
        shocks = self.shocks.of_some_consumers(len(delta))
        return jax.vmap(lambda *shock: self.utility(delta, *shock))(*shocks)

    @property
    def is_smooth(self) -> bool:  # type: ignore[override]
        return self.shocks.is_smooth

    @property
    def name(self) -> str:
        return f"NARUM with {type(self.shocks).__name__} shocks"

    @property
    def nodes_per_good(self) -> int:
        return 4 * self.shocks.nodes_per_good()

    @property
    def own_rule(self) -> str | None:
        return self.shocks.own_rule

    def refined(self) -> Self:
        return type(self)(self.utility, self.shocks.refined())

    def checked(self, size: int) -> Self:
        shocks = self.shocks.checked()
        shapes = [own.shape[1:] for own in jax.eval_shape(lambda: shocks.typical(size))]
        example = [jax.ShapeDtypeStruct(shape, working_dtype()) for shape in ((size,), *shapes)]
        name = f"utility(delta, shock{', taste' * (len(shapes) - 1)})"
        utility = trace_array(self.utility, *example, shape=(size,), name=name)
        return type(self)(utility, shocks)

    def in_range(self, available: Available) -> Bool[Array, ""]:
        return self.shocks.in_range(self.utility, available)

    def faults(self, available: np.ndarray) -> list[str]:
        falls = np.flatnonzero(available & np.asarray(_falls_in_delta(self, available)))
        if falls.size:
            return [
                f"utility is decreasing in delta for goods {listing(falls)}, but it must be "
                "increasing. Change the sign of delta."
            ]
        return self.shocks.faults(self.utility, available)

    def faults_at(self, delta: np.ndarray, available: np.ndarray) -> list[str]:
        with eval_context():
            known = jax.tree.map(concrete, self)
            return known.shocks.faults_at(known.utility, delta, available)


def refuse_broken_utility(demand: DemandMap, available: Any) -> None:
    """Raise an error if a NARUM's utility or a chance of mistakes is unusable, before any solve."""
    if isinstance(demand, NARUM) or optional.without_mistakes(demand) is not demand:
        refuse_faults(demand, available)


def undefined_faults(shocks: Shocks, utility: Utility, delta: Any, available: Any) -> list[str]:
    """A message that names a shock and a good at which the utility is not finite, if any."""
    if not np.isfinite(delta[available]).all():
        return []
    bad, named = shocks.undefined(utility, _with_stand_ins(delta, available))
    if not (bad := bad & available).any():
        return []
    row, good = np.argwhere(bad)[0]
    others = np.setdiff1d(np.flatnonzero(bad.any(0)), good)
    return [
        f"The utility of good {good} is not finite at {named(row)}, with delta = {delta[good]:.6g}."
        + f" It also fails for goods {listing(others)}." * bool(others.size)
        + " Define it there, bound the shock inside the utility, or start at another delta."
    ]


def _with_stand_ins(delta: Goods, available: Available) -> Goods:
    """`delta`, with the largest available entry in place of each unavailable one.

    The utility is computed for all goods, and may not be defined at an arbitrary delta.
    """
    return jnp.where(
        available, delta, jax.lax.stop_gradient(delta).max(where=available, initial=-jnp.inf)
    )


@compiled("a check of the utility", runs_once=True)
def _falls_in_delta(demand: NARUM, available: Any) -> Available:
    """The goods whose utility falls in delta at every probe, so that no range of delta works."""
    size = len(available)

    def slopes(level: Array, shock: tuple[Array, ...]) -> Goods:
        delta = jnp.full(size, level)
        return jax.jvp(lambda d: demand.utility(d, *shock), (delta,), (jnp.ones_like(delta),))[1]

    levels = jnp.array([-0.7, 0.4, 1.9], working_dtype())
    found = jax.vmap(jax.vmap(slopes, (None, 0)), (0, None))(levels, demand.shocks.typical(size))
    return jnp.any(found < 0, (0, 1)) & ~jnp.any(found > 0, (0, 1))

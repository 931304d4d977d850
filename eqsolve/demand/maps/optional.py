"""What only some demand maps can tell.

A map offers one of these by having a method of the same name, with the same arguments after
`demand`. Each function here calls that method if it exists, and otherwise gives the default. The
first group describes the consumers, for outputs such as surplus and for individual choices. The
second group only makes an inversion quicker or safer.
"""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.demand.maps.base import Available, Choices, Consumers, DemandMap, Goods
from eqsolve.demand.maps.logit import logit


def welfare(
    demand: DemandMap, delta: Goods, available: Available
) -> tuple[Consumers, Consumers] | None:
    """Each consumer's expected best utility E[max_j U_ij], up to a constant, and her weight."""
    return demand.welfare(delta, available) if hasattr(demand, "welfare") else None


def consumer_utilities(demand: DemandMap, delta: Goods) -> Choices | None:
    """Each consumer's expected utility E[U_ij] of each good, on the scale of `welfare`."""
    return demand.consumer_utilities(delta) if hasattr(demand, "consumer_utilities") else None


def consumer_weights(demand: DemandMap) -> Consumers | None:
    """The weights of the consumers, if the map lists them."""
    return demand.consumer_weights() if hasattr(demand, "consumer_weights") else None


def reweighted(demand: DemandMap, factors: Consumers) -> DemandMap:
    """For a map that has `consumer_weights`, the same map with each one multiplied by a factor."""
    assert hasattr(demand, "reweighted")
    return demand.reweighted(factors)


def without_mistakes(demand: DemandMap) -> DemandMap:
    """The map that `with_mistakes` was given, which holds the utilities; or else this one."""
    return getattr(demand, "inner", demand)


def floor(demand: DemandMap, available: Available) -> Goods | None:
    """If consumers make mistakes, the probability of each good that no delta can lower."""
    return demand.floor(available) if hasattr(demand, "floor") else None


def allowing_dominance(demand: DemandMap) -> DemandMap:
    """For a map that refuses two goods that all consumers rank alike, one that accepts them."""
    return demand.allowing_dominance() if hasattr(demand, "allowing_dominance") else demand


def nesting_parameters(demand: DemandMap, available: Available) -> Goods:
    """For a nested logit, the ρ of each good's nest. It is zero where it has no effect."""
    assert hasattr(demand, "nesting_parameters")
    return demand.nesting_parameters(available)


def logit_utilities(demand: DemandMap, delta: Goods) -> tuple[Choices, Consumers] | None:
    """If each consumer chooses by a plain logit, her utilities before the error, and her weight."""
    return demand.logit_utilities(delta) if hasattr(demand, "logit_utilities") else None


def by_consumer(demand: DemandMap, delta: Goods, available: Available) -> tuple[Choices, Consumers]:
    """The choice probabilities given each personal taste, and the fraction who have that taste.

    A taste is personal if it stays the same on all of a person's occasions. A map with no such
    tastes gives one row.
    """
    if hasattr(demand, "by_consumer"):
        return demand.by_consumer(delta, available)
    if (found := logit_utilities(demand, delta)) is None:
        return demand.probabilities(delta, available)[None], jnp.ones(1, delta.dtype)
    return logit(found[0], available)[0], found[1] / found[1].sum()


def personal_tastes(demand: DemandMap) -> Float[Array, "I K"] | None:
    """The random coefficients behind each row of `by_consumer`."""
    return demand.personal_tastes() if hasattr(demand, "personal_tastes") else None


def mean_utilities(demand: DemandMap, delta: Goods) -> Goods | None:
    """Each good's utility averaged over the consumers, up to a constant that all goods share."""
    return demand.mean_utilities(delta) if hasattr(demand, "mean_utilities") else None


def some_utilities(demand: DemandMap, delta: Goods) -> Choices | None:
    """A few typical consumers' utilities.

    They show the scale of a parameter's effect even where it cancels in the shares, as that of a
    standard deviation does at zero.
    """
    return demand.some_utilities(delta) if hasattr(demand, "some_utilities") else None


def logit_choices(
    demand: DemandMap, delta: Goods, available: Available
) -> tuple[Choices, Consumers] | None:
    """If utility is `delta + mu[i]` plus a logit error, each consumer's choices and fraction."""
    return demand.logit_choices(delta, available) if hasattr(demand, "logit_choices") else None


def has_goods_in_rows(demand: DemandMap) -> bool:
    """Whether the probabilities of `logit_choices` are the transpose of the table computed."""
    return getattr(demand, "has_goods_in_rows", False)


def scalable_mu(demand: DemandMap) -> Choices | None:
    """The field `mu` of the consumers' additive utilities, which a solver may shrink at first."""
    return demand.scalable_mu() if hasattr(demand, "scalable_mu") else None


def direct_inverse(demand: DemandMap) -> Callable[[Goods, Goods, Available], Goods] | None:
    """A function of `(target, delta, available)` that inverts the shares with no general solver.

    Its solution keeps the first available entry of `delta`.
    """
    return demand.direct_inverse() if hasattr(demand, "direct_inverse") else None


def first_try(demand: DemandMap, target: Goods) -> DemandMap | None:
    """A cheaper map with the same inverse at the `target` shares. It is NaN where it is unsure."""
    return demand.first_try(target) if hasattr(demand, "first_try") else None


def with_general_rule(demand: DemandMap) -> DemandMap:
    """For a map that chooses between quadrature rules as it runs, one that needs no choice."""
    return demand.with_general_rule() if hasattr(demand, "with_general_rule") else demand


@runtime_checkable
class CanVanish(Protocol):
    """A map in which a share can be zero on an open set of deltas, where its slopes are zero."""

    def rises_to_win(self, delta: Goods, wanted: Goods, available: Available) -> Goods:
        """For each good, a rise in its delta alone that would win it about the `wanted` share."""


def has_cutoffs(demand: DemandMap) -> bool:
    """Whether each good wins an interval of one taste, and drops out when that interval closes."""
    return getattr(demand, "has_cutoffs", False)


def may_lack_nodes(demand: DemandMap) -> bool:
    """Whether a small share can be won at only a few nodes of the map's own rule."""
    return getattr(demand, "may_lack_nodes", False)


def effective_nodes(demand: DemandMap, delta: Goods, available: Available) -> Goods:
    """For a map that `may_lack_nodes`, the number of nodes on which each share rests."""
    assert hasattr(demand, "effective_nodes")
    return demand.effective_nodes(delta, available)

"""Demand maps with a logit error: plain, mixed and nested.

A logit error is an independent standard Gumbel shock to each good's utility. Given the rest of her
utilities V, a consumer then chooses good j with probability exp(V_j) / Σ_k exp(V_k), and her
expected best utility is log Σ_k exp(V_k) plus a constant (McFadden 1974).
"""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from eqsolve.demand.maps.base import Available, Choices, Consumers, DemandMap, Goods
from eqsolve.demand.maps.faults import nonfinite_faults
from eqsolve.demand.maps.weights import (
    as_weights,
    total_weight,
    typical_consumers,
    weight_faults,
    weights_in_range,
)
from eqsolve.runtime.arrays import as_array, concrete
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.labels import labels_of, refuse_unsorted_nests, with_axes
from eqsolve.runtime.special.tables import odds_in_rows


def logit(utilities: Choices, available: Available) -> tuple[Choices, Consumers]:
    """Each consumer's choice probabilities, and her expected best utility log Σ_k exp(V_k)."""
    odds, top = odds_in_rows(utilities, available)
    return odds * (1 / odds.sum(1))[:, None], top + jnp.log(odds.sum(1))


class Logit(DemandMap):
    """The multinomial logit, with shares `exp(delta) / sum(exp(delta))`."""

    invariant: ClassVar[bool] = True
    is_smooth: ClassVar[bool] = True

    def probabilities(self, delta: Goods, available: Available) -> Goods:
        return logit(delta[None], available)[0][0]

    def logit_choices(self, delta: Goods, available: Available) -> tuple[Choices, Consumers]:
        return logit(delta[None], available)[0], jnp.ones(1, delta.dtype)

    def welfare(self, delta: Goods, available: Available) -> tuple[Consumers, Consumers]:
        return logit(delta[None], available)[1], jnp.ones(1, delta.dtype)

    def logit_utilities(self, delta: Goods) -> tuple[Choices, Consumers]:
        return delta[None], jnp.ones(1, delta.dtype)

    def consumer_utilities(self, delta: Goods) -> Choices:
        return delta[None]

    def mean_utilities(self, delta: Goods) -> Goods:
        return delta

    def start(self, log_shares: Goods, available: Available) -> Goods:
        return log_shares


class _Mixture(DemandMap):
    """A logit or a nested logit, averaged over consumers with their own additive utilities `mu`."""

    mu: eqx.AbstractVar[Choices]
    weights: eqx.AbstractVar[Consumers]
    drawn: eqx.AbstractVar[Float[Array, "I K"] | None]  # the random coefficients behind `mu`
    invariant: ClassVar[bool] = True
    is_smooth: ClassVar[bool] = True

    def personal_tastes(self) -> Float[Array, "I K"] | None:
        return self.drawn

    def consumer_utilities(self, delta: Goods) -> Choices:
        return delta + self.mu

    def consumer_weights(self) -> Consumers:
        return self.weights

    def reweighted(self, factors: Consumers) -> Self:
        return eqx.tree_at(lambda own: own.weights, self, self.weights * factors)

    def mean_utilities(self, delta: Goods) -> Goods:
        return delta + self._fractions @ jnp.where(self.mu > -jnp.inf, self.mu, 0)

    def mass(self) -> Float[Array, ""]:
        return total_weight(self.weights)

    def start(self, log_shares: Goods, available: Available) -> Goods:
        """The plain logit's inverse, less the consumers' mean of `mu`."""
        return log_shares - self._fractions @ jnp.where(
            available & (self.mu > -jnp.inf), self.mu, 0
        )

    def some_utilities(self, delta: Goods) -> Choices:
        return jnp.asarray(self.mu)[typical_consumers(self.weights, 4)]

    def scalable_mu(self) -> Choices | None:
        return self.mu

    @property
    def _fractions(self) -> Consumers:
        """The weights, rescaled to sum to one."""
        return self.weights / self.weights.sum()

    @property
    def nodes_per_good(self) -> int:
        return self.weights.shape[0]

    def checked(self, size: int) -> Self:
        if self.mu.ndim != 2 or self.mu.shape[1] != size:
            raise InputError(
                f"mu must be consumers × goods, with {size} columns (the outside good's "
                f"included), but its shape is {self.mu.shape}."
            )
        return self

    def in_range(self, available: Available) -> Bool[Array, ""]:
        return weights_in_range(self.weights)

    def faults(self, available: np.ndarray) -> list[str]:
        # -inf takes a good out of one consumer's choice set, which is allowed.
        mu = np.where(np.asarray(self.mu) == -np.inf, 0, self.mu)
        return nonfinite_faults("mu", mu.T, available) + weight_faults(np.asarray(self.weights))


def _consumers(mu: Any, weights: Any) -> tuple[Choices, Consumers]:
    mu = as_array(mu, "mu")
    if mu.ndim != 2:
        raise InputError(f"mu must be a matrix, consumers × goods, but its shape is {mu.shape}.")
    return mu, as_weights(weights, len(mu))


class MixedLogit(_Mixture):
    """The random-coefficients logit: consumer i has utility `delta + mu[i]` plus a logit error.

    The shares are those of Berry, Levinsohn and Pakes (1995):

        s_j = Σ_i w_i exp(δ_j + μ_ij) / Σ_k exp(δ_k + μ_ik)

    Args:
        mu: Each consumer's departure from the mean utilities, as consumers × goods, with a column
            for the outside good. An entry of `-inf` takes the good out of her choice set.
        weights: One for each consumer, and equal by default. As in PyBLP they are not rescaled: if
            they sum to less than one, the rest of the market takes good 0.
    """

    mu: Choices
    weights: Consumers
    drawn: Float[Array, "I K"] | None

    def __init__(self, mu: ArrayLike, weights: ArrayLike | None = None) -> None:
        (self.mu, self.weights), self.drawn = _consumers(mu, weights), None

    @property
    def name(self) -> str:
        return (Logit if self.weights.shape[-1] == 1 else MixedLogit).__name__

    def logit_utilities(self, delta: Goods) -> tuple[Choices, Consumers]:
        return delta + self.mu, self.weights

    def logit_choices(self, delta: Goods, available: Available) -> tuple[Choices, Consumers]:
        return logit(delta + self.mu, available)[0], self._fractions

    def probabilities(self, delta: Goods, available: Available) -> Goods:
        # Dividing the weights by the sums of the odds first makes the derivatives cheaper.
        odds, _ = odds_in_rows(delta + self.mu, available)
        return (odds * (self._fractions / odds.sum(1))[:, None]).sum(0)

    def welfare(self, delta: Goods, available: Available) -> tuple[Consumers, Consumers]:
        return logit(delta + self.mu, available)[1], self.weights


class NestedLogit(_Mixture):
    """The nested logit, with random coefficients if `mu` and `weights` are given.

    A consumer with utilities V = δ + μ_i chooses good j in nest g with probability

        P_j = exp(V_j / (1 − ρ_g) − ρ_g I_g) / Σ_h exp((1 − ρ_h) I_h),

    where I_g is the log of the sum of exp(V_k / (1 − ρ_g)) over the goods k in nest g.

    Args:
        nests: One label for each good, the outside good's included.
        rho: The nesting parameter, which is below 1 and is 0 for the plain logit. Give one number,
            or one for each nest. Integer labels in `nests` are positions in `rho`, and other labels
            take its entries in sorted order. A negative `rho` still gives shares, but they are
            consistent with utility maximisation only while each consumer chooses the nest with a
            probability of at least `-rho / (1 - rho)`.
        mu: As in `MixedLogit`.
        weights: As in `MixedLogit`.
    """

    nests: Int[Array, "J"]
    rho: Float[Array, "..."]
    mu: Choices
    weights: Consumers
    drawn: Float[Array, "I K"] | None

    def __init__(
        self,
        nests: ArrayLike,
        rho: ArrayLike,
        mu: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        self.rho, self.drawn = as_array(rho, "rho"), None
        self.nests = with_axes(_nest_codes(nests, self.rho.shape), labels_of(nests))
        if labels_of(rho) is not None and (labels := concrete(nests)) is not None:
            refuse_unsorted_nests("rho", rho, np.unique(labels))
        plain = np.zeros((1, len(self.nests)), np.float32)
        self.mu, self.weights = _consumers(plain if mu is None else mu, weights)

    def _nest_structure(self, available: Available) -> tuple[Int[Array, "J"], Goods]:
        """For each good, a number below J that stands for its nest, and that nest's 1 − ρ."""
        nest = jnp.searchsorted(jnp.sort(self.nests), self.nests, method="compare_all")
        rho = jnp.asarray(self.rho)
        by_good = rho.at[self.nests].get(mode="fill") if rho.ndim else rho + jnp.zeros(len(nest))
        # rho cancels in a nest of one good. Leaving it out makes its derivatives exactly zero,
        # where rounding would pass for information about it.
        is_alone = jax.ops.segment_sum(available * 1, nest, len(nest))[nest] <= 1
        return nest, 1 - jnp.where(is_alone, 0, by_good)

    def nesting_parameters(self, available: Available) -> Goods:
        return jnp.where(available, 1 - self._nest_structure(available)[1], 0)

    def _choices(self, delta: Goods, available: Available) -> tuple[Choices, Consumers]:
        """Each consumer's probabilities and expected best utility.

        They are those of a plain logit in the utilities V_j / (1 − ρ_g) − ρ_g I_g.
        """
        nest, scale = self._nest_structure(available)
        open_to = available & (self.mu != -jnp.inf)
        scaled = jnp.where(open_to, (delta + jnp.where(open_to, self.mu, 0)) / scale, -jnp.inf).T
        top = jax.ops.segment_max(jax.lax.stop_gradient(scaled), nest, len(nest))[nest]
        top = jnp.where(jnp.isfinite(top), top, 0)
        odds = jnp.exp(scaled - top)
        total = jnp.where(open_to.T, jax.ops.segment_sum(odds, nest, len(nest))[nest], 1)
        inclusive = top + jnp.log(total)
        utilities = jnp.where(open_to.T, scaled, 0) - inclusive * (1 - scale[:, None])
        return logit(utilities.T, open_to)

    def probabilities(self, delta: Goods, available: Available) -> Goods:
        return self._fractions @ self._choices(delta, available)[0]

    def by_consumer(self, delta: Goods, available: Available) -> tuple[Choices, Consumers]:
        return self._choices(delta, available)[0], self._fractions

    def welfare(self, delta: Goods, available: Available) -> tuple[Consumers, Consumers]:
        return self._choices(delta, available)[1], self.weights

    def start(self, log_shares: Goods, available: Available) -> Goods:
        """Berry's (1994) inverse δ_j = log s_j − ρ log s_j|g, less the mean of `mu`."""
        nest, scale = self._nest_structure(available)
        totals = jax.ops.segment_sum(jnp.where(available, jnp.exp(log_shares), 0), nest, len(nest))
        within = log_shares - jnp.log(jnp.where(available, totals[nest], 1))
        return super().start(log_shares - (1 - scale) * within, available)

    def checked(self, size: int) -> Self:
        if len(self.nests) != size:
            raise InputError(
                f"nests has {len(self.nests)} labels for {size} goods. Give the outside good a "
                "label too, as a rule one of its own."
            )
        return super().checked(size)

    def in_range(self, available: Available) -> Bool[Array, ""]:
        return super().in_range(available) & jnp.all(jnp.isfinite(self.rho) & (self.rho < 1))

    def faults(self, available: np.ndarray) -> list[str]:
        found = super().faults(available)
        if not np.all(np.isfinite(self.rho) & (self.rho < 1)):
            found.append(f"rho must be finite and below 1, but it is {self.rho}.")
        nests, sizes = np.unique(np.asarray(self.nests)[available], return_counts=True)
        # A nest of one good does not use its rho.
        if self.rho.ndim and (lacking := nests[(nests >= len(self.rho)) & (sizes > 1)]).size:
            found.append(
                f"rho has {len(self.rho)} entries, numbered from 0, so nest {lacking[-1]} has "
                "none. Give one for each nest, the outside good's included. In build, that is nest "
                '0 of market["nesting_ids"], so pass jnp.append(0, rho).'
            )
        return found


def _nest_codes(nests: Any, rho_shape: tuple[int, ...]) -> Any:
    """Each good's nest as an integer, which indexes `rho` if there is one for each nest."""
    if np.ndim(nests) != 1 or len(rho_shape) > 1:
        raise InputError("nests must have one label per good, and rho be a number or a vector.")
    labels = concrete(nests)
    if labels is None:
        return nests.astype(int)
    names, codes = np.unique(labels, return_inverse=True)
    if not rho_shape:
        return codes
    if labels.dtype.kind in "iuf" and np.isin(labels, np.arange(rho_shape[0])).all():
        return labels.astype(int)
    if len(names) != rho_shape[0]:
        raise InputError(
            f"rho has {rho_shape[0]} entries for {len(names)} nests. Give one number, or one for "
            "each nest, the outside good's included."
        )
    return codes

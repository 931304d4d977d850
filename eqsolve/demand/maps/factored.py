"""The mixed logit whose `mu` is `tastes @ traits.T`, with derivatives that use those factors.

With P the consumers' choice probabilities, a change dV in their utilities changes the shares by

    ds_j = Σ_i w_i P_ij (dV_ij − Σ_k P_ik dV_ik).

Each change dV is itself a product of two thin matrices. So ds takes a few products with P, and no
further table of consumers × goods is formed for any parameter.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.demand.maps.base import Available, Choices, Consumers, Goods
from eqsolve.demand.maps.logit import MixedLogit, logit
from eqsolve.runtime.arrays import full_precision
from eqsolve.runtime.special.tables import odds_in_columns, thin_product


class TastesAndTraits(NamedTuple):
    """The factors of `mu`: each consumer's K random coefficients, and each good's K traits."""

    tastes: Float[Array, "I K"]
    traits: Float[Array, "J K"]

    def product(self) -> Choices:
        """The consumers' additive utilities `mu`."""
        return thin_product(self.tastes, self.traits)

    @property
    def has_goods_in_rows(self) -> bool:
        """Whether `choices` computes the transpose, so that the longer axis comes last."""
        return len(self.tastes) >= 2 * len(self.traits)

    def choices(self, delta: Goods, available: Available) -> Choices:
        """Each consumer's logit probabilities at utilities `delta + mu`."""
        if not self.has_goods_in_rows:
            return logit(delta + self.product(), available)[0]
        utilities = delta[:, None] + thin_product(self.traits, self.tastes)
        odds, scales = odds_in_columns(utilities, available)
        return (odds * scales).T


class FactoredLogit(MixedLogit):
    """A `MixedLogit` that keeps the factors of its `mu`. Formulas of random tastes build one."""

    factors: TastesAndTraits

    def __init__(self, factors: TastesAndTraits, weights: Consumers) -> None:
        super().__init__(factors.product(), weights)
        self.factors = factors

    def scalable_mu(self) -> None:
        return None  # a scaled `mu` would no longer be the product of its factors

    @property
    def has_goods_in_rows(self) -> bool:
        return self.factors.has_goods_in_rows

    def start(self, log_shares: Goods, available: Available) -> Goods:
        mean = self.factors.traits @ (self._fractions @ self.factors.tastes)
        return log_shares - jnp.where(available, mean, 0)

    def logit_choices(self, delta: Goods, available: Available) -> tuple[Choices, Consumers]:
        return self.factors.choices(delta, available), self._fractions

    def probabilities(self, delta: Goods, available: Available) -> Goods:
        return _shares(delta, self.factors, self._fractions, available)


@eqx.filter_custom_jvp
def _shares(
    delta: Goods, factors: TastesAndTraits, weights: Consumers, available: Available
) -> Goods:
    return weights @ factors.choices(delta, available)


@_shares.def_jvp
def _shares_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Goods, Goods]:
    """The shares, and their change ds. A tangent of None stands for zero."""
    (delta, factors, weights, available), (d_delta, d_factors, d_weights, _) = primals, tangents

    def response(tastes: Array, traits: Array) -> Goods:
        """The change in shares when utilities change by `tastes @ traits.T`."""
        tastes, traits = weights[:, None] * tastes, jnp.where(available[:, None], traits, 0)
        expected = (tastes.T * (traits.T @ choices.T)).sum(0)
        return ((tastes.T @ choices) * traits.T).sum(0) - expected @ choices

    with full_precision():
        choices = factors.choices(delta, available)
        shares = weights @ choices
        change = jnp.zeros_like(shares) if d_weights is None else d_weights @ choices
        if d_delta is not None:
            change += response(jnp.ones_like(weights)[:, None], d_delta[:, None])
        if d_factors.tastes is not None:
            change += response(d_factors.tastes, factors.traits)
        if d_factors.traits is not None:
            change += response(factors.tastes, d_factors.traits)
    return shares, change

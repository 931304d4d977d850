"""The same likelihood where utility is coefficients times terms, with its Hessian in closed form.

Given the coefficients, a person's choices are a logit's, whose Hessian in them is minus the
covariance of the terms. The chain rule from θ to the coefficients is then applied once for a whole
bundle. Nodes run along the last axis, which is the one that a processor vectorises.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.demand.estimators.plain.likelihood import Bundle, PeopleModel
from eqsolve.demand.maps.factored import FactoredLogit
from eqsolve.estimation.engine.direct import Expansion
from eqsolve.estimation.engine.markets import Theta
from eqsolve.runtime.special.exponential import bulk_exp

MOST_TERMS = 24  # the work grows with their square, and that of plain differentiation does not


class _Logits(NamedTuple):
    gaps: Float[Array, "P T J K"]  # each good's terms, less those of the chosen one
    choices: Float[Array, "P T J I"]
    terms: Float[Array, "P"]
    posterior: Float[Array, "P I"]


class LinearModel(PeopleModel):
    def _coefficients(self, theta: Theta, bundle: Bundle) -> tuple[Float[Array, "K I"], Array]:
        """The mean's come last. Also the nodes' weights."""
        first = jax.tree.map(lambda leaf: leaf[0, 0], bundle.occasions)
        demand, beta = self.state(theta, bundle.owner, first)[0], theta[: first.terms.shape[1]]
        assert isinstance(demand, FactoredLogit)
        common = jnp.broadcast_to(beta[:, None], (len(beta), len(demand.weights)))
        return jnp.vstack([demand.factors.tastes.T, common]), demand.weights / demand.weights.sum()

    def _logits(self, theta: Theta, bundle: Bundle) -> _Logits:
        (coefficients, fractions), own = self._coefficients(theta, bundle), bundle.occasions
        traits = self.on_each(lambda demand, *_: demand.factors.traits, theta, bundle)
        level = jnp.where(own.inside, own.offset, self.equations.normalization.value)
        terms = jnp.concatenate([traits, own.terms, level[..., None]], -1)
        gaps = terms - (own.chosen[..., None] * terms).sum(2, keepdims=True)
        gaps, level = gaps[..., :-1], jnp.where(own.open_to, gaps[..., -1], -jnp.inf)
        utilities = gaps @ coefficients + level[..., None]
        top = jax.lax.stop_gradient(utilities).max(2)
        odds = bulk_exp(utilities - top[:, :, None])
        total, real = odds.sum(2), own.chosen.sum(2, keepdims=True)
        logs = -(real * (top + jnp.log(total))).sum(1)
        best = jax.lax.stop_gradient(logs).max(1, keepdims=True)
        chances = fractions * bulk_exp(logs - best)
        likelihood = chances.sum(1, keepdims=True)
        choices = odds * (real / total)[:, :, None]
        return _Logits(gaps, choices, (best + jnp.log(likelihood))[:, 0], chances / likelihood)

    def terms_and_faults(self, theta: Theta, market: Bundle) -> tuple[Array, Array]:
        """These logs are exact however small the probability, so no choice is impossible."""
        return self._logits(theta, market).terms[:, None], jnp.zeros((len(market.weights), 0), bool)

    def _with_log_weights(self, theta: Theta, bundle: Bundle) -> Float[Array, "K+1 I"]:
        """The log of a node's weight acts as one more coefficient, with a slope of one."""
        own, fractions = self._coefficients(theta, bundle)
        return jnp.vstack([own, jnp.log(jnp.where(fractions != 0, jnp.abs(fractions), 1))])

    def with_gradient(self, theta: Theta, market: Bundle) -> tuple[Float[Array, ""], Theta]:
        gaps, choices, terms, posterior = self._logits(theta, market)
        slopes = _slopes(gaps.mT @ choices)
        _, chain = jax.vjp(lambda at: self._with_log_weights(at, market), theta)
        pull = ((market.weights[:, None] * posterior)[:, None] * slopes).sum(0)
        return -market.weights @ terms, -chain(pull)[0]

    def expansion(self, theta: Theta, market: Bundle, work: int) -> Expansion:
        coefficients = functools.partial(self._with_log_weights, bundle=market)
        gaps, choices, _, posterior = self._logits(theta, market)
        size, nodes = gaps.shape[-1], choices.shape[-1]
        mass = market.weights[:, None] * posterior
        means = gaps.mT @ choices
        slopes = _slopes(means)
        squares = (gaps[..., None] * gaps[..., None, :]).reshape(-1, size * size)
        bends = _outer_sum(
            (mass[:, None, None] * means).reshape(-1, size, nodes), means.reshape(-1, size, nodes)
        )
        bends -= (squares.T @ (mass[:, None, None] * choices).reshape(-1, nodes)).reshape(
            bends.shape
        )
        bends = jnp.pad(bends, ((0, 1), (0, 1), (0, 0))) + _outer_sum(
            mass[:, None] * slopes, slopes
        )

        chain = jnp.moveaxis(jax.jacfwd(coefficients)(theta), -1, 0)
        flat = chain.reshape(len(theta), -1)
        scores = (posterior[:, None] * slopes).reshape(len(mass), -1) @ flat.T
        pull = (mass[:, None] * slopes).sum(0)
        hessian = (chain[:, :, None] * bends).sum(1).reshape(flat.shape) @ flat.T
        hessian += jax.hessian(lambda theta: jnp.vdot(pull, coefficients(theta)))(theta)
        hessian -= (market.weights[:, None] * scores).T @ scores
        return -market.weights @ scores, -hessian, scores[:, None]


def _slopes(means: Float[Array, "P T K I"]) -> Float[Array, "P K+1 I"]:
    """Of each person's log-likelihood at each node, given the expected gaps on her occasions."""
    return jnp.concatenate([-means.sum(1), jnp.ones_like(means[:, 0, :1])], 1)


def _outer_sum(
    first: Float[Array, "N K I"], second: Float[Array, "N K I"]
) -> Float[Array, "K K I"]:
    return (first[:, :, None] * second[:, None]).sum(0)

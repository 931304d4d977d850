"""The likelihood of a mixed logit whose utility is xᵀb, with its Hessian in closed form.

Node i has the coefficients bᵢ(θ) and the weight fᵢ. Given them, a person's choices are a logit's,
with the log-likelihood ℓᵢ. Over her occasions t, its derivatives in bᵢ are

    ∇ℓᵢ = Σₜ (x_chosen − E[x]),    ∇²ℓᵢ = −Σₜ Cov[x],

where E and Cov are over the goods, under the logit's probabilities. Her likelihood is L = Σᵢ fᵢ exp
ℓᵢ, and the posterior weight of a node is πᵢ = fᵢ exp ℓᵢ / L. With aᵢ = ℓᵢ + log fᵢ, the derivatives
of log L in θ are

    score = Σᵢ πᵢ ∇aᵢ,    Hessian = Σᵢ πᵢ (∇²aᵢ + ∇aᵢ ∇aᵢᵀ) − score scoreᵀ.

A bundle's people share their nodes, so the chain rule from b to θ is applied once for them all. The
axes are people P, occasions T, goods J, terms K and nodes I.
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

MOST_TERMS = 24  # with more, automatic derivatives are faster: this work grows with their square


class _Logits(NamedTuple):
    gaps: Float[Array, "P T J K"]  # each good's terms, less those of the chosen one
    choices: Float[Array, "P T J I"]
    terms: Float[Array, "P"]
    posterior: Float[Array, "P I"]


class LinearUtilityModel(PeopleModel):
    def _coefficients(self, theta: Theta, bundle: Bundle) -> tuple[Float[Array, "K I"], Array]:
        """The coefficients at each node, with the mean's last, and the nodes' weights f."""
        first = jax.tree.map(lambda leaf: leaf[0, 0], bundle.occasions)
        demand, beta = self.state(theta, bundle.owner, first)[0], theta[: first.terms.shape[1]]
        assert isinstance(demand, FactoredLogit)
        common = jnp.broadcast_to(beta[:, None], (len(beta), len(demand.weights)))
        return jnp.vstack([demand.factors.tastes.T, common]), demand.weights / demand.weights.sum()

    def _logits(self, theta: Theta, bundle: Bundle) -> _Logits:
        """The probabilities at each node, and each person's log L and posterior weights."""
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
        """The coefficients, and then log f, which enters aᵢ like a coefficient with slope 1."""
        own, fractions = self._coefficients(theta, bundle)
        return jnp.vstack([own, jnp.log(jnp.where(fractions != 0, jnp.abs(fractions), 1))])

    def with_gradient(self, theta: Theta, market: Bundle) -> tuple[Float[Array, ""], Theta]:
        """The loss, −Σ weight · log L, and its gradient."""
        gaps, choices, terms, posterior = self._logits(theta, market)
        slopes = _slopes(gaps.mT @ choices)
        _, chain = jax.vjp(lambda at: self._with_log_weights(at, market), theta)
        by_coefficient = ((market.weights[:, None] * posterior)[:, None] * slopes).sum(0)
        return -market.weights @ terms, -chain(by_coefficient)[0]

    def expansion(self, theta: Theta, market: Bundle, work: int) -> Expansion:
        """The gradient and the Hessian of the loss, and each person's score."""
        coefficients = functools.partial(self._with_log_weights, bundle=market)
        gaps, choices, _, posterior = self._logits(theta, market)
        size, nodes = gaps.shape[-1], choices.shape[-1]
        mass = market.weights[:, None] * posterior
        means = gaps.mT @ choices
        slopes = _slopes(means)
        squares = (gaps[..., None] * gaps[..., None, :]).reshape(-1, size * size)
        # By node: the people's ∇²aᵢ + ∇aᵢ ∇aᵢᵀ in (bᵢ, log fᵢ), summed with the weights `mass`.
        weighted = (mass[:, None, None] * means).reshape(-1, size, nodes)
        second = _outer_sum(weighted, means.reshape(-1, size, nodes))
        mean_squares = squares.T @ (mass[:, None, None] * choices).reshape(-1, nodes)
        second = jnp.pad(second - mean_squares.reshape(second.shape), ((0, 1), (0, 1), (0, 0)))
        second += _outer_sum(mass[:, None] * slopes, slopes)

        chain = jnp.moveaxis(jax.jacfwd(coefficients)(theta), -1, 0)
        flat = chain.reshape(len(theta), -1)
        scores = (posterior[:, None] * slopes).reshape(len(mass), -1) @ flat.T
        by_coefficient = (mass[:, None] * slopes).sum(0)
        hessian = (chain[:, :, None] * second).sum(1).reshape(flat.shape) @ flat.T
        hessian += jax.hessian(lambda theta: jnp.vdot(by_coefficient, coefficients(theta)))(theta)
        hessian -= (market.weights[:, None] * scores).T @ scores
        return -market.weights @ scores, -hessian, scores[:, None]


def _slopes(means: Float[Array, "P T K I"]) -> Float[Array, "P K+1 I"]:
    """The gradient of aᵢ in (bᵢ, log fᵢ), given E[x] − x_chosen on each occasion."""
    return jnp.concatenate([-means.sum(1), jnp.ones_like(means[:, 0, :1])], 1)


def _outer_sum(
    first: Float[Array, "N K I"], second: Float[Array, "N K I"]
) -> Float[Array, "K K I"]:
    return (first[:, :, None] * second[:, None]).sum(0)

"""Each consumer's expected utility in one market, and what a unit of money is worth to her.

If consumer i gets `u_ij = a_ij - alpha_i * p_j` from good j, her surplus is `W_i / alpha_i`, where
`W_i` is her expected best utility (Small and Rosen 1981). By Roy's identity, `alpha_i` is the fall
in `W_i` as prices rise, divided by the rise in what she expects to spend.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eqsolve.demand.maps import optional
from eqsolve.demand.maps.base import Available, Consumers, DemandMap, Goods
from eqsolve.demand.maps.population import Population
from eqsolve.demand.outputs.readouts import demand_of
from eqsolve.demand.supply.bertrand import Demand
from eqsolve.estimation.engine.kernels import Kernel

_TOLERANCE = 1e-7  # relative; a linear utility meets it up to rounding


class Valuations(NamedTuple):
    """By consumer. With individual choices, a consumer is one taste on one occasion."""

    weights: Consumers
    utilities: Consumers  # expected, of the best good
    marginal: Consumers  # alpha, the marginal utility of money
    is_uniform: Bool[Array, "I"]  # whether alpha is the same whichever prices rise
    purchases: Consumers  # the probability that she buys a good with a price


def _by_consumer(
    demand: DemandMap, available: Available, of: Callable[[DemandMap, Available], Consumers]
) -> Consumers:
    if isinstance(demand, Population):
        return demand.each(of, available).ravel()
    return of(demand, available)


def valuations(demand: Demand, step: Goods) -> Valuations | None:
    """At the present prices plus `step`. It is None if expected utility has no closed form."""
    available, inside, zero = demand.market.available, demand.response.inside, 0 * step

    def welfare(step: Goods, shift: Goods) -> Any:
        found, delta = demand.at(step)
        return optional.welfare(found, delta + shift, available)

    values, linear = jax.linearize(welfare, step, zero)
    if values is None:
        return None
    (utilities, weights), (found, delta) = values, demand.at(step)

    def spending(rises: Goods) -> Consumers:
        """Her probability of buying each good, times the rise in its price."""
        if found.invariant:  # delta is added to utility, so the probabilities are slopes of welfare
            return linear(zero, rises)[0]
        return _by_consumer(
            found,
            available,
            lambda own, open_to: optional.by_consumer(own, delta, open_to)[0] @ rises,
        )

    purchases, uneven = spending(inside), inside * (1 + jnp.cumsum(inside) ** 2)
    marginal = -linear(inside, zero)[0] / purchases
    other = -linear(uneven, zero)[0] / spending(uneven)
    is_uniform = jnp.abs(other - marginal) < _TOLERANCE * jnp.abs(marginal)
    # Someone who can only take an outside good of zero utility has no surplus in any unit.
    is_idle = (purchases == 0) & (utilities == 0)
    marginal = jnp.where(is_idle | (weights == 0), jnp.inf, marginal)
    return Valuations(weights, utilities, marginal, is_uniform | jnp.isinf(marginal), purchases)


def summed(people: Valuations) -> tuple[Array, Array, Array]:
    """The surplus, whether money has one value to each consumer, and the share who dislike it."""
    total = jnp.sum(_weighted(people) * _money_per_util(people))
    perverse = jnp.sum(people.weights, where=people.marginal < 0) / people.weights.sum()
    return total, people.is_uniform.all(), perverse


def _weighted(people: Valuations) -> Consumers:
    return jnp.where(people.weights != 0, people.weights * people.utilities, 0)


def _money_per_util(people: Valuations) -> Consumers:
    return jnp.where(jnp.isinf(people.marginal), 0, 1 / people.marginal)


class Factors(NamedTuple):
    """Surplus is the sum of the products of the first two."""

    utilities: Consumers  # times the weights
    money_per_util: Consumers
    weights: Consumers


class Surplus(Kernel):
    """The results of `summed`, and the `Factors`. Its last argument is a step in the prices."""

    def __call__(self, *at: Any) -> tuple[Any, ...]:
        people = valuations(demand_of(*at[:5]), at[5])
        assert people is not None
        return *summed(people), Factors(_weighted(people), _money_per_util(people), people.weights)


class WeightedFactors(Kernel):
    """A given linear combination of the `Factors`, whose Jacobian is a part of the product rule.

    Its last arguments are a step in the prices, that step's Jacobian in the parameters, and the
    coefficients on the utilities and on the money per util.
    """

    def __call__(self, *at: Any) -> tuple[Array]:
        (params, position), (step, by_params, on_utilities, on_money) = at[2:4], at[5:]
        people = valuations(demand_of(*at[:5]), step + by_params @ (params - position.estimate))
        assert people is not None
        return (on_utilities @ _weighted(people) + on_money @ _money_per_util(people),)


class IsLinear(Kernel):
    """Whether utility is linear in prices as far as each of some steps, its last argument, leads.

    It is for a user's own `build` or `link`, of which only the values can be seen.
    """

    def __call__(self, *at: Any) -> Bool[Array, ""]:
        demand, steps = demand_of(*at[:5]), at[5]

        def at_step(step: Goods) -> tuple[Any, ...]:
            levels, rises = jax.jvp(lambda own: _utilities(demand, own), (step,), (step,))
            return valuations(demand, step), levels - rises, jnp.abs(levels) + jnp.abs(rises)

        people, intercepts, sizes = jax.lax.map(at_step, jnp.vstack([0 * steps[0], steps]))

        def stays(values: Float[Array, "S I"], scale: Array | float) -> Bool[Array, "S I"]:
            return (values == values[0]) | (jnp.abs(values - values[0]) <= _TOLERANCE * scale)

        # The tangents of a linear utility all lead back to its present level, so this finds jumps
        # and kinks too. The marginal utilities also show a nest or a variance that follows prices.
        has_one_tangent = stays(intercepts, 1 + sizes)
        is_measured = (people.purchases > 1e-6) & (people.purchases[0] > 1e-6)
        has_one_slope = stays(people.marginal, jnp.abs(people.marginal[0])) & people.is_uniform
        is_linear = has_one_tangent & (has_one_slope | ~is_measured) & stays(people.weights, 0)
        return jnp.all(is_linear | (people.weights[0] == 0))


def _utilities(demand: Demand, step: Goods) -> Consumers:
    """Each consumer's utilities but for her errors, summed with uneven weights on the goods."""
    found, delta = demand.at(step)
    uneven = 2 + jnp.sin(jnp.arange(len(step)))

    def of(own: DemandMap, open_to: Available) -> Consumers:
        own = optional.without_mistakes(own)
        if (logit := optional.logit_utilities(own, delta)) is not None:
            utilities = logit[0]
        else:
            utilities = delta[None] if (mu := optional.scalable_mu(own)) is None else delta + mu
        return jnp.sum(uneven * utilities, 1, where=open_to & (utilities != -jnp.inf))

    return _by_consumer(found, demand.market.available, of)

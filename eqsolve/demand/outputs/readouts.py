"""What a fitted demand model implies for one market, as functions of the reported parameters."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqsolve.demand.estimators.equations import DemandEquations, Observed
from eqsolve.demand.maps.base import DemandMap, Goods
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.engine.markets import Theta
from eqsolve.runtime.errors import InputError

Params = Float[Array, "R"]  # beta, then θ, then anything else


class Position(NamedTuple):
    """Where a market's index stands at the estimate, and how it moves with the parameters."""

    estimate: Params
    level: Goods
    by_theta: Float[Array, "J K"]  # through the inversion, since the observed shares are given
    by_beta: Float[Array, "J B"]  # the change in X from the fitted data
    others: Goods  # the deltas of goods with no xi


class Slopes(NamedTuple):
    """Derivatives with respect to each good's own value of one variable."""

    mean: Float[Array, "J B"]
    offset: Goods
    columns: dict[int, Array]


@dataclasses.dataclass(frozen=True)
class _Readout(Kernel):
    goods_axes: tuple[tuple[int, int], ...] = ()  # for each column in `Slopes`, its axis of goods

    def state(
        self,
        model: DemandEquations,
        market: Observed,
        params: Params,
        position: Position,
        moved: Any = None,
    ) -> tuple[DemandMap, Goods]:
        """The map and delta, after `moved = (slopes, change in the variable by good)` if given."""
        betas, thetas = position.by_beta.shape[1], position.by_theta.shape[1]
        theta: Theta = params[betas : betas + thetas]
        change = params - position.estimate
        index = (
            position.level
            + position.by_beta @ change[:betas]
            + position.by_theta @ change[betas : betas + thetas]
        )
        if moved is not None:
            slopes, step = moved
            index += (slopes.mean @ params[:betas] + slopes.offset) * step
            columns = dict(market.columns)
            for k, axis in self.goods_axes:
                columns[k] += slopes.columns[k] * step.reshape(
                    -1, *[1] * (columns[k].ndim - axis - 1)
                )
            market = market._replace(columns=columns)
        return model.demand(theta, market), model.delta(theta, index, market, position.others)


class Shares(_Readout):
    def __call__(
        self, model: DemandEquations, market: Observed, params: Params, position: Position
    ) -> tuple[Goods, Goods]:
        demand, delta = self.state(model, market, params, position)
        return demand.market_shares(delta, market.available) * jnp.where(
            demand.in_range(market.available), 1, jnp.nan
        ), delta


class FinerShares(_Readout):
    def __call__(
        self, model: DemandEquations, market: Observed, params: Params, position: Position
    ) -> Goods:
        demand, delta = self.state(model, market, params, position)
        return demand.refined().market_shares(delta, market.available)


class _Substitution(_Readout):
    def derivatives(
        self, model: DemandEquations, market: Observed, *at: Any
    ) -> tuple[Float[Array, "J J"], Goods]:
        params, position, slopes = at

        def shares(step: Goods) -> Goods:
            demand, delta = self.state(model, market, params, position, (slopes, step))
            return demand.market_shares(delta, market.available)

        level, linear = jax.linearize(shares, jnp.zeros_like(position.level))
        # A few goods at a time, since each derivative is as large as consumers × goods.
        columns = jax.lax.map(
            lambda k: linear(jax.nn.one_hot(k, len(level), dtype=level.dtype)),
            jnp.arange(len(level)),
            batch_size=min(len(level), 32),
        )
        return columns.T, level


class Elasticities(_Substitution):
    """The slopes are those in the log of the variable."""

    def __call__(self, model: DemandEquations, market: Observed, *at: Any) -> tuple[Array]:
        derivatives, shares = self.derivatives(model, market, *at[:-1])
        return (derivatives / shares[:, None],)


class Diversions(_Substitution):
    def __call__(self, model: DemandEquations, market: Observed, *at: Any) -> tuple[Array]:
        derivatives, _ = self.derivatives(model, market, *at[:-1])
        ratios = -derivatives.T / jnp.diag(derivatives)[:, None]
        inside = jnp.sum(jnp.where(at[-1] != 0, ratios, 0), 1)
        return (jnp.where(jnp.eye(len(ratios), dtype=bool), -inside[:, None], ratios),)


class Surplus(_Readout):
    def __call__(self, model: DemandEquations, market: Observed, *at: Any) -> tuple[Array, ...]:
        """The surplus, whether it is well defined, and the share who like a higher price."""
        params, position, slopes, inside = at

        def welfare(step: Goods, shift: Goods) -> tuple[Array, Array]:
            demand, delta = self.state(model, market, params, position, (slopes, step))
            found = demand.welfare(delta + shift, market.available)
            if found is None:
                raise InputError(
                    "Surplus needs a closed form for expected utility, which only maps with a "
                    "logit error or normal additive shocks have."
                )
            return found

        zero = jnp.zeros_like(inside)

        def value_of_money(direction: Goods) -> Array:
            """By consumer, the utility lost to a rise in prices, in units of a common shift."""
            lost = jax.jvp(lambda step: welfare(step, zero)[0], (zero,), (direction,))[1]
            bought = jax.jvp(lambda shift: welfare(zero, shift)[0], (zero,), (direction,))[1]
            return -lost / bought

        utilities, weights = welfare(zero, zero)
        marginal = value_of_money(inside)
        # Without income effects, it is the same whichever prices rise.
        uneven = value_of_money(inside * (1 + jnp.cumsum(inside) ** 2))
        counted = weights != 0
        constant = jnp.abs(uneven - marginal) <= 1e-7 * jnp.abs(marginal)
        surplus = jnp.sum(jnp.where(counted, weights * utilities / marginal, 0))
        perverse = jnp.sum(jnp.where(counted & (marginal < 0), weights, 0)) / weights.sum()
        return surplus, jnp.all(constant | ~counted), perverse

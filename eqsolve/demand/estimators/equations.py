"""What one demand market computes in a fit."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eqsolve.core.jacobians import Vector
from eqsolve.core.normalizations import AbstractNormalization
from eqsolve.core.problem import Problem
from eqsolve.core.roots import Separable, unbracketed_roots
from eqsolve.demand.maps import optional
from eqsolve.demand.maps.base import Available, DemandMap, Goods
from eqsolve.demand.maps.population import Population
from eqsolve.demand.system import Inversion
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.engine.markets import MarketModel, Outputs, Theta
from eqsolve.runtime.tracing import Traced


class Observed(NamedTuple):
    """The data of one market, with J goods, M moments and P occasions of choice."""

    columns: dict[int, Array]  # what the model reads, numbered as its keys are
    available: Available
    shares: Goods | None  # None to use those of the sample
    used: Available  # the goods that have a xi
    offset: Goods
    basis: Float[Array, "J M"]  # the statistics include `basis.T @ index`
    sample: Float[Array, "P J"] | None  # individual choices
    open_to: Bool[Array, "P J"] | None  # the goods available on each occasion
    extra: Any = None  # whatever else one estimator needs


class InverseLink(Separable):
    """The equations link(index) = δ, one for each good. `sign` makes each of them increasing."""

    link: Traced
    theta: Theta
    columns: Any
    delta: Goods
    sign: Goods

    def equations(self, x: Goods) -> Goods:
        return self.sign * (self.link(x, self.theta, self.columns) - self.delta)


def _on_an_occasion(model: "DemandEquations", theta: Theta, common: dict, own: dict) -> DemandMap:
    return model.map_at(theta, common | own)


def outputs_of(loss: Float[Array, ""], index: Goods, market: Observed) -> Outputs:
    """A market's outputs, for y = index − offset and the regression's basis Z.

    The statistics are the loss, yᵀy and Zᵀy. The rows are y, with zeros for goods that have no ξ.
    """
    rows = jnp.where(market.used, index - market.offset, 0)
    return Outputs(jnp.concatenate([loss[None], (rows @ rows)[None], rows @ market.basis]), rows)


def output_jacobians(outputs: Outputs, moves: Float[Array, "J K"], market: Observed) -> Outputs:
    """The Jacobians in θ of `outputs_of` with no loss, given the index's Jacobian `moves`."""
    rows = jnp.where(market.used[:, None], moves, 0)
    squares = 2 * outputs.rows @ rows
    return Outputs(jnp.vstack([jnp.zeros_like(squares), squares, market.basis.T @ rows]), rows)


class DemandEquations(MarketModel):
    """The inversion of a market's shares at θ, and the statistics of `outputs_of` with no loss."""

    build: Traced
    link: Traced | None
    normalization: AbstractNormalization
    # The columns that have a leading axis of occasions, of which `build` sees one.
    personal: tuple[int, ...] = eqx.field(static=True)

    def map_at(self, theta: Theta, columns: dict[int, Array]) -> DemandMap:
        """The demand map at θ, for a market or for one occasion.

        A map that chooses between rules of integration is held to its general rule, since the
        derivatives of several would take too long to compile.
        """
        return optional.with_general_rule(self.build(theta, columns))

    def demand(self, theta: Theta, market: Observed) -> DemandMap:
        """The market's demand map. With individual choices, it is the mean over the occasions."""
        if market.sample is None or market.open_to is None:
            return self.map_at(theta, market.columns)
        own = {k: market.columns[k] for k in self.personal}
        common = {k: column for k, column in market.columns.items() if k not in own}
        build = jax.tree_util.Partial(_on_an_occasion, self, theta, common)
        return Population(build, own, market.open_to, market.sample.sum(1))

    def problem(self, theta: Theta, market: Observed) -> Problem:
        shares = market.shares
        if shares is None and market.sample is None:  # in a simulation, which inverts nothing
            shares = market.available / market.available.sum()
        elif shares is None:
            assert market.sample is not None
            shares = market.sample.sum(0) / market.sample.sum()
        system = Inversion(self.demand(theta, market), shares, market.available)
        return Problem(system, self.normalization)

    def index(self, theta: Theta, delta: Goods, market: Observed) -> Goods:
        """The linear index of each good: δ itself, or the solution of link(index) = δ."""
        if self.link is None:
            return delta
        guess = jnp.ones_like(delta)
        linked = InverseLink(self.link, theta, market.columns, delta, guess)
        slope = jax.lax.stop_gradient(linked.with_slope(guess)[1])
        sign = jnp.where(market.used, jnp.where(slope < 0, -1.0, 1.0), 0)
        return unbracketed_roots(eqx.tree_at(lambda e: e.sign, linked, sign), guess)

    def delta(self, theta: Theta, index: Goods, market: Observed, others: Goods) -> Goods:
        """δ from the index. Goods with no ξ take their δ from `others`."""
        if self.link is not None:
            index = self.link(jnp.where(market.used, index, 1), theta, market.columns)
        return jnp.where(market.used, index, others)

    def outputs(self, theta: Theta, p: Vector, market: Observed) -> Outputs:
        return outputs_of(jnp.zeros((), p.dtype), self.index(theta, p, market), market)

    def utilities(self, theta: Theta, p: Vector, market: Observed) -> tuple[Array, Array] | None:
        if (found := optional.some_utilities(self.demand(theta, market), p)) is None:
            return None
        return found, (market.available & jnp.isfinite(found)).astype(p.dtype)


def lowest_rho(demand: DemandMap, available: Available) -> Float[Array, ""]:
    """The lowest nesting parameter in a market of nested logits, or zero if none is negative."""
    if isinstance(demand, Population):
        return demand.each(lowest_rho, available).min()
    return optional.nesting_parameters(optional.without_mistakes(demand), available).min(initial=0)


class LowestRho(Kernel):
    """One market's `lowest_rho`."""

    runs_once: ClassVar[bool] = True

    def __call__(self, model: DemandEquations, market: Observed, theta: Theta, p: Vector) -> Array:
        return lowest_rho(model.demand(theta, market), market.available)


class EffectiveNodes(Kernel):
    """For each good, the effective number of nodes from which its share is computed."""

    def __call__(self, model: DemandEquations, market: Observed, theta: Theta, p: Vector) -> Goods:
        return optional.effective_nodes(model.demand(theta, market), p, market.available)

"""The supply side of joint GMM: the regression of implied costs on their formula.

Bertrand pricing implies the marginal costs c = prices − markups(θ, β), net of any taxes. The model
says that c, or log c, is Wγ + ω for the formula's terms W. The moments are E[z ω] = 0, where z
holds the supply instruments and the terms of W that do not involve shares.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqsolve.demand.estimators.base import DemandStudy
from eqsolve.demand.estimators.building import is_custom
from eqsolve.demand.estimators.linear import Columns
from eqsolve.demand.estimators.regression import Regression, excluded_instruments, unflattened
from eqsolve.demand.estimators.responses import Response, responses
from eqsolve.demand.maps.base import Goods
from eqsolve.demand.supply.bertrand import Bertrand, Demand, is_logit
from eqsolve.demand.supply.costs import Supply
from eqsolve.demand.supply.ownership import Owners, owners_of
from eqsolve.demand.supply.taxes import Taxes, taxes_of
from eqsolve.runtime.errors import InputError
from eqsolve.tables.formulas.design import Design, design_of
from eqsolve.tables.formulas.syntax import Formula
from eqsolve.tables.layout import gather


class Firms(NamedTuple):
    """What the cost equation needs of one market."""

    prices: Goods
    response: Response
    owners: Owners
    taxes: Taxes
    priced: Float[Array, "J A"]  # the mean's terms that involve prices
    basis: Float[Array, "J S"]


class CostEquation(eqx.Module):
    floor: Float[Array, ""]
    log: bool = eqx.field(static=True)
    is_logit: bool = eqx.field(static=True)

    def implied(self, demand: Demand, firms: Firms) -> Goods:
        """The implied costs c or log c, with c at least `floor`. Goods that have no ξ get zero."""
        game = Bertrand(demand, firms.owners, firms.taxes.rate, self.is_logit)
        costs = firms.taxes.producer_prices(firms.prices - game.margins())
        costs = jnp.where(demand.market.used, jnp.where(costs < self.floor, self.floor, costs), 1)
        return jnp.where(demand.market.used, jnp.log(costs) if self.log else costs, 0)


@dataclasses.dataclass(frozen=True, eq=False)
class CostSide:
    """The cost equation of a fit: its terms, its regression, and its data in each block."""

    supply: Supply
    design: Design
    regression: Regression
    priced: np.ndarray  # a mask of the mean's terms whose coefficients enter the markups
    parts: list[tuple[CostEquation, Firms]]  # by block

    @classmethod
    def of(cls, study: DemandStudy, supply: Supply) -> "CostSide":
        specification, blocks, table = study.specification, study.blocks, study.data.products.table
        design = cost_design(supply, specification.definition.mean.scope, table)
        named = {
            name: table.numbers(name) for name in excluded_instruments(specification, "supply")
        }
        terms = zip(design.names, design.values.T, design.variables)
        named |= {name: values for name, values, used in terms if "shares" not in used}
        z = Columns(np.reshape(list(named.values()), (len(named), len(table))).T, list(named))
        x = Columns(design.values, design.names)
        regression = Regression.on(x, z, (blocks, study.pool), absorbed_by(supply))
        priced = np.array(["prices" in used for used in specification.mean.variables], bool)
        prices, terms_in_prices = table.numbers("prices"), specification.mean.values[:, priced]
        table.finish()
        floor, parts = jnp.asarray(-np.inf if supply.floor is None else supply.floor), []
        taxes = taxes_of(specification, blocks[0])
        by_block = zip(
            blocks,
            responses(specification, blocks, "prices"),
            owners_of(specification.data.products, blocks),
        )
        for (block, response, owners), basis in zip(
            by_block, unflattened(blocks, regression.basis)
        ):
            rows, start = block.layout.rows, specification.tastes.parameters.start
            fast = is_logit(block, response, start, is_custom(specification))
            firms: list[Any] = [gather(prices, rows), response, owners, taxes.in_block(block)]
            firms += [gather(terms_in_prices, rows), basis]
            parts.append((CostEquation(floor, supply.log, fast), Firms._make(firms)))
        return cls(supply, design, regression, priced, parts)

    @property
    def labels(self) -> list[str]:
        return [f"cost:{name}" for name in self.design.names]

    @property
    def faults(self) -> dict[int, str]:
        """For each group whose cost coefficients are not identified, the reason."""
        return {
            group: "On the supply side: "
            + " ".join(own.problems).replace("demand_", "supply_").replace("mean's", "cost's")
            for group, own in enumerate(self.regression.parts)
            if own.problems
        }


def absorbed_by(supply: Supply) -> list[str]:
    return [supply.absorb] if isinstance(supply.absorb, str) else list(supply.absorb or ())


def cost_design(supply: Supply, scope: Any, table: Any) -> Design:
    design = design_of(Formula.parse(supply.formula, scope), table, bool(absorbed_by(supply)))
    if "prices" in design.columns:
        raise InputError("The formula of costs cannot involve prices. Leave them out.")
    return design

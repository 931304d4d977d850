"""The logit family from formulas: plain, nested, and with random coefficients."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from eqsolve.demand.design import Family, Part, Tastes
from eqsolve.demand.families.coefficients import Coefficients, Drawn
from eqsolve.demand.families.starts import all_free, parameters_of, rho_start
from eqsolve.demand.inputs.purchases import Purchases
from eqsolve.demand.inputs.view import MarketView, read_key
from eqsolve.demand.maps.base import DemandMap
from eqsolve.demand.maps.factored import FactoredLogit, TastesAndTraits
from eqsolve.demand.maps.logit import Logit, MixedLogit, NestedLogit
from eqsolve.runtime.errors import listing
from eqsolve.tables.formulas.design import Design
from eqsolve.tables.formulas.syntax import ONE, Formula, Scope
from eqsolve.tables.markets import numbering
from eqsolve.tables.table import Table


@dataclasses.dataclass(frozen=True)
class LogitFamily(Family):
    coefficients: Coefficients | None = None
    rho: Any = None
    individual: str | None = None

    @property
    def texts(self) -> list[str]:
        own = self.coefficients
        texts = [] if own is None else [own.random, own.demographic_formula]
        return [text for text in (*texts, self.individual) if text]

    def parts(self, data: Purchases, scope: Scope, xi: bool) -> dict[str, Part]:
        parts = {}
        if self.coefficients is not None:
            parts["random"] = _random_part(Formula.parse(self.coefficients.random, scope), data, xi)
            if (text := self.coefficients.demographic_formula) is not None:
                part = Part(Formula.parse(text, scope), "agents")
                by_product = data.agents and any(map(data.agents.is_by_product, part.words))
                parts["demographics"] = part._replace(source="pairs") if by_product else part
        if self.individual is not None:
            # The mean has any intercept, so one that was not written is left out.
            formula = Formula.parse(self.individual, scope)
            written = Formula.parse(self.individual, intercept=False).terms
            parts["individual"] = Part(
                formula, "choices", ONE in formula.terms and ONE not in written
            )
        return parts

    def tastes(
        self, designs: Mapping[str, Design], data: Purchases, ids: dict[str, pd.Index]
    ) -> Tastes:
        draw = None if self.coefficients is None else self.coefficients.on(designs, data)
        starts = {} if draw is None else dict(draw.starts)
        if self.rho is not None:
            nests = numbering(ids, data.products.table, "nesting_ids")
            data.products.table.finish()
            starts["rho"] = rho_start(self.rho, nests)
            if np.ndim(self.rho):
                _refuse_new_nests(data.products.table, nests)
        if self.individual is not None:
            labels = [f"individual:{term}" for term in designs["individual"].names]
            starts["individual"] = all_free(np.zeros(len(labels)), labels)
        limited = bool(draw and data.agents and data.agents.is_by_product("availability"))
        twins = _twins(designs)

        def build(theta: Any, market: MarketView) -> DemandMap:
            drawn = None if draw is None else draw.function(theta, market)
            factors, extra = _factors(theta, market, drawn, twins)
            extra += [jnp.log(market["availability"])] if limited else []
            weights = jnp.ones(1) if drawn is None else drawn[1]
            if factors is not None and not extra and "rho" not in theta:
                return _remembering(FactoredLogit(factors, weights), drawn)
            extra += [] if factors is None else [factors.product()]
            mu = sum(extra) if extra else None
            if "rho" not in theta:
                return Logit() if mu is None else _remembering(MixedLogit(mu, weights), drawn)
            rho = theta["rho"]
            rho = jnp.append(0, rho) if rho.ndim and data.products.outside else rho
            return _remembering(NestedLogit(market["nesting_ids"], rho, mu, weights), drawn)

        rhos = starts["rho"][1] if "rho" in starts else {}
        bounds, domain = dict.fromkeys(rhos, (0.0, 0.99)), dict.fromkeys(rhos, (-np.inf, 1.0))
        signature = draw and draw.signature, data.products.outside, limited, twins
        remarks = () if draw is None else (draw.cautions, draw.classes, draw.loadings)
        return Tastes(parameters_of(starts), build, bounds, domain, signature, *remarks)


def _refuse_new_nests(table: Table, nests: pd.Index) -> None:
    """With one rho for each nest, only the fitted `nests` have one."""
    codes, names = table.labels("nesting_ids")
    is_new = nests.get_indexer(names) < 0
    table.flag(
        is_new[codes] & (codes >= 0),
        f"The new nest {listing(map(repr, names[is_new].tolist()))} has no rho,",
        f"The fit has one for each of {listing(map(repr, nests.tolist()))}. Use one of those, "
        "spelt the same way and with the same type.",
    )
    table.finish()


def _random_part(formula: Formula, data: Purchases, xi: bool) -> Part:
    """It reads the choices if it must; and with no xi, if they have any of its columns."""
    part = Part(formula, "products")
    if (choices := data.choices) is None:
        return part
    own = [word for word in part.words if choices.table.resolved(word) in choices.own]
    is_personal = any(not xi or word not in data.products.table for word in own)
    return part._replace(source="choices") if is_personal else part


def _twins(designs: Mapping[str, Design]) -> tuple[int, ...]:
    """For each individual term, the position of the same one among the random terms, or -1."""
    if "individual" not in designs:
        return ()
    own, random = designs["individual"], designs.get("random")
    if random is None or len(random.values) != len(own.values):
        return (-1,) * len(own.names)
    return tuple(
        random.names.index(term)
        if term in random.names
        and np.array_equal(values, random.values[:, random.names.index(term)])
        else -1
        for term, values in zip(own.names, own.values.T)
    )


def _factors(
    theta: Any, market: MarketView, drawn: Drawn | None, twins: tuple[int, ...]
) -> tuple[TastesAndTraits | None, list[Array]]:
    """The utilities that are coefficients times terms, and any others."""
    factors, extra, places = None, [], np.array(twins, int)
    if drawn is not None:
        traits = read_key(market, ("design", "random"))
        if drawn[0].ndim == 2:
            factors = TastesAndTraits(drawn[0], traits)
        else:
            extra.append((drawn[0] * traits).sum(2))
    if "individual" not in theta:
        return factors, extra
    fixed, terms = theta["individual"], read_key(market, ("design", "individual"))
    if factors is None:
        return TastesAndTraits(fixed[None], terms), extra
    shifts = (places[:, None] == np.arange(factors.traits.shape[1])).astype(fixed.dtype)
    alone = np.flatnonzero(places < 0)
    rest = jnp.broadcast_to(fixed[alone], (len(factors.tastes), len(alone)))
    tastes = jnp.hstack([factors.tastes + fixed @ shifts, rest])
    return TastesAndTraits(tastes, jnp.hstack([factors.traits, terms[:, alone]])), extra


def _remembering(demand: MixedLogit | NestedLogit, drawn: Drawn | None) -> DemandMap:
    if drawn is None or drawn[0].ndim != 2:
        return demand
    return eqx.tree_at(lambda own: own.drawn, demand, drawn[0], is_leaf=lambda leaf: leaf is None)

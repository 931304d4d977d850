"""The logit family from formulas, with PyBLP's conventions for sigma, pi and rho."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from eqsolve.demand.design import Family, Part, Tastes
from eqsolve.demand.inputs.layout import MarketView, read_key
from eqsolve.demand.inputs.purchases import Purchases
from eqsolve.demand.maps.base import DemandMap
from eqsolve.demand.maps.factored import FactoredLogit, Factors
from eqsolve.demand.maps.logit import Logit, MixedLogit, NestedLogit
from eqsolve.estimation.parameters import Parameters
from eqsolve.runtime.arrays import as_array
from eqsolve.runtime.errors import InputError, listing, raise_problems, suggestion
from eqsolve.tables.formulas.design import Design
from eqsolve.tables.formulas.syntax import ONE, Formula, Scope

Named = tuple[np.ndarray, dict[str, int]]  # a start, and the labels of the entries that are free


@dataclasses.dataclass(frozen=True)
class LogitFamily(Family):
    random: str | None = None
    sigma: Any = None
    demographics: str | None = None
    pi: Any = None
    rho: Any = None
    individual: str | None = None

    @property
    def texts(self) -> list[str]:
        return [text for text in (self.random, self.demographics, self.individual) if text]

    def parts(self, data: Purchases, scope: Scope) -> dict[str, Part]:
        parts = {}
        if self.random is not None:
            parts["random"] = Part(Formula.parse(self.random, scope), "products")
        if self.demographics is not None:
            part = Part(Formula.parse(self.demographics, scope), "agents")
            by_product = data.agents and any(map(data.agents.is_by_product, part.words))
            parts["demographics"] = part._replace(source="pairs") if by_product else part
        if self.individual is not None:
            # The products' constants absorb an intercept, so one that was not written is left out.
            formula = Formula.parse(self.individual, scope)
            written = Formula.parse(self.individual, intercept=False).terms
            parts["individual"] = Part(
                formula, "choices", ONE in formula.terms and ONE not in written
            )
        return parts

    def _cautions(self, designs: Mapping[str, Design]) -> list[str]:
        starts = {"random": (self.sigma, self.pi), "demographics": (self.pi,)}
        return [
            f"The terms of {name}= are sorted by degree, so sigma and pi follow the order "
            f"{listing(designs[name].names, 20)}, and not the one written. Write them in that "
            'order, or give the starts by name, as in pi={"prices": {"income": 5.0}}.'
            for name, given in starts.items()
            if name in designs and designs[name].formula.is_reordered
            if any(
                start is not None and not _is_named(start, designs["random"].names)
                for start in given
            )
        ]

    def tastes(
        self, designs: Mapping[str, Design], data: Purchases, ids: dict[str, pd.Index]
    ) -> Tastes:
        names = {name: design.names for name, design in designs.items()}
        parts: dict[str, Named] = {}
        if self.random is not None:
            parts["sigma"] = _sigma(self.sigma, names["random"])
        if self.demographics is not None:
            parts["pi"] = _matrix("pi", self.pi, names["random"], names["demographics"])
        if self.rho is not None:
            nests = data.products.table.labels("nesting_ids").names
            data.products.table.finish()
            parts["rho"] = _rho(self.rho, ids.setdefault("nesting_ids", nests))
        if self.individual is not None:
            terms = names["individual"]
            parts["individual"] = (
                np.zeros(len(terms)),
                {f"individual:{t}": k for k, t in enumerate(terms)},
            )
        # JAX flattens a dict in sorted order.
        first = dict(
            zip(sorted(parts), np.cumsum([0, *(parts[name][0].size for name in sorted(parts))]))
        )
        labels = {
            label: first[name] + k for name, part in parts.items() for label, k in part[1].items()
        }
        parameters = Parameters({name: start for name, (start, _) in parts.items()}, labels)

        # Nodes go to the columns of sigma that are not zero, unless there is one for every column.
        shocked = np.flatnonzero(parts["sigma"][0].any(0)) if "sigma" in parts else np.zeros(0, int)
        if (
            "sigma" in parts
            and data.agents
            and len(data.agents.node_columns) == len(names["random"])
        ):
            shocked = np.arange(len(names["random"]))

        limited = "sigma" in parts and bool(
            data.agents and data.agents.is_by_product("availability")
        )

        def build(theta: Any, market: MarketView) -> DemandMap:
            mu, weights = None, None
            if "sigma" in theta:
                nodes, weights = market.nodes(len(shocked))
                traits = read_key(market, ("design", "random"))
                tastes, extra = nodes @ theta["sigma"][:, shocked].T, []
                if "pi" in theta:
                    shifts = read_key(market, ("design", "demographics")) @ theta["pi"].T
                    if shifts.ndim == 2:
                        tastes += shifts
                    else:
                        extra.append((shifts * traits).sum(2))
                if limited:
                    extra.append(jnp.log(market["availability"]))
                if theta.keys() <= {"sigma", "pi"} and not extra:
                    return FactoredLogit(Factors(tastes, traits), weights)
                mu = sum(extra, Factors(tastes, traits).product())
            if "individual" in theta:
                own = read_key(market, ("design", "individual")) @ theta["individual"]
                mu = own[None] if mu is None else mu + own
            if "rho" in theta:
                rho = theta["rho"]
                rho = jnp.append(0, rho) if rho.ndim and data.products.outside else rho
                return NestedLogit(market["nesting_ids"], rho, mu, weights)
            return Logit() if mu is None else MixedLogit(mu, weights)

        rhos = parts["rho"][1] if "rho" in parts else {}
        bounds, domain = (dict.fromkeys(rhos, (0.0, top)) for top in (0.99, 1.0))
        signature = shocked.tobytes(), data.products.outside, limited
        return Tastes(parameters, build, bounds, domain, signature, self._cautions(designs))


def _is_named(given: Any, rows: list[str]) -> bool:
    """A pandas object counts only if its labels are the terms'."""
    if isinstance(given, pd.Series | pd.DataFrame):
        return set(given.index) <= {*rows, "1"}
    return isinstance(given, Mapping)


def _by_name(name: str, given: Any, rows: list[str], columns: list[str]) -> np.ndarray:
    """From {row: {column: value}} or {(row, column): value}; for sigma, also {term: value}."""
    entries: dict[Any, Any] = {}
    for key, value in (given.T if isinstance(given, pd.DataFrame) else given).items():
        if hasattr(value, "items"):
            entries |= {(key, column): own for column, own in value.items()}
        elif isinstance(key, tuple):
            entries[key] = value
        else:
            entries[key, columns[0] if len(columns) == 1 else key] = value
    start = np.zeros((len(rows), len(columns)))
    for pair, value in entries.items():
        place = []
        for term, known in zip(pair, (rows, columns)):
            term = "Intercept" if term == "1" else term
            if term not in known:
                raise InputError(
                    f"{name} names {term!r}, which is no term. {suggestion(term, known)}"
                )
            place.append(known.index(term))
        start[tuple(place)] = value
    return start


def _matrix(name: str, given: Any, rows: list[str], columns: list[str]) -> Named:
    if _is_named(given, rows):
        given = _by_name(name, given, rows, columns)
    start = np.asarray(as_array(given, name), float)
    if start.ndim < 2 and 1 in (len(rows), len(columns)) and start.size == len(rows) * len(columns):
        start = start.reshape(len(rows), len(columns))
    if start.shape != (len(rows), len(columns)):
        raise InputError(
            f"{name} has shape {start.shape}, but needs a row for each of {rows} and a column for "
            f"each of {columns}. A formula has an intercept unless it starts with '0 +'."
        )
    labels = {
        f"{name}:{rows[j]}" + f":{columns[k]}" * (name != "sigma" or j != k): j * len(columns) + k
        for j, k in np.argwhere(start).tolist()
    }
    return start, labels


def _sigma(given: Any, terms: list[str]) -> Named:
    given = _by_name("sigma", given, terms, terms) if _is_named(given, terms) else given
    start = np.asarray(as_array(given, "sigma"))
    part = _matrix("sigma", np.diag(start) if start.ndim == 1 else start, terms, terms)
    upper = np.triu(part[0], 1).any()
    raise_problems(
        ["sigma is a lower Cholesky root, so it must be zero above its diagonal."] * int(upper)
    )
    return part


def _rho(given: Any, nests: pd.Index) -> Named:
    if isinstance(given, pd.Series) and set(given.index) == set(nests):
        given = given.reindex(nests)
    start = np.asarray(as_array(given, "rho"), float)
    if start.shape not in ((), (len(nests),)) or not np.all((start >= 0) & (start < 1)):
        raise InputError(f"rho must be in [0, 1): one number, or one for each of {list(nests)}.")
    return start, {f"rho:{nest}": k for k, nest in enumerate(nests)} if start.ndim else {"rho": 0}

"""The logit family from formulas, with PyBLP's conventions for sigma, pi and rho."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from eqsolve.demand.data import DemandData, node_columns
from eqsolve.demand.design import Evaluated
from eqsolve.demand.inputs.layout import MarketView
from eqsolve.demand.maps.base import DemandMap
from eqsolve.demand.maps.factored import FactoredLogit, Factors
from eqsolve.demand.maps.logit import Logit, MixedLogit, NestedLogit
from eqsolve.estimation.parameters import Bounds, Parameters
from eqsolve.runtime.arrays import as_array
from eqsolve.runtime.errors import InputError, raise_problems

Named = tuple[np.ndarray, dict[str, int]]  # a start, and the labels of the entries that are free


@dataclasses.dataclass(frozen=True)
class LogitFamily:
    random: str | None = None
    sigma: Any = None
    demographics: str | None = None
    pi: Any = None
    rho: Any = None
    individual: str | None = None

    def formulas(self) -> dict[str, tuple[str, str]]:
        sources = {"random": "products", "demographics": "agents", "individual": "choices"}
        texts = {name: getattr(self, name) for name in sources}
        return {name: (text, sources[name]) for name, text in texts.items() if text is not None}

    def bind(
        self, designs: dict[str, Evaluated], data: DemandData, ids: dict[str, pd.Index]
    ) -> tuple[Parameters, Callable[[Any, MarketView], DemandMap], Bounds, Hashable]:
        """The parameters, `build`, default bounds, and all that `build` closes over."""
        names = {name: evaluated.design.names for name, evaluated in designs.items()}
        parts: dict[str, Named] = {}
        if self.random is not None:
            parts["sigma"] = _sigma(self.sigma, names["random"])
        if self.demographics is not None:
            parts["pi"] = _matrix("pi", self.pi, names["random"], names["demographics"])
        if self.rho is not None:
            nests = data._products.labels("nesting_ids").names
            data._products.finish()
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
            and data._agents
            and len(node_columns(data._agents)) == len(names["random"])
        ):
            shocked = np.arange(len(names["random"]))

        def build(theta: Any, market: MarketView) -> DemandMap:
            mu, weights = None, None
            if "sigma" in theta:
                nodes, weights = market.nodes(len(shocked))
                tastes = nodes @ theta["sigma"][:, shocked].T
                if "pi" in theta:
                    tastes += market._read(("design", "demographics")) @ theta["pi"].T
                factors = Factors(tastes, market._read(("design", "random")))
                if theta.keys() <= {"sigma", "pi"}:
                    return FactoredLogit(factors, weights)
                mu = factors.product()
            if "individual" in theta:
                own = market._read(("design", "individual")) @ theta["individual"]
                mu = own[None] if mu is None else mu + own
            if "rho" in theta:
                rho = theta["rho"]
                rho = jnp.append(0, rho) if rho.ndim and data._outside else rho
                return NestedLogit(market["nesting_ids"], rho, mu, weights)
            return Logit() if mu is None else MixedLogit(mu, weights)

        bounds = dict.fromkeys(parts["rho"][1] if "rho" in parts else (), (0.0, 0.99))
        return parameters, build, bounds, (shocked.tobytes(), data._outside)


def _matrix(name: str, given: Any, rows: list[str], columns: list[str]) -> Named:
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
    start = np.asarray(as_array(given, "sigma"))
    part = _matrix("sigma", np.diag(start) if start.ndim == 1 else start, terms, terms)
    upper = np.triu(part[0], 1).any()
    raise_problems(
        ["sigma is a lower Cholesky root, so it must be zero above its diagonal."] * int(upper)
    )
    return part


def _rho(given: Any, nests: pd.Index) -> Named:
    start = np.asarray(as_array(given, "rho"), float)
    if start.shape not in ((), (len(nests),)) or not np.all((start >= 0) & (start < 1)):
        raise InputError(f"rho must be in [0, 1): one number, or one for each of {list(nests)}.")
    return start, {f"rho:{nest}": k for k, nest in enumerate(nests)} if start.ndim else {"rho": 0}

"""A differentiable equilibrium solver in JAX, for matching, demand and any system of substitutes.

The names below are the whole public API; the modules behind them are private. A script uses few of
the models, so each is imported when it is first named.
"""

import importlib as _importlib
import typing as _typing

from eqsolve.runtime.compilation.collector import collector_paused as _collector_paused

with _collector_paused(lasting=True):
    from eqsolve.core.normalizations import Balanced, Max, Mean, Min, Normalization, Pin, Sum
    from eqsolve.core.solve import solve
    from eqsolve.core.solvers.auto import Auto
    from eqsolve.core.solvers.dichotomy import Dichotomy
    from eqsolve.core.solvers.jacobi import GaussSeidel, Jacobi
    from eqsolve.core.solvers.newton import Newton
    from eqsolve.core.status import Status
    from eqsolve.runtime.errors import InputError, NoEquilibriumError, SolveError
    from eqsolve.runtime.mapping import map_markets

if _typing.TYPE_CHECKING:
    from eqsolve.assumptions import diagnose
    from eqsolve.demand.data import DemandData
    from eqsolve.demand.inputs.surveys import Survey
    from eqsolve.demand.invert import invert
    from eqsolve.demand.maps.characteristics import PureCharacteristics
    from eqsolve.demand.maps.logit import Logit, MixedLogit, NestedLogit
    from eqsolve.demand.maps.mistakes.mixture import with_mistakes
    from eqsolve.demand.maps.narum.base import NARUM
    from eqsolve.demand.maps.narum.draws import Draws
    from eqsolve.demand.maps.narum.independent import Independent
    from eqsolve.demand.maps.narum.shared import Shared
    from eqsolve.demand.maps.probit.base import Probit
    from eqsolve.demand.maps.quadrature import GaussHermite, Sobol
    from eqsolve.demand.model import DemandModel
    from eqsolve.demand.supply.costs import Supply
    from eqsolve.demand.supply.rivals import rival_instruments
    from eqsolve.estimation.fit import fit, fit_each
    from eqsolve.estimation.objective import objective
    from eqsolve.estimation.options import GMM, MLE, MPEC, MinimumDistance, Nested
    from eqsolve.estimation.results.comparison import compare
    from eqsolve.loading import load
    from eqsolve.matching.data import MatchingData
    from eqsolve.matching.functions.combinations import intersection, union
    from eqsolve.matching.functions.custom import ITU, MatchingFunction
    from eqsolve.matching.functions.exponential import ETU
    from eqsolve.matching.functions.linear import LTU
    from eqsolve.matching.functions.log_linear import NTU, TU
    from eqsolve.matching.functions.nested import NestedTU
    from eqsolve.matching.functions.shocks import with_scales
    from eqsolve.matching.identification import identify
    from eqsolve.matching.match import match
    from eqsolve.matching.model import MatchingModel
    from eqsolve.systems.data import SystemData
    from eqsolve.systems.equations import System
    from eqsolve.systems.model import SystemModel

_LATER = {
    "assumptions": "diagnose",
    "demand.data": "DemandData",
    "demand.inputs.surveys": "Survey",
    "demand.invert": "invert",
    "demand.maps.characteristics": "PureCharacteristics",
    "demand.maps.logit": "Logit MixedLogit NestedLogit",
    "demand.maps.mistakes.mixture": "with_mistakes",
    "demand.maps.narum.base": "NARUM",
    "demand.maps.narum.draws": "Draws",
    "demand.maps.narum.independent": "Independent",
    "demand.maps.narum.shared": "Shared",
    "demand.maps.probit.base": "Probit",
    "demand.maps.quadrature": "GaussHermite Sobol",
    "demand.model": "DemandModel",
    "demand.supply.costs": "Supply",
    "demand.supply.rivals": "rival_instruments",
    "estimation.fit": "fit fit_each",
    "estimation.objective": "objective",
    "estimation.options": "GMM MLE MPEC MinimumDistance Nested",
    "estimation.results.comparison": "compare",
    "loading": "load",
    "matching.data": "MatchingData",
    "matching.functions.combinations": "intersection union",
    "matching.functions.custom": "ITU MatchingFunction",
    "matching.functions.exponential": "ETU",
    "matching.functions.linear": "LTU",
    "matching.functions.log_linear": "NTU TU",
    "matching.functions.nested": "NestedTU",
    "matching.functions.shocks": "with_scales",
    "matching.identification": "identify",
    "matching.match": "match",
    "matching.model": "MatchingModel",
    "systems.data": "SystemData",
    "systems.equations": "System",
    "systems.model": "SystemModel",
}

if not _typing.TYPE_CHECKING:  # which would then take any name for one of them

    def __getattr__(name: str) -> object:
        for module, names in _LATER.items():
            if name in names.split():
                with _collector_paused(lasting=True):
                    found = getattr(_importlib.import_module(f"eqsolve.{module}"), name)
                return globals().setdefault(name, found)
        raise AttributeError(f"module 'eqsolve' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


__version__ = "0.1.0"

__all__ = [
    "ETU",
    "GMM",
    "ITU",
    "LTU",
    "MLE",
    "MPEC",
    "NARUM",
    "NTU",
    "TU",
    "Auto",
    "Balanced",
    "DemandData",
    "DemandModel",
    "Dichotomy",
    "Draws",
    "GaussHermite",
    "GaussSeidel",
    "Independent",
    "InputError",
    "Jacobi",
    "Logit",
    "MatchingData",
    "MatchingFunction",
    "MatchingModel",
    "Max",
    "Mean",
    "Min",
    "MinimumDistance",
    "MixedLogit",
    "Nested",
    "NestedLogit",
    "NestedTU",
    "Newton",
    "NoEquilibriumError",
    "Normalization",
    "Pin",
    "Probit",
    "PureCharacteristics",
    "Shared",
    "Sobol",
    "SolveError",
    "Status",
    "Sum",
    "Supply",
    "Survey",
    "System",
    "SystemData",
    "SystemModel",
    "compare",
    "diagnose",
    "fit",
    "fit_each",
    "identify",
    "intersection",
    "invert",
    "load",
    "map_markets",
    "match",
    "objective",
    "rival_instruments",
    "solve",
    "union",
    "with_mistakes",
    "with_scales",
]

"""A differentiable equilibrium solver in JAX, for matching and demand models.

The names below are the whole public API; the modules behind them are private.
"""

from eqsolve.assumptions import diagnose
from eqsolve.core.auto import Auto
from eqsolve.core.batching import map_markets
from eqsolve.core.dichotomy import Dichotomy
from eqsolve.core.errors import InputError, NoEquilibriumError, SolveError
from eqsolve.core.jacobi import GaussSeidel, Jacobi
from eqsolve.core.newton import Newton
from eqsolve.core.normalizations import Balanced, Max, Mean, Min, Normalization, Pin, Sum
from eqsolve.core.status import Status
from eqsolve.core.supply import solve
from eqsolve.demand.characteristics import PureCharacteristics
from eqsolve.demand.data import DemandData
from eqsolve.demand.independent import Independent
from eqsolve.demand.invert import invert
from eqsolve.demand.logit import Logit, MixedLogit, NestedLogit
from eqsolve.demand.model import DemandModel
from eqsolve.demand.narum import NARUM, Draws
from eqsolve.demand.probit import Probit
from eqsolve.demand.quadrature import GaussHermite, Sobol
from eqsolve.demand.shared import Shared
from eqsolve.estimation.fit import fit, fit_each
from eqsolve.estimation.objective import objective
from eqsolve.estimation.options import GMM, MLE, MPEC, Nested
from eqsolve.matching.data import MatchingData
from eqsolve.matching.frontiers import intersection, union
from eqsolve.matching.functions import ETU, ITU, LTU, NTU, TU, MatchingFunction
from eqsolve.matching.identification import identify
from eqsolve.matching.match import match
from eqsolve.matching.model import MatchingModel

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
    "MixedLogit",
    "Nested",
    "NestedLogit",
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
    "diagnose",
    "fit",
    "fit_each",
    "identify",
    "intersection",
    "invert",
    "map_markets",
    "match",
    "objective",
    "solve",
    "union",
]

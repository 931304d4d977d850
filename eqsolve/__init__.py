from eqsolve.core.auto import Auto
from eqsolve.core.batching import map_markets
from eqsolve.core.dichotomy import Dichotomy
from eqsolve.core.errors import InputError, NoEquilibriumError, SolveError
from eqsolve.core.jacobi import GaussSeidel, Jacobi
from eqsolve.core.newton import Newton
from eqsolve.core.normalizations import Balanced, Max, Mean, Min, Normalization, Pin, Sum
from eqsolve.core.status import Status
from eqsolve.core.supply import solve
from eqsolve.matching.functions import ETU, ITU, LTU, NTU, TU, MatchingFunction
from eqsolve.matching.match import match

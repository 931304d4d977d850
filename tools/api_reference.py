"""Write docs/api.md from the docstrings; with `--check`, fail if it is out of date."""

import inspect
import pathlib
import re
import sys

import eqsolve as eq
from eqsolve.core.diagnosis import Diagnosis
from eqsolve.core.equilibrium import Result
from eqsolve.core.solve import Solution
from eqsolve.demand.invert import Inverted
from eqsolve.demand.maps.base import DemandMap
from eqsolve.demand.maps.quadrature import Rule
from eqsolve.demand.result import DemandFit
from eqsolve.estimation.results.fit import Fit
from eqsolve.estimation.results.fits import Bootstrap, Fits
from eqsolve.matching.identification import Identified
from eqsolve.matching.match import Matching
from eqsolve.matching.result import Counterfactual, MatchingFit

PAGE = pathlib.Path(__file__).parents[1] / "docs" / "api.md"
SECTIONS = {
    "Equilibria": "solve match invert map_markets diagnose identify",
    "Normalizations": "Pin Mean Sum Max Min Balanced Normalization",
    "Solvers": "Auto Newton Jacobi GaussSeidel Dichotomy Status",
    "Matching functions": "TU NTU ETU LTU ITU NestedTU MatchingFunction union intersection",
    "Demand maps": "Logit MixedLogit NestedLogit Probit PureCharacteristics NARUM Independent "
    "Shared Draws GaussHermite Sobol",
    "Data and models": "MatchingData MatchingModel DemandData DemandModel",
    "Estimation": "fit fit_each objective MLE GMM MinimumDistance Nested MPEC",
    "Errors": "InputError SolveError NoEquilibriumError",
}
WITH_METHODS = {eq.MatchingData, eq.MatchingModel, eq.DemandData, eq.DemandModel}
RESULTS = [
    Result,
    Solution,
    Matching,
    Inverted,
    Diagnosis,
    Identified,
    Fit,
    MatchingFit,
    Counterfactual,
    DemandFit,
    Fits,
    Bootstrap,
]


def call(name, function):
    parts, starred = [], False
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not starred:
            parts.append("*")
        starred |= parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_POSITIONAL)
        text = str(parameter.replace(annotation=parameter.empty))
        parts += [] if parameter.name == "self" else [re.sub(r"(Auto|Nested)\(.*\)", r"\1()", text)]
    return f"`{name}({', '.join(parts)})`"


def prose(item):
    """A docstring, with its Args and Attributes as lists."""
    text = inspect.cleandoc(item.__doc__ or "")
    text = re.sub(r"^(Args|Attributes):\n", "", text, flags=re.MULTILINE)
    text = re.sub(r"^ {4}(\w+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return re.sub(r"^ {8}", "  ", text, flags=re.MULTILINE)


def members(owner, names=None):
    for name in names or vars(owner):
        member = getattr(owner, name, None)
        if not name.startswith("_") and isinstance(member, property) and member.__doc__:
            yield f"**`.{name}`** {prose(member)}"
        elif not name.startswith("_") and inspect.isroutine(member) and member.__doc__:
            yield f"**{call(f'.{name}', member)}** {prose(member)}"


def blocks():
    assert sorted(" ".join(SECTIONS.values()).split()) == sorted(eq.__all__)
    yield "# API reference\n\nBuilt from the docstrings. Every name is in `eqsolve`."
    for title, names in SECTIONS.items():
        yield f"## {title}"
        for name in names.split():
            item = getattr(eq, name)
            yield f"### {name}"
            if title != "Errors" and item is not eq.Status:
                yield call(name, item.__init__ if inspect.isclass(item) else item)
            yield prose(item)
            yield from members(item) if item in WITH_METHODS else ()
        if title == "Demand maps":
            yield "### Methods of every map, and of every rule"
            yield from members(DemandMap, ["shares", "integration_error"])
            yield from members(Rule, ["nodes"])
    yield "## Results\n\nFunctions return these; they are not constructed or imported."
    for result in RESULTS:
        yield from (f"### {result.__name__}", prose(result), *members(result))


if __name__ == "__main__":
    text = "\n\n".join(blocks()) + "\n"
    if "--check" not in sys.argv:
        PAGE.write_text(text)
    elif PAGE.read_text() != text:
        sys.exit("docs/api.md is out of date. Run python tools/api_reference.py.")

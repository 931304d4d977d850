"""A slice of the trials, and the rules that keep them complete and independent."""

import ast
import importlib
import inspect
import pathlib
import sys
import warnings

import numpy as np
import pytest

from eqsolve.demand.result import DemandFit
from eqsolve.matching.result import MatchingFit
from tests.trials import common
from tests.trials.demand.reference_estimates import maximum_likelihood
from tests.trials.demand.reference_outputs import errors
from tests.trials.runner import family_of

FOLDER = pathlib.Path(__file__).parent
FITS = {"demand": DemandFit, "matching": MatchingFit}
# Compiling takes most of the time, so these seeds are of few models. They reach every check.
DEMAND_SEEDS = [157, 81, 47, 97, 12, 1, 7, 22, 26]


def trial_of(family):
    return importlib.import_module(f"tests.trials.{family}.trial")


def public_members(kind):
    """Methods, properties, and the attributes that any method assigns to `self`."""
    names = set(dir(kind))
    for own in kind.__mro__:
        if own.__module__.startswith("eqsolve"):
            tree = ast.parse(inspect.getsource(own))
            names |= {
                node.attr
                for node in ast.walk(tree)
                if isinstance(node, ast.Attribute)
                and isinstance(node.ctx, ast.Store)
                and ast.unparse(node.value) == "self"
            }
    return {name for name in names if not name.startswith("_")}


@pytest.mark.parametrize("family", FITS)
def test_every_public_member_has_a_reference(family):
    members, checked = public_members(FITS[family]), common.CHECKED | set(trial_of(family).CHECKED)
    assert {"params", "predict", "cov"} <= members
    assert members - checked == set(), "Write a reference for these, and a check in trial.py."
    assert checked - members == set()


def reached_by(seed):
    """The members that one trial checked."""
    before = common.MADE.copy()
    common.DESIGN.clear()
    try:
        trial_of(family_of(seed)).run(seed)
    except Exception as error:
        error.add_note(f"python -m tests.trials --seed {seed}\n{common.DESIGN}")
        raise
    return set(common.MADE - before)


def test_a_slice_of_demand_passes_and_reaches_every_check():
    reached = set().union(*map(reached_by, DEMAND_SEEDS))
    assert (common.CHECKED | trial_of("demand").CHECKED) - reached == set()


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_references_of_demand_import_nothing_of_the_library_or_of_jax():
    """They may import the standard library, NumPy, SciPy, pandas and each other."""
    paths = list((FOLDER / "demand").glob("reference*.py"))
    assert paths
    for path in paths:
        for name in imported_by(path):
            is_plain = name.split(".")[0] in {*sys.stdlib_module_names, "numpy", "scipy", "pandas"}
            assert is_plain or name.startswith("tests.trials.demand.reference"), (path, name)


def test_the_references_errors_are_accurate_where_terms_are_nearly_collinear():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(500), 3 + 0.01 * rng.normal(size=500)])
    chosen = rng.random(500) < 0.5

    def contributions(params):
        index = x @ [params["a"], params["b"]]
        return chosen * index - np.logaddexp(0, index)

    found = maximum_likelihood(contributions, {"a": -3.0, "b": 1.0}, ["a", "b"], 500)
    chance = 1 / (1 + np.exp(-x @ [-3.0, 1.0]))
    common.agree("example", found.cov, np.linalg.inv(x.T * chance * (1 - chance) @ x), 1e-6)


def test_the_references_errors_are_accurate_near_a_pole():
    found = errors(lambda params: [1 / params["a"], params["a"]], {"a": 2e-3}, ["a"], np.eye(1))
    common.agree("example", found, [1 / 2e-3**2, 1], 1e-6)


def test_a_comparison_can_fail():
    for found in ([1.0, 2.001], [1.0, float("nan")], [[1.0, 2.0]]):
        with pytest.raises(AssertionError):
            common.agree("example", found, [1.0, 2.0])
    with pytest.raises(AssertionError), common.refused("example", "anything"):
        pass
    with pytest.raises(AssertionError), common.only_warnings("expected"):
        warnings.warn("a surprise", stacklevel=1)

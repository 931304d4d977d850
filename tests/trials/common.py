"""What the trials of both families share: comparisons, their tally, and the checks of `Fit`.

A trial's `run(seed)` calls `describe` with its design, works inside `only_warnings`, compares by
`agree`, `same` and `refused`, and hands its reference's estimates to `check_fit`. Each comparison
is counted under the first word of its name, which is the public member that it checks.
"""

import collections
import contextlib
import dataclasses
import pathlib
import re
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.stats
from matplotlib.figure import Figure

import eqsolve as eq

MADE = collections.Counter()  # comparisons that held, by the member that they checked
DESIGN = {}  # of the trial in progress, for the report of a failure


def describe(**design):
    """Add to what is printed if this trial fails."""
    DESIGN.update(design)


def count(name):
    MADE[name.split()[0]] += 1


def agree(name, found, wanted, rtol=1e-6, atol=0.0):
    """Assert equal shapes, equal NaNs, and gaps below `atol + rtol * |wanted|`, entry by entry."""
    found, wanted = np.asarray(found, float), np.asarray(wanted, float)
    assert found.shape == wanted.shape, f"{name}: the shape is {found.shape}, not {wanted.shape}"
    with np.errstate(invalid="ignore"):
        near = np.abs(found - wanted) <= atol + rtol * np.abs(wanted)
    wrong = ~(near | (found == wanted) | (np.isnan(found) & np.isnan(wanted)))
    assert not wrong.any(), (
        f"{name}: {wrong.sum()} of {wrong.size} differ, such as {found[wrong][:3]} "
        f"where the reference has {wanted[wrong][:3]}"
    )
    count(name)


def same(name, found, wanted):
    """Assert that two sequences of labels are equal, in order."""
    assert list(found) == list(wanted), f"{name}: {list(found)[:8]} is not {list(wanted)[:8]}"


@contextlib.contextmanager
def refused(name, match, error=eq.InputError):
    """The block must raise `error`, with a text in which the pattern `match` is found."""
    try:
        yield
    except error as raised:
        assert re.search(match, str(raised)), f"{name} was refused for another reason: {raised}"
    else:
        raise AssertionError(f"{name} should have been refused ({match})")
    MADE["(rightly refused)"] += 1


@contextlib.contextmanager
def only_warnings(*allowed, required=()):
    """Fail on a warning that matches no pattern, and on a `required` pattern that none matches."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings(
            "ignore", category=DeprecationWarning, module="formulaic|equinox|optax|jaxtyping"
        )
        warnings.filterwarnings("ignore", "The instruments are weak")
        yield caught
    texts = [str(warning.message) for warning in caught]
    for text in texts:
        expected = any(re.search(pattern, text) for pattern in (*allowed, *required))
        assert expected, f"An unexpected warning: {text}"
    for pattern in required:
        assert any(re.search(pattern, text) for text in texts), f"No warning matches {pattern!r}"


def differences(function, point, step=1e-5):
    """The Jacobian by central differences, with the inputs along the last axis."""
    moves = step * np.eye(len(point))
    columns = [np.asarray(function(point + h)) - np.asarray(function(point - h)) for h in moves]
    return np.stack(columns, -1) / (2 * step)


def check_interval(name, table, estimate, se, level, rtol=1e-4, atol=0.0, prefix=""):
    """The columns `se`, `lower` and `upper` of a table, after an optional prefix."""
    estimate, se = np.asarray(estimate, float), np.asarray(se, float)
    half = scipy.stats.norm.ppf((1 + level) / 2) * se
    agree(f"{name} se", table[f"{prefix}se"], se, rtol, atol)
    slack = 3 * atol + rtol * (np.nan_to_num(half) + np.abs(estimate))
    agree(f"{name} lower", table[f"{prefix}lower"], estimate - half, 0, slack)
    agree(f"{name} upper", table[f"{prefix}upper"], estimate + half, 0, slack)


def saved_and_loaded(fit, *model_and_data):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := pathlib.Path(folder) / "fit.eqsolve")
        return eq.load(path, *model_and_data)


def registry():
    """A dict of checks, and a decorator that enters a function under the members that it checks."""
    checks = {}

    def checking(*members):
        def enter(function):
            checks[members] = function
            return function

        return enter

    return checks, checking


@dataclasses.dataclass
class Expected:
    """A reference's account of a fit. A check whose field is None is left out.

    Attributes:
        params: The estimates, in the order and with the labels that the fit should have.
        cov: Their covariance, with rows and columns of zero for one that is fixed.
        rng: Picks levels, restrictions and functions.
        rtol: The relative accuracy of `cov`. Estimates must agree to this part of their errors.
        objective: As `Fit.objective`.
        observations: As `Fit.observations`.
        log_likelihood: Its value, or False if the fit must say that it has none.
        degrees_of_freedom: The count of parameters in `aic` and `bic`.
        theta: A pytree like `Fit.theta`.
        starts: How many starts the fit had.
        first_step: Under GMM of several steps, the first's objective and estimates, if known.
        steps_of_gmm: More than 1 says that `starts` describes only the first step.
        restricted: A fit with fewer parameters, and the likelihood-ratio test's statistic, degrees
            of freedom and p-value.
        replicates: How many to bootstrap. Their spread must be like the reference's errors.
    """

    params: pd.Series
    cov: Any
    rng: np.random.Generator
    rtol: float = 1e-4
    objective: float | None = None
    observations: float | None = None
    log_likelihood: float | bool | None = None
    degrees_of_freedom: int | None = None
    theta: Any = None
    starts: int = 1
    first_step: tuple[float, Any] | None = None
    steps_of_gmm: int = 1
    restricted: tuple[Any, tuple[float, float, float]] | None = None
    replicates: int | None = None

    def __post_init__(self):
        self.cov = np.asarray(self.cov, float)
        self.se = np.sqrt(np.where(np.diag(self.cov) > 0, np.diag(self.cov), np.nan))
        self.free = np.flatnonzero(self.se > 0)
        self.slack = self.rtol * np.nan_to_num(self.se) + 1e-9 * (1 + self.params.abs().to_numpy())
        self.level = float(self.rng.choice([0.8, 0.9, 0.95, 0.99]))

    def table(self):
        estimate = self.params.to_numpy()
        z, half = estimate / self.se, scipy.stats.norm.ppf((1 + self.level) / 2) * self.se
        p = 2 * scipy.stats.norm.sf(np.abs(z))
        return np.column_stack([estimate, self.se, z, p, estimate - half, estimate + half])

    def agree_table(self, name, found, printed=False):
        """Columns estimate, se, z, p, lower and upper; printed ones are rounded."""
        wanted = self.table()
        slack = np.column_stack([self.slack] * 6) * [1, 1, 0, 0, 4, 4]
        slack[:, 2] = self.rtol * (1 + np.abs(wanted[:, 2]))
        slack[:, 3] = 2 * self.rtol
        slack += printed * np.array([0, 0, 0.00501, 0.0000501, 0, 0])
        agree(name, found, wanted, 1e-5 if printed else 0, slack)


CHECKS: dict[tuple[str, ...], Callable]
CHECKS, checking = registry()


def check_fit(fit, params, cov, rng, **more):
    """Check the members of `Fit` itself. The arguments are the fields of `Expected`."""
    expected = Expected(params, cov, rng, **more)
    for check in CHECKS.values():
        check(fit, expected)


@checking("params", "se", "cov")
def estimates(fit, expected):
    for labels in (fit.params.index, fit.se.index, fit.cov.index, fit.cov.columns):
        same("params", labels, expected.params.index)
    agree("params", fit.params, expected.params, 0, expected.slack)
    agree("se", fit.se, expected.se, expected.rtol)
    scale = np.nan_to_num(np.outer(expected.se, expected.se))
    agree("cov", fit.cov, expected.cov, 0, 2 * expected.rtol * scale + 1e-10 * scale.max())


@checking("converged", "message", "steps")
def verdict(fit, expected):
    """The reference's first-order conditions hold, so the fit should say that it converged."""
    assert fit.converged is True and fit.message == "converged", fit.message
    assert isinstance(fit.steps, int) and fit.steps >= 0
    assert f"yes, in {fit.steps} step" in fit.summary()
    MADE.update(["converged", "message", "steps"])


@checking("objective", "observations", "theta")
def plain_attributes(fit, expected):
    if expected.objective is not None:
        agree("objective", fit.objective, expected.objective, expected.rtol / 100, 1e-9)
    if expected.observations is not None:
        agree("observations", fit.observations, expected.observations, 1e-12)
    if expected.theta is not None:
        assert jax.tree.structure(fit.theta) == jax.tree.structure(expected.theta), fit.theta
        for found, wanted in zip(jax.tree.leaves(fit.theta), jax.tree.leaves(expected.theta)):
            agree("theta", found, wanted, 0, np.nanmax(expected.slack))


@checking("log_likelihood", "aic", "bic")
def likelihood(fit, expected):
    value, free = expected.log_likelihood, expected.degrees_of_freedom
    if value is False:
        for name in ("log_likelihood", "aic", "bic"):
            with refused(name, "no likelihood"):
                getattr(fit, name)
    elif value is not None:
        slack = expected.rtol / 100 * (1 + abs(value))
        agree("log_likelihood", fit.log_likelihood, value, 0, slack)
        if free is not None:
            agree("aic", fit.aic, 2 * free - 2 * value, 0, 2 * slack)
            agree("bic", fit.bic, np.log(expected.observations) * free - 2 * value, 0, 2 * slack)


@checking("to_frame", "conf_int")
def tables(fit, expected):
    table, ends = fit.to_frame(expected.level), fit.conf_int(expected.level)
    same("to_frame", table.columns, ["estimate", "se", "z", "p", "lower", "upper"])
    same("to_frame", table.index, expected.params.index)
    expected.agree_table("to_frame", table)
    same("conf_int", ends.columns, ["lower", "upper"])
    agree("conf_int", ends, expected.table()[:, 4:], 0, 4 * expected.slack[:, None])


@checking("summary", "to_latex")
def printed_tables(fit, expected):
    def number(text):
        text = text.strip(" $\\").replace(r"\times10^{", "e").rstrip("}")
        return np.nan if text in ("-", "--") else float(text)

    labels = expected.params.index
    lines = str(fit.summary(expected.level)).splitlines()[-len(labels) :]
    same("summary", [line.rsplit(None, 6)[0] for line in lines], labels)
    cells = [[number(cell) for cell in line.split()[-6:]] for line in lines]
    expected.agree_table("summary", cells, printed=True)
    rows = [line.split(" & ") for line in fit.to_latex(expected.level).splitlines()]
    cells = [[number(cell) for cell in row[-6:]] for row in rows if len(row) >= 7 and row[0]]
    expected.agree_table("to_latex", cells, printed=True)


@checking("delta_method")
def delta_method(fit, expected):
    if not len(expected.free):
        return
    i, j = expected.rng.choice(expected.free, 2)
    a, b = expected.params.iloc[[i, j]]
    first, second = expected.params.index[[i, j]]
    table = fit.delta_method(
        lambda params: params[first] * jnp.sqrt(1 + params[second] ** 2),
        of="params",
        level=expected.level,
    )
    slopes = np.array([np.sqrt(1 + b**2), a * b / np.sqrt(1 + b**2)])
    se = np.sqrt(slopes @ expected.cov[np.ix_([i, j], [i, j])] @ slopes)
    slack = np.abs(slopes) @ expected.slack[[i, j]]
    agree("delta_method", table["estimate"], [a * slopes[0]], 0, slack)
    check_interval("delta_method", table, [a * slopes[0]], [se], expected.level, 0, 3 * slack)


@checking("wald_test")
def wald_test(fit, expected):
    if not len(expected.free):
        return
    rng = expected.rng
    tested = rng.permutation(expected.free)[: rng.integers(1, 3)]
    labels, cov = list(expected.params.index[tested]), expected.cov[np.ix_(tested, tested)]
    estimates, se = expected.params.to_numpy()[tested], expected.se[tested]
    form = rng.choice(["labels", "values", "function"])
    null = (estimates + se * rng.normal(size=len(tested))) * (form != "labels")
    restrictions = {
        "labels": labels if len(labels) > 1 else labels[0],
        "values": dict(zip(labels, null)),
        "function": lambda params: [params[label] - value for label, value in zip(labels, null)],
    }
    test = fit.wald_test(restrictions[form])
    statistic = (estimates - null) @ np.linalg.solve(cov, estimates - null)
    rtol = 4 * expected.rtol * np.linalg.cond(cov / np.outer(se, se))
    agree("wald_test statistic", test.statistic, statistic, rtol, rtol)
    agree("wald_test df", test.df, len(tested), 0)
    agree(
        "wald_test p", test.pvalue, scipy.stats.chi2.sf(test.statistic, len(tested)), 1e-8, 1e-300
    )


@checking("lr_test")
def lr_test(fit, expected):
    if expected.restricted is not None:
        restricted, wanted = expected.restricted
        agree("lr_test", fit.lr_test(restricted), wanted, expected.rtol, expected.rtol)


@checking("starts")
def starts(fit, expected):
    table = fit.starts
    same("starts", table.columns, ["objective", "steps", *expected.params.index])
    assert len(table) == expected.starts, f"starts: {len(table)} rows, not {expected.starts}"
    best = (expected.objective, expected.params)
    objective, params = best if expected.steps_of_gmm == 1 else expected.first_step or (None, None)
    if objective is not None:
        agree("starts objective", table["objective"].min(), objective, expected.rtol / 100, 1e-9)
        gaps = np.abs(table.iloc[:, 2:].to_numpy() - np.asarray(params)) / expected.slack
        assert np.nan_to_num(gaps).max(axis=1, initial=0).min() < 10, f"starts: none is {params}"


@checking("bootstrap")
def bootstrap(fit, expected):
    """The draws are the library's own, so their centre and spread are checked as statistics."""
    if expected.replicates is None:
        return
    found = fit.bootstrap(expected.replicates, seed=int(expected.rng.integers(1000)))
    same("bootstrap", found.params.columns, expected.params.index)
    assert len(found.params) == expected.replicates and found.converged.mean() > 0.9
    draws, free = found.params.to_numpy()[found.converged.to_numpy()], expected.free
    tails = np.quantile(draws, [(1 - expected.level) / 2, (1 + expected.level) / 2], axis=0).T
    agree("bootstrap conf_int", found.conf_int(expected.level), tails, 1e-9, 1e-12)
    agree("bootstrap se", found.se, draws.std(axis=0, ddof=1), 1e-9, 1e-12)
    centre, spread = np.median(draws, axis=0)[free], draws.std(axis=0)[free]
    agree("bootstrap centre", centre, expected.params.iloc[free], 0, expected.se[free])
    agree("bootstrap spread", np.log(spread), np.log(expected.se[free]), 0, np.log(2))
    weights = expected.rng.normal(size=draws.shape[1])
    applied = found.apply(lambda own: {"sum": own.params @ weights})
    agree("bootstrap apply", applied.params["sum"][found.converged], draws @ weights, 1e-9, 1e-12)
    agree("bootstrap apply se", applied.se, [(draws @ weights).std(ddof=1)], 1e-9, 1e-12)


@checking("plot_coefficients")
def plot_coefficients(fit, expected):
    if expected.rng.random() > 0.15 or len(expected.free) < len(expected.params):
        return
    ax = fit.plot_coefficients(Figure().subplots(), level=expected.level)
    points, _, (bars,) = ax.containers[0]
    agree("plot_coefficients", points.get_xdata(), expected.params, 0, expected.slack)
    ends = np.array(bars.get_segments())[:, :, 0]
    agree("plot_coefficients bars", ends, expected.table()[:, 4:], 0, 4 * expected.slack[:, None])
    agree("plot_coefficients rows", points.get_ydata(), ax.get_yticks(), 0)
    shown = [label.get_text().replace("\\$", "$") for label in ax.get_yticklabels()]
    same("plot_coefficients", shown, expected.params.index)


@checking("save")
def save(fit, expected):
    """Opened alone, a saved fit has its estimates, its tests and its summary."""
    if expected.rng.random() > 0.3:
        return
    loaded = saved_and_loaded(fit)
    for check in (estimates, likelihood, tables, starts):
        check(loaded, expected)
    assert loaded.summary() == fit.summary()
    with refused("predict", "needs the model and the data"):
        loaded.predict()
    count("save")


CHECKED = {member for members in CHECKS for member in members}

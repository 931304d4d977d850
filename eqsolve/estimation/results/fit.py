"""`Fit`: one estimate, with its errors, tests and exports."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, TypeVar

import jax
import numpy as np
import pandas as pd

from eqsolve.estimation.estimate import Estimate
from eqsolve.estimation.inference.tests import (
    Propagated,
    Test,
    chi_squared,
    corrected_ratio,
    interval,
    propagate,
    upper_tail,
    wald,
)
from eqsolve.estimation.results.attributes import Copied
from eqsolve.estimation.results.bootstrap import Bootstrap, bootstrap
from eqsolve.estimation.results.record import Findings, Record
from eqsolve.estimation.results.replicates import NOT_IN_A_REPLICATE
from eqsolve.estimation.results.source import Source
from eqsolve.estimation.results.summary import Summary, latex, summary
from eqsolve.estimation.storage import archive
from eqsolve.estimation.storage.records import contents_of
from eqsolve.estimation.study import Study
from eqsolve.runtime.errors import (
    InputError,
    check_choice,
    listing,
    raise_problems,
    suggestion,
    warn,
)
from eqsolve.runtime.plots import axes, plain

FamilyStudy = TypeVar("FamilyStudy", bound=Study)

_NO_SOURCE = (
    "This needs the model and the data, which a saved fit does not hold. Open it with "
    "eq.load(path, model, data)."
)


class Fit(abc.ABC, Generic[FamilyStudy]):
    """What `fit` returns.

    Attributes:
        params: The estimates, labelled; NaN for one that is proved not to exist or to be arbitrary.
        se: Their standard errors; NaN for one that is fixed, at a bound or not identified.
        theta: The estimate in the structure of the model's start, in NumPy.
        objective: The negative log-likelihood per observation (or per unit of flow), or the GMM
            objective.
        converged: Whether the gradient is small, every market is solved, and the curvature is
            that of an isolated minimum.
        message: "converged", or what is wrong and what to try.
        steps: The optimiser's steps.
        observations: The number of households, product rows or individuals. For a matching
            model with `se="cells"` or `se="cluster"`, whose data are flows, the number of cells.
    """

    params, se, theta = Copied[pd.Series](), Copied[pd.Series](), Copied[Any]()

    def __init__(self, record: Record, source: Source | None) -> None:
        self._record, self._source = record, source
        labels = pd.Index(record.labels)
        self.params = pd.Series(record.params[0].copy(), labels, name="estimate")
        self.se = pd.Series(record.se[0], labels, name="se")
        self.theta = record.parameters.tree(record.route.theta[0].copy())
        self.converged = bool(record.converged[0])
        self.message = record.messages[0]
        self.steps = int(record.steps[0])

    @property
    def _described(self) -> Record:
        """The record with its facts and tests. One of `fit_each`'s gets them when first asked."""
        if self._record.findings is None and self._source is not None:
            with jax.enable_x64(True):
                self._record = self._record.described(self._estimate)
        return self._record

    @property
    def _findings(self) -> Findings:
        if (findings := self._described.findings) is None:
            raise InputError(_NO_SOURCE)
        return findings

    @functools.cached_property
    def objective(self) -> float:
        value = float(self._record.objective[0])
        return float(self._described.objective[0]) if np.isfinite(value) else value

    @functools.cached_property
    def observations(self) -> float:
        return float(self._findings.statistics.get("cells", self._total))

    @property
    def _total(self) -> float:
        """What the log-likelihood is divided by in `objective`: the observations, or all flows."""
        return float(self._described.observations[0])

    @property
    def _estimate(self) -> Estimate:
        if self._source is None:
            raise InputError(_NO_SOURCE)
        return self._source.estimate(self._record)

    @property
    def _study(self) -> FamilyStudy:
        return self._estimate.study  # type: ignore[return-value]

    def _statistic(self, name: str) -> Any:
        if isinstance(found := self._findings.statistics[name], str):
            raise InputError(found)
        return found

    def _with_sums(self) -> Record:
        if self._source is None:
            return self._record
        record = record_of(self)
        return dataclasses.replace(record, sums=self._source.sums(record))

    def save(self, path: archive.Path) -> None:
        """Write the fit to one file, for `eq.load`. It holds neither the data nor any code."""
        archive.write(path, "fit", {"record": contents_of(self._with_sums())})

    @abc.abstractmethod
    def predict(self, new_data: Any = None) -> pd.DataFrame: ...

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`."""
        known = self._record.cov
        return pd.DataFrame(np.nan if known is None else known[0].copy(), *[self.params.index] * 2)

    @property
    def _free(self) -> pd.Index:
        return self.params.index[~self._record.held[0]]

    @property
    def _degrees_of_freedom(self) -> int:
        return self._findings.degrees_of_freedom

    @property
    def starts(self) -> pd.DataFrame:
        """Where each start led: objective, steps and estimates; under GMM, of the first step."""
        rows = [(own.objective[0], own.steps[0], *own.params[0]) for own in self._record.attempts]
        table = pd.DataFrame(rows, columns=["objective", "steps", *self.params.index])
        return table.rename_axis("start")

    def _spread_of_starts(self) -> str:
        values = self.starts["objective"].to_numpy()
        ended = np.sort(values[np.isfinite(values)])
        apart = np.diff(ended, prepend=-np.inf) > 1e-7 * (1 + np.abs(ended))
        optima = listing(f"{value:.8g}" for value in ended[apart])
        failed = f", and {len(values) - len(ended)} could not be solved" * (
            len(values) > len(ended)
        )
        return f"{len(values)}, which ended at objectives {optima}{failed}; see .starts"

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at the estimate. For flows, it is in proportion to their units."""
        if "Bootstrap replicate" in self._record.facts:
            raise InputError(NOT_IN_A_REPLICATE)
        if not self._findings.has_likelihood:
            raise InputError("This fit has no likelihood. Fit with estimator=eq.MLE().")
        return -self.objective * self._total

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the parameters that the likelihood is maximised over."""
        return self._information_criterion("AIC", 2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting the parameters that the likelihood is maximised over."""
        return self._information_criterion("BIC", float(np.log(self.observations)))

    def _information_criterion(self, name: str, penalty: float) -> float:
        value = penalty * self._degrees_of_freedom - 2 * self.log_likelihood
        if is_of_flows(self._record):
            warn(
                f"With se={str(self._record.estimator.se)!r} the data are taken for flows, and "
                f"flows are not counts: their {name}, and the model that it prefers, depend on "
                "their units. Compare models with wald_test or lr_test."
            )
        return value

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Normal confidence intervals, in columns `lower` and `upper`."""
        return self.to_frame(level)[["lower", "upper"]]

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """One row per parameter: estimate, se, z, p, lower, upper."""
        with np.errstate(all="ignore"):
            z = self.params / self.se
        tests = {"estimate": self.params, "se": self.se, "z": z, "p": 2 * z.abs().map(upper_tail)}
        return pd.DataFrame(tests | interval(self.params, self.se, level))

    def to_latex(self, level: float = 0.95) -> str:
        """The table of estimates as a LaTeX `tabular`, with labels escaped."""
        facts = self._facts()
        shown = ("Standard errors", "Normalization", "Converged")
        return latex(self.to_frame(level), [f"{k}: {facts[k]}" for k in shown if k in facts])

    def _facts(self) -> dict[str, object]:
        verdict = f"yes, in {self.steps} steps" if self.converged else f"NO: {self.message}"
        held = self.params.dropna().index.difference(self._free, sort=False)
        return {
            **record_of(self).facts,
            "Standard errors": self._record.estimator.se,
            "Objective": self.objective,
            **({"Fixed or at a bound": ", ".join(held)} if len(held) else {}),
            **({"Starts": self._spread_of_starts()} if len(self._record.attempts) > 1 else {}),
            "Converged": verdict,
        }

    def summary(self, level: float = 0.95) -> Summary:
        """The fit as readable text."""
        title = f"{self._record.estimator.name}, {type(self._record.method).__name__}"
        return summary(title, self._facts(), self.to_frame(level))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def delta_method(
        self, function: Callable[[Any], Any], *, of: str = "theta", level: float = 0.95
    ) -> pd.DataFrame:
        """Estimates, errors and intervals for any JAX function of the parameters.

        Args:
            function: Returns a number, an array or a pytree. It may solve equilibria, but must
                compute from its argument. The methods of a fit return fixed numbers, whose
                errors are not carried along: use their own `interval=`.
            of: "theta" to pass it a pytree like `fit.theta`, or "params" for a dict by label,
                which includes the coefficients that are concentrated out.
            level: Of the intervals.
        """
        values, cov, constants = self._propagate(function, of)
        if constants:
            which = "" if len(constants) == len(values) else f" in {listing(constants)}"
            warn(
                f"The function does not depend on theta{which}, so its standard error is zero. "
                "It must compute from its argument, with jax.numpy. The methods of a fit return "
                "fixed numbers: for their errors, pass them interval=0.95."
            )
        return pd.DataFrame({"estimate": values} | interval(values, np.sqrt(np.diag(cov)), level))

    def _propagate(self, function: Callable[[Any], Any], of: str) -> Propagated:
        check_choice("of", of, ("theta", "params"))
        record = self._record

        def of_vector(vector: Any) -> Any:
            if of == "params":
                return function(dict(zip(record.labels, vector)))
            return function(record.parameters.tree(vector[record.positions]))

        return propagate(of_vector, record.params[0], self.cov.to_numpy())

    def wald_test(
        self, restrictions: str | Sequence[str] | Mapping[str, float] | Callable[[Any], Any]
    ) -> Test:
        """Test that some parameters are zero, or have given values.

        `restrictions` is labels, values by label, or a JAX function of the parameters (a dict by
        label) that is zero under the hypothesis.
        """
        if callable(restrictions):
            values, cov, _ = self._propagate(restrictions, "params")
            return wald(values.to_numpy(), cov)
        listed = [restrictions] if isinstance(restrictions, str) else restrictions
        null = (
            dict(listed) if isinstance(listed, Mapping | pd.Series) else dict.fromkeys(listed, 0.0)
        )
        known = self.params.index
        raise_problems(
            [f"No parameter is {k!r}. {suggestion(k, known)}" for k in null if k not in known]
        )
        gaps = self.params[list(null)].to_numpy() - list(null.values())
        return wald(gaps, self.cov.loc[list(null), list(null)].to_numpy())

    def lr_test(self, restricted: "Fit") -> Test:
        """The likelihood-ratio test against a fit of the same data with fewer free parameters.

        Where the ratio is not chi-squared (outside TU and NTU, or with cell or cluster errors),
        the p-value has Rao and Scott's correction.
        """
        df = self._degrees_of_freedom - restricted._degrees_of_freedom
        statistic = 2 * (self.log_likelihood - restricted.log_likelihood)
        same_data = np.isclose(self._total, restricted._total, atol=0)
        if df < 1 and same_data and len(self._free) > len(restricted._free):
            raise InputError(
                "The fits differ only in the mean's terms. This likelihood has a constant for "
                "every product, so those terms do not change it. Use wald_test."
            )
        if df < 1 or not same_data or statistic < -1e-9 * self._total:
            raise InputError(
                "Call full.lr_test(restricted), where restricted fits the same data with some of "
                "the parameters dropped or fixed."
            )
        if not (self.converged and restricted.converged):
            raise InputError("A likelihood-ratio test needs two converged fits; see .message.")
        if others := _not_nested(self, restricted):
            warn(
                f"The restricted fit has {others}, which the full fit lacks. The test holds only "
                "if the full model contains the restricted one, as it may under other labels."
            )
        if self._findings.has_exact_information:
            return chi_squared(max(statistic, 0), df)
        labels, tested = self._record.parameters.labels, self._free.difference(restricted._free)
        tested = tested if len(tested) == df else tested.intersection(labels)
        if len(tested) != df or not tested.isin(labels).all():
            raise InputError(
                "For this model the test must know which parameters are restricted. Fit the "
                "restricted model with method=eq.Nested(fixed=...), or use wald_test."
            )
        assert self._record.bread is not None
        bread = pd.DataFrame(self._record.bread[0], labels, labels)
        cov, inverse = (table.loc[tested, tested].to_numpy() for table in (self.cov, bread))
        return corrected_ratio(max(statistic, 0), cov, inverse / self._total)

    def bootstrap(self, replicates: int = 200, *, seed: int = 0) -> Bootstrap:
        """Fit again under random positive weights, many replicates at a time.

        The weights go to the units that the kind of `se` takes as sampled, so the errors are of the
        same kind. The result's `apply` bootstraps any function of the fit.
        """
        if not self.converged:
            raise InputError(f"Only a converged fit can be bootstrapped. This one: {self.message}.")
        if self._source is None:
            raise InputError(_NO_SOURCE)
        return bootstrap(type(self), self._with_sums(), self._source, replicates, seed)

    def plot_coefficients(self, ax: Any = None, *, level: float = 0.95) -> Any:
        """The estimates with their intervals. Returns the matplotlib axes."""
        table = self.to_frame(level)
        ax = axes(ax, (5.5, 1.2 + 0.3 * len(table)))
        rows = np.arange(len(table))
        ax.axvline(0, color="0.7", linewidth=0.8)
        ax.errorbar(
            table["estimate"], rows, xerr=table["upper"] - table["estimate"], fmt="o", capsize=3
        )
        ax.set_yticks(rows, map(plain, table.index))
        ax.set(ylim=(len(table) - 0.5, -0.5), xlabel=f"estimate, with {level:.0%} interval")
        return ax


def _not_nested(full: Fit, restricted: Fit) -> str:
    """What the restricted fit estimates and the full one does not, as far as labels tell."""
    labels = restricted._free.difference(full._free, sort=False)
    # A parameter that stopped at a bound was still free to move.
    fixed = full._record.method.fixed or ()
    labels = [label for label in labels if label not in full.params.index or label in fixed]
    return listing(labels) if labels else ""


def record_of(fit: Fit) -> Record:
    """With its facts and tests, unless it is one of `fit_each`'s whose data gave no estimate."""
    return fit._described if np.isfinite(fit._record.objective[0]) else fit._record


def is_of_flows(record: Record) -> bool:
    """Whether the data are flows, such as trade, whose likelihood depends on their units."""
    return record.findings is not None and "cells" in record.findings.statistics

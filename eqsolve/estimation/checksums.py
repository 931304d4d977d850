"""The numbers by which a saved fit or a checkpoint knows its data and its model again.

A file holds no data and no code. It knows the data by sums over each column and over each role,
and the model by the objective at a few points. None of these depends on the order of the rows, the
machine, the version of JAX, or the way in which the model's functions are written.
"""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from eqsolve.estimation.engine.evaluation import Plan
from eqsolve.estimation.family import Kept, study_of
from eqsolve.estimation.options import Method, Nested
from eqsolve.estimation.parameters import limits_of
from eqsolve.estimation.study import Study
from eqsolve.runtime.errors import SolveError, listing

_AGREEMENT = 1e-6  # relative; equilibria are solved far more exactly
# The probes' distances from θ, in parts of each parameter's size.
_DISTANCES = (0.2, -0.8, 3.0)
# A probe at which nothing can be solved is tried again this much nearer, as columns in large units
# call for.
_RETREATS = (1.0, 1e-2, 1e-5, 1e-8)


class Probes(NamedTuple):
    """The objective at some values of θ. It is NaN where a market could not be solved."""

    thetas: np.ndarray  # probes × groups × parameters
    objectives: np.ndarray  # probes × groups


class Checksums(NamedTuple):
    """Files of format version 1 have only `columns`, and fits on several hosts have nothing."""

    columns: Mapping[str, Any] = {}  # a sum and its scale
    roles: Mapping[str, Any] = {}  # likewise, or an option's value
    probes: Probes | None = None
    # By group, the objective at the estimate in data whose traits are stretched. It tells apart
    # two functions that agree on the fitted data, and would differ in a counterfactual.
    stretched: np.ndarray | None = None

    @classmethod
    def of_data(cls, kept: Kept, estimator: Any) -> "Checksums":
        return cls(kept.column_sums(), kept.roles(estimator))

    def other_data(self, kept: Kept, estimator: Any) -> str | None:
        """How the data differ, if they do. Columns that only one side has are passed over."""
        if jax.process_count() > 1 or not (self.columns or self.roles):
            return None
        now = self.of_data(kept, estimator)
        found = _differing(self.columns, now.columns) or _differing(self.roles, now.roles)
        return f"the data differ in {listing(found)}" if found else None

    def other_model(self, study: Study, method: Method) -> str | None:
        """How the objective differs at the probes, if it does."""
        if self.probes is None:
            return None
        evaluate = _Objective(study, method)
        for theta, saved in zip(*self.probes):
            if (gap := _gap(saved, *evaluate(theta))) is not None:
                return f"at other values of the parameters {gap}"
        return None

    def other_functions(self, kept: Kept, fit: "Fitted") -> str | None:
        """How the objective differs in the stretched data, if it does."""
        if self.stretched is None or jax.process_count() > 1:
            return None
        gap = _gap(self.stretched, *stretched_objective(kept, fit))
        return gap and f"at other values of the data {gap}"

    def contents(self) -> dict[str, Any]:
        return self._asdict() | {"probes": self.probes and self.probes._asdict()}

    @classmethod
    def from_contents(cls, contents: Mapping[str, Any]) -> "Checksums":
        fields: Any = {**contents, "probes": contents["probes"] and Probes(**contents["probes"])}
        return cls(**fields)


class Fitted(NamedTuple):
    """What of a fit it takes to evaluate its model on other data."""

    study: Study
    method: Method
    theta: np.ndarray  # by group
    groups: np.ndarray | None  # of the markets, in `fit_each`


def _differing(saved: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    def agree(old: Any, new: Any) -> bool:
        if isinstance(old, list) and isinstance(new, list):
            # Rounding, as through a CSV file, makes no difference.
            return bool(abs(new[0] - old[0]) <= 1e-12 * new[1])
        return bool(old == new)

    return [name for name, new in now.items() if name in saved and not agree(saved[name], new)]


def _gap(saved: np.ndarray, now: np.ndarray, unit: np.ndarray) -> str | None:
    # Whether a hard market gets solved may depend on the machine, so a NaN proves nothing.
    if not (wrong := np.abs(now - saved) > _AGREEMENT * unit).any():
        return None
    return f"its objective is {saved[wrong][0]:.10g}, and theirs is {now[wrong][0]:.10g}"


class _Objective:
    def __init__(self, study: Study, method: Method) -> None:
        plan = Plan(solver=method.solver if isinstance(method, Nested) else None)
        self._criterion, self._engine = study.criterion, study.engine(plan)

    def __call__(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By group, the objective or NaN, and the size against which a change in it is small."""
        with np.errstate(all="ignore"):
            try:
                point = self._engine.solve(theta, None)
            except (SolveError, np.linalg.LinAlgError):
                return (np.full(len(theta), np.nan),) * 2
            value, unit = self._criterion.at(point.totals), self._criterion.unit(point.totals)
        return np.where(point.solved & np.isfinite(value), value, np.nan), unit


def probes_around(study: Study, method: Method, theta: np.ndarray) -> Probes | None:
    """Near θ and far from it, within the bounds. Parameters that were fixed move too."""
    if not (size := theta.shape[1]):
        return None
    limits = limits_of(Nested(bounds=method.bounds), study.labels, theta[0], study.bounds)
    limits, evaluate = limits.within(study.domain, study.labels), _Objective(study, method)
    theta = np.nan_to_num(theta)
    sizes, found = np.where(np.abs(theta) > 1e-8, np.abs(theta), 0.3), []
    for number, distance in enumerate(_DISTANCES):
        # No two parameters move in the same proportion, so that exchanging them shows.
        step = distance * sizes * (1 + np.cos(np.arange(size) + number) / 3)
        for retreat in _RETREATS:
            moved = limits.clip(theta + retreat * step)
            if np.isfinite(objective := evaluate(moved)[0]).any():
                found.append((moved, objective))
                break
    return Probes(*map(np.array, zip(*found))) if found else None


def stretched_objective(kept: Kept, fit: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """By group, the objective and its size; NaN if the model cannot take such data."""
    try:
        with warnings.catch_warnings(action="ignore"):  # they would be about data that nobody has
            study = study_of(kept.model, kept.stretched(), fit.study.estimator, groups=fit.groups)
            study = study.as_saved(fit.study.settings)
        if len(study.labels) == fit.theta.shape[1]:
            return _Objective(study, fit.method)(fit.theta)
    except Exception:  # the user's functions were never meant for these data
        pass
    return (np.full(len(fit.theta), np.nan),) * 2


def checksums_of(kept: Kept, fit: Fitted) -> Checksums:
    return Checksums.of_data(kept, fit.study.estimator)._replace(
        probes=probes_around(fit.study, fit.method, fit.theta),
        stretched=stretched_objective(kept, fit)[0] if kept.holds_functions else None,
    )

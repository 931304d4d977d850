"""An estimator with instruments: its first stages, and the warning when they are weak.

The regressor of a linear coefficient is its term. That of a nonlinear parameter is −∂ξ/∂θ at the
estimate, as in Gandhi and Houde (2019), together with −∂ω/∂θ if there is a supply side.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from eqsolve.demand.estimators.base import DemandStudy
from eqsolve.demand.estimators.regression import endogenous_columns, flat
from eqsolve.demand.instruments.first_stage import Strength, strengths
from eqsolve.demand.instruments.sides import Sampling, Side
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.engine.points import Evaluation
from eqsolve.estimation.inference.scores import Units
from eqsolve.runtime.errors import listing

_WEAK_TERM = 10.0  # Staiger and Stock's (1997) rule of thumb
_VANISHES = 1e-12  # the root mean square of a derivative that is only rounding, as at sigma = 0


class Assessment(NamedTuple):
    """One group's conditional F statistics, by name."""

    terms: dict[str, Strength]  # given the other terms
    nonlinear: dict[str, Strength]  # given all the other parameters

    @property
    def weak(self) -> dict[str, Strength]:
        terms = {name: own for name, own in self.terms.items() if own.least < _WEAK_TERM}
        return terms | {name: own for name, own in self.nonlinear.items() if _may_be_noise(own)}


def _may_be_noise(own: Strength) -> bool:
    """Whether F is below the 99th percentile of χ²(k) / k, by Wilson and Hilferty's formula.

    The rule of 10 bounds a bias, which comes from the part of a regressor that moves with ξ. Much
    of what the instruments miss of ∂ξ/∂θ is a function of exogenous data, so that rule would flag
    sound models. This one asks only whether the instruments move the derivative at all.
    """
    variance = 2 / (9 * max(own.instruments, 1))
    return own.least < (1 - variance + 2.326 * variance**0.5) ** 3


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class InstrumentedStudy(DemandStudy):
    fixed: frozenset[str] = frozenset()  # the labels of θ that the user holds
    assessments: Sequence[Assessment] = ()  # by group, once the fit has ended

    def screened(self, movable: np.ndarray, unbounded: np.ndarray) -> Self:
        fixed = frozenset(label for label, moves in zip(self.labels, movable) if not moves)
        return dataclasses.replace(super().screened(movable, unbounded), fixed=fixed)

    @property
    def sides(self) -> list[Side]:
        mean, endogenous = self.specification.mean, endogenous_columns(self.specification)
        mask = np.array([bool(used & endogenous) for used in mean.variables], bool)
        return [Side("demand", self.regression, list(mean.names), mask)]

    def outcomes(self, outputs: Sequence[Any]) -> list[np.ndarray]:
        """By side, the left-hand side in the flat order, or its Jacobian from the outputs'."""
        return [flat(self.blocks, self.indices(outputs))]

    def residuals(self, point: Evaluation) -> list[np.ndarray]:
        """By side, the residuals in the flat order."""
        return [self.xi(point)]

    @property
    def other_information(self) -> str | None:
        """What else than the instruments identifies θ, if anything does."""
        return "the individual choices"

    def sampling(self, group: int) -> Sampling:
        regression, hosts, clusters = self.regression, self.pool.hosts, None
        rows = regression.rows[regression.members[group]]
        if self.clusters is not None:
            clusters = Units.named((self.clusters[0][rows], self.clusters[1]), hosts)
        return Sampling(float(hosts.sum(len(rows))), clusters, hosts)

    def outcome_slopes(self, engine: Engine, point: Evaluation) -> list[np.ndarray]:
        """By side, the Jacobian of the outcome in θ, as flat rows × θ."""
        if not self.labels:
            return [np.zeros((len(self.regression.rows), 0)) for _ in self.sides]
        by_block = [outputs for outputs, _ in engine.slopes(point)]
        return [own[:, : len(self.labels)] for own in self.outcomes(by_block)]

    def of_terms(self, group: int, sampling: Sampling) -> dict[str, Strength]:
        """The first stage of each endogenous term, given all the other terms of its side."""
        found: dict[str, Strength] = {}
        for side in self.sides:
            free = np.array([label not in self.fixed for label in side.labels], bool)
            if wanted := np.flatnonzero(side.endogenous[free]).tolist():
                x = side.regression.parts[group].x[:, free]
                titles = np.array(side.titles, object)[free][wanted]
                found |= zip(titles, strengths([side.basis(group)], [x], wanted, sampling))
        return found

    def regressors(
        self, group: int, point: Evaluation, slopes: list[np.ndarray]
    ) -> tuple[list[np.ndarray], list[str]]:
        """By side, minus the error's derivative in each parameter; and the parameters' labels.

        `slopes` is from `outcome_slopes`. Parameters that are fixed, or whose derivative vanishes,
        are left out. Each of two sides is divided by the size of its errors, to remove its units.
        """
        labels, hosts, members = self.reported, self.pool.hosts, self.regression.members[group]
        position, columns = {label: k for k, label in enumerate(labels)}, []
        for side, moves in zip(self.sides, slopes):
            columns.append(own := np.zeros((len(members), len(labels)), order="F"))
            own[:, [position[label] for label in side.labels]] = side.regression.parts[group].x
            own[:, self.positions] -= side.net(group, moves)
        squares = hosts.sum(sum(np.einsum("ip,ip->p", own, own) for own in columns))
        kept = np.isfinite(squares) & (squares > _VANISHES**2 * hosts.sum(len(members)))
        kept &= [label not in self.fixed for label in labels]
        columns = [own[:, kept] for own in columns]
        if len(columns) > 1:
            sizes = [
                np.sqrt(hosts.sum(own[members] @ own[members])) for own in self.residuals(point)
            ]
            columns = [own / (size if size > 0 else 1) for own, size in zip(columns, sizes)]
        return columns, [label for label, is_kept in zip(labels, kept) if is_kept]

    @property
    def nonlinear(self) -> list[str]:
        """The labels of the parameters that are not a term's coefficient."""
        linear = {label for side in self.sides for label in side.labels}
        return [label for label in self.labels if label not in linear]

    def examined(self, engine: Engine, point: Evaluation) -> Self:
        """This study with its `assessments`, from the derivatives that the engine remembers."""
        nonlinear = set() if self.other_information else set(self.nonlinear) - self.fixed
        slopes, found = self.outcome_slopes(engine, point) if nonlinear else [], []
        for group in range(self.pool.size):
            found.append(own := Assessment({}, {}))
            if group in self.unusable:
                continue
            own.terms.update(self.of_terms(group, sampling := self.sampling(group)))
            if nonlinear and point.solved[group]:
                columns, labels = self.regressors(group, point, slopes)
                if wanted := [k for k, label in enumerate(labels) if label in nonlinear]:
                    bases = [side.basis(group) for side in self.sides]
                    joint = strengths(bases, columns, wanted, sampling)
                    own.nonlinear.update(zip([labels[k] for k in wanted], joint))
        return dataclasses.replace(super().examined(engine, point), assessments=found)

    def facts(self) -> dict[str, object]:
        return self.with_first_stage(super().facts())

    def with_first_stage(self, facts: dict[str, object]) -> dict[str, object]:
        """A summary's lines, with that of the first stage after the instruments."""
        lines = list(facts.items())
        if len(self.assessments) == 1 and (line := _in_words(self.assessments[0])):
            lines.insert(list(facts).index("Instruments") + 1, ("First stage", line))
        return dict(lines)

    def doubts(self, point: Evaluation) -> list[str]:
        found = super().doubts(point)
        if not (weak := [own.weak for own in self.assessments if own.weak]):
            return found
        if self.pool.size > 1:
            names = listing(dict.fromkeys(name for own in weak for name in own))
            which = f"in {len(weak):,} of {self.pool.size:,} fits, for {names}"
        else:
            which = "in the first stage: F = " + listing(_shown(*pair) for pair in weak[0].items())
        remedy = "Use fit.robust_set(label), which is valid regardless, or find"
        return [
            *found,
            f"The instruments are weak {which}. The estimates may be biased, and their errors and "
            f"intervals misleading. {'Find' if self.has_likelihood else remedy} stronger "
            "instruments; see fit.first_stage().",
        ]


def _shown(name: str, own: Strength) -> str:
    """The F of one regressor, with the effective F if that is what shows it to be weak."""
    is_misleading = bool(np.isnan(own.f)) or own.effective < _WEAK_TERM <= own.f
    f = "undefined" if np.isnan(own.f) else f"{own.f:,.2f}"
    return f + f" (effective F = {own.effective:.2f})" * is_misleading + f" for {name}"


def _in_words(assessment: Assessment) -> str:
    """The summary's line: each term's F, and the least among the nonlinear parameters."""
    terms, nonlinear, parts = assessment.terms, assessment.nonlinear, []
    if terms:
        kind = "conditional F" if len(terms) > 1 else "F"
        parts.append(f"{kind} = {listing(_shown(*pair) for pair in terms.items())}")
    if nonlinear:
        name = min(nonlinear, key=lambda label: nonlinear[label].least)
        least = f", the least of {len(nonlinear)} nonlinear parameters" * (len(nonlinear) > 1)
        parts.append(f"conditional F = {_shown(name, nonlinear[name])}{least}")
    return "; ".join(parts + ["WEAK"] * bool(assessment.weak))

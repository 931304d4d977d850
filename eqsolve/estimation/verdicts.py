"""Judging honestly where an optimiser ended."""

from typing import NamedTuple

import numpy as np

from eqsolve.estimation.checks.derivatives import derivative_faults
from eqsolve.estimation.engine.evaluation import Engine
from eqsolve.estimation.engine.points import Local
from eqsolve.estimation.optimizers.descent import Outcome
from eqsolve.estimation.optimizers.quadratic import Shape, shape_of
from eqsolve.estimation.parameters import Limits
from eqsolve.estimation.study import Optimum, Study
from eqsolve.runtime.errors import listing

CONVERGED = "converged"
MOST_FOR_A_HESSIAN = 1000  # parameters; beyond, its memory and its eigenvalues cost too much


class Feasible(NamedTuple):
    asked: Limits  # by the user, or by default
    limits: Limits  # those, within the model's domain, and with redundant parameters held


def judged(
    study: Study,
    engine: Engine,
    feasible: Feasible,
    outcome: Outcome,
    checks_derivatives: bool = True,
) -> tuple[Optimum | None, list[str]]:
    """The optimum, and for each group "converged" or what is wrong."""
    point, criterion = outcome.point, study.criterion
    count, size = point.theta.shape
    if outcome.interrupted:
        return None, ["interrupted; pass this fit as init= to resume"] * count
    if size > MOST_FOR_A_HESSIAN:
        return None, [f"with {size} parameters, the optimum and its errors are not checked"]
    if size:
        local = outcome.local or engine.local(point, criterion, exact=not study.has_kinks)
    else:
        empty = np.zeros((count, 0))
        local = Local(empty, np.zeros((count, 0, 0)), empty, [], empty)
    shape = shape_of(local, point.theta, feasible.limits)
    largest = np.abs(outcome.drift).max(1, initial=0, keepdims=True)
    drift = np.sign(outcome.drift) * (np.abs(outcome.drift) > 0.1 * largest)
    unknown = shape.unidentified | (drift != 0)
    unidentified = shape.unidentified
    if study.existence is not None:
        drift = np.where(study.existence.drift != 0, study.existence.drift, drift)
        unidentified = unidentified | (study.existence.arbitrary & (drift == 0))
    with np.errstate(all="ignore"):
        enough = outcome.accepted * criterion.unit(point.totals)
    finite = np.isfinite(criterion.at(point.totals)) & shape.finite
    findings = _Findings(
        finite,
        shape.decrement <= enough,
        drift,
        unidentified,
        _at_edge(study, feasible, shape, point.theta),
    )
    sound = point.solved & finite & findings.stationary & ~shape.concave
    sound &= ~(unidentified | (drift != 0) | findings.outside).any(1)
    faults: list[str | None] = [None] * count
    if checks_derivatives:
        faults = derivative_faults(study, engine, feasible.limits, (point, local))
    messages = [
        study.unusable.get(group)
        or faults[group]
        or (CONVERGED if sound[group] else _trouble(study, outcome, shape, findings, group))
        for group in range(count)
    ]
    is_faulty = np.array([fault is not None for fault in faults])
    unknown |= (is_faulty | ~(point.solved & finite))[:, None]
    flat = np.where(drift.any(1), 0, shape.flat.sum(1))
    return Optimum(point, shape.bread, shape.held, unknown, flat), messages


class _Findings(NamedTuple):
    """By group, and the last three also by parameter."""

    finite: np.ndarray
    stationary: np.ndarray
    drift: np.ndarray
    unidentified: np.ndarray
    outside: np.ndarray


def _at_edge(study: Study, feasible: Feasible, shape: Shape, theta: np.ndarray) -> np.ndarray:
    """The parameters that are stopped by the model's domain, and not by a bound."""
    pressed = shape.held & (theta > feasible.asked.lower) & (theta < feasible.asked.upper)
    return pressed & np.array([label in study.domain for label in study.labels], bool)


def _trouble(study: Study, outcome: Outcome, shape: Shape, findings: _Findings, group: int) -> str:
    labels = np.array(study.labels)
    finite, stationary, drift, unidentified, outside = (field[group] for field in findings)
    if not outcome.point.solved[group]:
        return "some market could not be solved; try other starting values"
    if not finite:
        return (
            "the objective or its derivatives are not finite; look for observations that the "
            "model makes impossible, or try other starting values"
        )
    if outside.any():
        ranges = ["{} leaves [{:g}, {:g})".format(k, *study.domain[k]) for k in labels[outside]]
        return (
            f"the objective keeps improving as {listing(ranges)}, where alone the model is "
            "defined; reconsider the model or its instruments, or give bounds"
        )
    flat = f"not identified: {listing(labels[unidentified], 12)}"
    also_flat = f"; here these are also {flat}" if unidentified.any() else ""
    exact = study.existence is not None and study.existence.decided[group]
    the_rest = "; the other estimates stand" if exact and stationary else ""
    if drift.any():
        ends = [
            f"{label} runs off to {'+' if way > 0 else '-'}infinity"
            for label, way in zip(labels[drift != 0], drift[drift != 0])
        ]
        return (
            f"the estimate does not exist: the objective keeps improving as {listing(ends)}; drop "
            f"or bound the term, which may be predicting empty cells perfectly{also_flat}{the_rest}"
        )
    if not stationary and outcome.is_frozen:
        return (
            f"the optimizer stopped moving before the gradient was small (a Newton step could gain "
            f"{shape.decrement[group]:.1e}); check that its learning rate does not vanish too soon"
            f"{also_flat}"
        )
    if not stationary:
        return (
            f"the gradient is not yet small after {outcome.steps[group]} steps (one more could "
            f"gain {shape.decrement[group]:.1e}); raise max_steps, or try other starting values"
            f"{also_flat}"
        )
    if shape.concave[group]:
        return "the curvature is wrong, so this is a saddle point; try other starting values"
    return (
        f"{flat}; the objective is flat along them, so drop or fix one of each collinear set, "
        f"and any term that fixed effects absorb{the_rest}"
    )

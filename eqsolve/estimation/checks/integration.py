"""How far the estimates would move if the objective were integrated by a finer rule.

Let g be the objective's gradient at the estimate, and H its Hessian. Under the finer rule the
gradient is g' instead, and one Newton step, −H⁻¹(g' − g), predicts the move in θ. A
likelihood's standard errors rest on H, whose error can be the larger, so that is probed too.
"""

import numpy as np

from eqsolve.estimation.engine.evaluation import Engine, Plan
from eqsolve.estimation.study import IntegrationError, Optimum, Study

# A move of this part of an estimate changes no digit that anyone reports. Data that were simulated
# without noise have standard errors that are smaller still.
_NEGLIGIBLE = 1e-5
_PROBE = 1e-3  # standard errors; the step over which the curvature is measured


def integration_error(
    study: Study, finer: Study, engine: Engine, optimum: Optimum, cov: np.ndarray
) -> IntegrationError:
    """Compare the study at its optimum with the same study under a `finer` rule."""
    point, criterion, size = optimum.point, study.criterion, len(study.labels)
    finer_engine = finer.engine(Plan(solver=engine.plan.solver))
    jacobian, curvature = np.zeros((*point.totals.shape, size)), np.zeros(len(point.theta))
    if size and study.uses_slopes:
        jacobian = engine.jacobian(point)
    with np.errstate(all="ignore"):
        if criterion.is_least_squares:
            moved = finer_engine.solve(point.theta, point.p, thorough=True)
            finer_totals = np.where(moved.solved[:, None], moved.totals, np.nan)
            # The moments are small, so the rule's error in their Jacobian is of second order.
            change = criterion.slope(finer_totals) - criterion.slope(point.totals)
            gradient = np.einsum("bs,bsk->bk", change, jacobian)
        else:
            finer_totals, gradient = finer_engine.with_gradient(point.theta, point.p, criterion)
            if size and not study.has_kinks:
                curvature = _curvature_error(study, finer_engine, optimum, gradient)
        step = -np.einsum("bkl,bl->bk", optimum.bread, np.where(optimum.held, 0, gradient))
        totals = finer_totals + np.einsum("bsk,bk->bs", jacobian, step)
        before = study.params(point)
        moves = study.params(point._replace(theta=point.theta + step, totals=totals)) - before
        se = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
        counts = (se > 0) & ~(np.abs(moves) <= _NEGLIGIBLE * np.maximum(np.abs(before), 1e-3))
        shifts = np.where(counts, moves / se, 0)
        gain = criterion.at(point.totals) - criterion.at(finer_totals)
    return IntegrationError(shifts, gain * study.observations * study.has_likelihood, curvature)


def _curvature_error(
    study: Study, finer: Engine, optimum: Optimum, gradient: np.ndarray
) -> np.ndarray:
    """By group, the largest relative change in the Hessian, along one direction that moves all θ.

    With H⁻¹ = LLᵀ and a vector u of ±1, the finer Hessian H' would give LᵀH'Lu = u if it were H.
    The product H'Lu is the change in the finer gradient over a short step along Lu.
    """
    point, bread = optimum.point, np.nan_to_num(optimum.bread)
    scale = np.sqrt(np.abs(np.diagonal(bread, axis1=1, axis2=2)))
    units = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(bread / units[:, None] / units[..., None])
    is_free = values > 1e-10
    root = scale[..., None] * vectors * np.sqrt(values * is_free)[:, None]
    signs = is_free * (-1.0) ** np.arange(values.shape[1])
    length = _PROBE / np.sqrt(study.observations)[:, None]
    theta = point.theta + length * np.einsum("bkl,bl->bk", root, signs)
    _, probed = finer.with_gradient(theta, point.p, study.criterion)
    change = np.where(optimum.held, 0, probed - gradient) / length
    error = np.abs(np.einsum("bkl,bk->bl", root, change) - signs).max(1)
    # An estimate beside the edge of the model's domain leaves no room for the step.
    return np.where(np.isfinite(error), error, 0)

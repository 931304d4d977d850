"""Checking, at an estimate, that the derivatives of a user's model agree with its values.

JAX differentiates the code, and not the function that the code computes. After a bisection or a
`stop_gradient` the two differ, and the fit then stops at a false optimum, or has wrong errors.

The check runs only programs that the fit has compiled. A screen solves the markets at four points
beside the estimate, and compares the objective there with its quadratic model. Most fits end there.
A mismatch could also be a kink or noise, so it is then examined at two points a little way off. A
wrong derivative is wrong there too, whereas a point chosen at random lies on no kink.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from eqsolve.core.equilibrium import refuse_bad_normalization
from eqsolve.core.probes.slopes import REMEDIES, REMEDY_FOR_NAN
from eqsolve.estimation.engine.evaluation import ALL_STEPS, Engine
from eqsolve.estimation.engine.points import Evaluation, Local
from eqsolve.estimation.optimizers.quadratic import shape_of
from eqsolve.estimation.parameters import Limits
from eqsolve.estimation.study import Study
from eqsolve.runtime.arrays import as_numpy, cast
from eqsolve.runtime.errors import InputError, SolveError, listing

# Distances are along a direction in which a step of one changes the objective by about its size.
_SCREENING_STEP = 1e-4
_DISPLACEMENTS = (1e-2, 6e-3)
_STEPS_FOR_VALUES = (1e-3, 1e-4, 1e-5)
_STEPS_FOR_GRADIENTS = (1e-6, 1e-5, 1e-4)
_FURTHEST = 2 * _DISPLACEMENTS[0]
_LEAST_CURVATURE = 1e-2  # relative; a flatter direction is not stretched further, as it may bend
_SUSPECT = 3e-4  # the relative error in the quadratic model that the screen lets pass
_WRONG = 3e-3  # the relative error in a derivative that is reported
_LEAST_SLOPE = 3e-2  # an error in a smaller slope, as near a minimum, is relative to this


def derivative_faults(
    study: Study, engine: Engine, limits: Limits, at: tuple[Evaluation, Local]
) -> list[str | None]:
    """For each group, what is wrong with the model's derivatives, if anything is."""
    point, local = at
    count, size = point.theta.shape
    found: list[str | None] = [None] * count
    if not (study.has_own_functions and size):
        return found
    with np.errstate(all="ignore"):
        # A copy leaves the engine its derivatives at the estimate, which the errors will need.
        check = _Check(study, copy.copy(engine), limits, point, local)
        orders, unsolved = check.run()
    for group in np.flatnonzero(orders):
        found[group] = (
            f"the {'second ' * int(orders[group] == 2)}derivative of the model's function "
            "disagrees with its values, so the estimates and their errors cannot be trusted. "
            f"{REMEDIES[orders[group]]}"
        )
    for group in np.flatnonzero(check.has_nan_slopes):
        found[group] = _nan_slopes(study, local, int(group))
    # Faulty slopes in the prices can be traced to cells or goods. One example will do.
    for group in np.flatnonzero(check.has_nan_slopes | unsolved)[:1]:
        found[group] = _fault_in_a_market(study, point, group) or found[group]
    return found


def _nan_slopes(study: Study, local: Local, group: int) -> str:
    labels = np.array(study.labels)
    what, bad = "slopes (derivatives)", ~np.isfinite(local.gradient[group, : len(labels)])
    if not bad.any():
        what = "second derivatives"
        bad = ~np.isfinite(local.hessian[group, : len(labels), : len(labels)]).all(1)
    return (
        f"the objective is finite, but its {what} are NaN or infinite in {listing(labels[bad])}. "
        f"{REMEDY_FOR_NAN}"
    )


def _fault_in_a_market(study: Study, point: Evaluation, group: int) -> str | None:
    """What the family finds wrong with the first few markets of a group, in any process."""
    found = None
    places = [
        (block, slot, p[slot])
        for block, p in zip(study.blocks, point.p)
        for slot in np.flatnonzero(study.pool.groups[block.ids] == group)[:3]
        if getattr(block.model, "has_equilibrium", False)
    ]
    for block, slot, p in places[:3]:
        theta, market = jnp.asarray(block.padded(point.theta[group])), block.ids[slot]
        problem = as_numpy(block.model.problem(theta, cast(block.market(slot))))
        try:
            study.explain(problem, market)
            refuse_bad_normalization(problem, p)
        except (InputError, SolveError) as error:
            found = f"in market {study.pool.names[market]}: {str(error).rstrip('.')}"
            break
    return next(filter(None, study.pool.hosts.each(found)), None)


class _Expansion(NamedTuple):
    """What the derivatives claim at one point, for each group's direction."""

    point: Evaluation
    local: Local
    gradient: np.ndarray
    bent: np.ndarray  # the Hessian times the direction
    moments: np.ndarray | None  # under least squares, the change in the totals


class _Check:
    """Arrays have a leading axis of groups. All of them are pooled, so every process agrees."""

    def __init__(
        self, study: Study, engine: Engine, limits: Limits, point: Evaluation, local: Local
    ) -> None:
        self.engine, self.limits, self.point, self.local = engine, limits, point, local
        self.criterion, self.size = study.criterion, point.theta.shape[1]
        self.unit = self.criterion.unit(point.totals)
        fixed = np.broadcast_to(limits.lower == limits.upper, point.theta.shape)
        # A parameter at a bound is checked too, since a wrong slope may be what holds it there.
        ends = (np.where(fixed, point.theta, end) for end in (-np.inf, np.inf))
        self.shape = shape_of(local, point.theta, Limits(*ends))
        usable = point.solved & np.isfinite(self.criterion.at(point.totals))
        usable[list(study.unusable)] = False
        self.has_nan_slopes = usable & ~self.shape.finite
        self.usable = usable & self.shape.finite & ~fixed.all(1)
        # Between the kinks of a quadrature rule, the exact Hessian means little and is not used.
        self.checks_hessian = not study.has_kinks and self._is_hessian_exact()
        solver = engine.plan.solver
        # The default solver goes a step beyond its tolerance, and leaves only rounding.
        self.noise = 1e-14 if solver is None else solver.tolerance

    def _is_hessian_exact(self) -> bool:
        """Gauss–Newton's is not. Neither its steps nor GMM's errors use a second derivative."""
        if not self.criterion.is_least_squares or self.engine.plan.relaxed:
            return True
        squares = self.criterion.bend(self.point.totals, self.engine.jacobian(self.point))
        gap = np.abs(self.local.hessian - squares) / self.shape.scale[:, None]
        return bool((gap / self.shape.scale[..., None] > 1e-9)[self.usable].any())

    def run(self) -> tuple[np.ndarray, np.ndarray]:
        """The order of the wrong derivative, or 0; and where the points nearby went unsolved."""
        orders = np.zeros(len(self.usable), int)
        if not self.usable.any():
            return orders, self.usable
        first, second = (self._direction(seed) for seed in range(2))
        errors = np.array([self._screened(first), self._screened(second)])
        suspect = self.usable & ~(errors.max(0) <= _SUSPECT)
        direction = np.where((errors[0] > errors[1])[:, None], first, second)
        for displacement in _DISPLACEMENTS:
            if suspect.any():
                orders = self._examined(direction, displacement, suspect)
                suspect = orders > 0
        return orders, self.usable & ~suspect & np.isnan(errors).any(0)

    def _direction(self, seed: int) -> np.ndarray:
        """A mix of all the Hessian's eigenvectors, which leads away from any near bound."""
        shape, theta, rng = self.shape, self.point.theta, np.random.default_rng(seed)
        mix = rng.choice([-1, 1], self.size) * rng.uniform(0.7, 1.3, self.size)
        mix = mix * np.sqrt(self.unit[:, None] / np.maximum(shape.sizes, _LEAST_CURVATURE))
        direction = np.vecdot(shape.vectors, mix[:, None]) / shape.scale / np.sqrt(self.size)
        # A parameter that seems to have no effect has no scale but its own size.
        own = np.where((shape.scale == 1) & (theta != 0), np.abs(theta), 1 + np.abs(theta))
        direction = np.clip(direction, -10 * own, 10 * own)
        above, below = ((end - theta) / _FURTHEST for end in self.limits[::-1])
        inward = np.where(above > -below, 1, -1) * np.abs(direction)
        direction = np.where((direction < below) | (direction > above), inward, direction)
        return np.where(self.usable[:, None], np.clip(direction, below, above), 0)

    def _expansion(self, point: Evaluation, local: Local, direction: np.ndarray) -> _Expansion:
        size, moments = self.size, None
        if self.criterion.is_least_squares:
            moments = np.vecdot(self.engine.jacobian(point), direction[:, None])
        bent = np.vecdot(local.hessian[:, :size, :size], direction[:, None])
        return _Expansion(point, local, local.gradient[:, :size], bent, moments)

    def _moved(
        self, origin: _Expansion, direction: np.ndarray, step: float, wanted: np.ndarray
    ) -> Evaluation:
        """The markets solved a step away. Totals are NaN where that fails or is not `wanted`."""
        point, engine = origin.point, self.engine
        change = step * direction * wanted[:, None]
        with_tau = np.pad(change, ((0, 0), (0, int(engine.plan.relaxed))))
        found = engine.stepped(
            point, origin.local, with_tau, point.theta + change, wanted * ALL_STEPS
        )
        return found._replace(
            totals=np.where((found.solved & wanted)[:, None], found.totals, np.nan)
        )

    def _size_of(self, change: np.ndarray) -> np.ndarray:
        """The length of a change in the moments, in the objective's own weights."""
        return np.sqrt(
            self.criterion.bend(self.point.totals, change[..., None])[:, 0, 0] / self.unit
        )

    def _screened(self, direction: np.ndarray) -> np.ndarray:
        """The relative error of the derivatives, from two steps on one side of the estimate."""
        origin = self._expansion(self.point, self.local, direction)
        step = float(np.clip(np.sqrt(1e5 * self.noise), _SCREENING_STEP, _FURTHEST / 2))
        near, far = (self._moved(origin, direction, k * step, self.usable).totals for k in (1, 2))
        errors = np.zeros(len(direction))
        if origin.moments is not None:
            slope = (4 * near - far - 3 * self.point.totals) / (2 * step)
            errors = self._size_of(slope - origin.moments)
        slope, bend = (np.vecdot(own, direction) for own in (origin.gradient, origin.bent))
        value = self.criterion.at(self.point.totals)
        first, second = (
            self.criterion.at(totals) - value - t * slope - t**2 / 2 * bend
            for totals, t in ((near, step), (far, 2 * step))
        )
        # The first mix of the two remainders cancels the cubic term, and the second the quadratic.
        if self.checks_hessian:
            return np.maximum(errors, np.abs(8 * first - second) / (2 * step**2 * self.unit))
        if origin.moments is None:
            return np.abs(4 * first - second) / (2 * step * _LEAST_SLOPE * self.unit)
        return errors

    def _examined(
        self, direction: np.ndarray, displacement: float, suspect: np.ndarray
    ) -> np.ndarray:
        """The order of the derivative that is wrong at a displaced point, or 0."""
        estimate = self._expansion(self.point, self.local, direction)
        point = self._moved(estimate, direction, displacement, suspect)
        suspect = suspect & point.solved
        if not suspect.any():
            return 0 * suspect
        origin = self._expansion(point, self._local(point), direction)
        first = self._is_slope_wrong(origin, direction, suspect)
        second = self._is_bend_wrong(origin, direction, suspect & ~first & self.checks_hessian)
        return first + 2 * second

    def _local(self, point: Evaluation) -> Local:
        return self.engine.local(point, self.criterion, exact=self.checks_hessian)

    def _is_slope_wrong(
        self, origin: _Expansion, direction: np.ndarray, suspect: np.ndarray
    ) -> np.ndarray:
        """By central differences of the objective, or under least squares of the moments."""
        claimed = np.vecdot(origin.gradient, direction) / self.unit
        size = np.maximum(np.abs(claimed), _LEAST_SLOPE)
        if origin.moments is not None:
            size = np.maximum(self._size_of(origin.moments), _LEAST_SLOPE)

        def error(step: float, wanted: np.ndarray) -> np.ndarray:
            up, down = (self._moved(origin, direction, t, wanted).totals for t in (step, -step))
            if origin.moments is not None:
                return self._size_of((up - down) / (2 * step) - origin.moments) / size
            slope = (self.criterion.at(up) - self.criterion.at(down)) / (2 * step * self.unit)
            return np.abs(slope - claimed) / size

        return self._persists(error, _STEPS_FOR_VALUES, suspect)

    def _is_bend_wrong(
        self, origin: _Expansion, direction: np.ndarray, suspect: np.ndarray
    ) -> np.ndarray:
        """By differences of the gradient, in which every entry counts by its own precision."""
        shape = self.shape

        def length(change: np.ndarray) -> np.ndarray:
            along = np.vecdot(shape.vectors.mT, (change * ~shape.held / shape.scale)[:, None])
            squares = along**2 / np.maximum(shape.sizes, _LEAST_CURVATURE**2)
            return np.sqrt(squares.sum(1) / self.unit)

        def error(step: float, wanted: np.ndarray) -> np.ndarray:
            moved = self._local(self._moved(origin, direction, step, wanted))
            change = (moved.gradient[:, : self.size] - origin.gradient) / step
            return length(change - origin.bent) / np.maximum(length(change), _LEAST_SLOPE)

        return self._persists(error, _STEPS_FOR_GRADIENTS, suspect)

    def _persists(
        self,
        error: Callable[[float, np.ndarray], np.ndarray],
        steps: tuple[float, ...],
        suspect: np.ndarray,
    ) -> np.ndarray:
        """Whether the error is large for every step, and about the same for two steps in a row.

        That of a kink or of noise changes with the step.
        """
        last, is_steady = np.full(len(suspect), np.nan), np.zeros(len(suspect), bool)
        for step in steps:
            if not suspect.any():
                break
            found = error(step, suspect)
            suspect = suspect & ~(found <= _WRONG)
            is_steady |= (np.abs(found - last) < 0.1 * found) & (found > 100 * self.noise / step)
            last = found
        return suspect & is_steady

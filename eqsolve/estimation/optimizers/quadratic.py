"""Reading a quadratic model: which directions are flat, and which step to take.

Everything is measured in each parameter's own curvature, so units do not matter.
"""

import dataclasses
import functools

import numpy as np

from eqsolve.estimation.engine.points import Local, with_rows
from eqsolve.estimation.parameters import Limits

_FLAT = 1e-12  # an eigenvalue, of a Hessian scaled to a unit diagonal, that is only rounding
_NEGATIVE = 1e-7  # one this far below zero shows a saddle, and not the solver's tolerance


@dataclasses.dataclass(frozen=True)
class Shape:
    """By group. Parameters that are held are taken out of the model."""

    scale: np.ndarray
    eigenvalues: np.ndarray
    vectors: np.ndarray
    gradient: np.ndarray  # along the eigenvectors
    held: np.ndarray  # fixed, or pressed against a bound
    finite: np.ndarray

    def with_groups(self, groups: np.ndarray, part: "Shape") -> "Shape":
        """This shape, with the groups in a mask replaced by the `part`'s."""
        names = [field.name for field in dataclasses.fields(self)]
        return Shape(*(with_rows(getattr(self, k), groups, getattr(part, k)) for k in names))

    @functools.cached_property
    def flat(self) -> np.ndarray:
        return np.abs(self.eigenvalues) < _FLAT

    @property
    def concave(self) -> np.ndarray:
        return self.eigenvalues.min(1, initial=1) < -_NEGATIVE

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """The curvatures that steps use: never negative, and one where there is none."""
        return np.where(self.flat, 1, np.abs(self.eigenvalues))

    @functools.cached_property
    def decrement(self) -> np.ndarray:
        """What a full Newton step would gain: the squared gradient, in the Hessian's metric."""
        return (self.gradient**2 / self.sizes).sum(1) / 2

    @property
    def unidentified(self) -> np.ndarray:
        """The parameters that move along some flat direction."""
        return (self.vectors**2 * self.flat[:, None]).sum(2) > 1e-6

    @property
    def newton_step(self) -> np.ndarray:
        scaled = np.vecdot(self.vectors, (self.gradient / self.sizes)[:, None])
        return np.where(self.held, 0, -scaled / self.scale)

    def matrix(self, eigenvalues: np.ndarray) -> np.ndarray:
        return (self.vectors * eigenvalues[:, None]) @ self.vectors.mT

    @property
    def bread(self) -> np.ndarray:
        """The Hessian's generalised inverse, with zeros for the parameters that are held."""
        inverse = self.matrix(np.where(self.flat, 0, 1 / np.where(self.flat, 1, self.eigenvalues)))
        weight = ~self.held / self.scale
        return inverse * weight[:, None] * weight[..., None]

    def step(self, gradient: np.ndarray, damping: np.ndarray) -> np.ndarray:
        """The Levenberg–Marquardt step, with `damping` on the diagonal in θ's own units."""
        matrix = (
            self.matrix(self.sizes) + np.eye(gradient.shape[1]) * (damping / self.scale**2)[:, None]
        )
        scaled = np.where(self.held | ~self.finite[:, None], 0, gradient / self.scale)
        return np.where(
            self.held, 0, -np.linalg.solve(matrix, scaled[..., None])[..., 0] / self.scale
        )


def shape_of(local: Local, theta: np.ndarray, limits: Limits) -> Shape:
    size = theta.shape[1]
    gradient, hessian = local.gradient[:, :size], local.hessian[:, :size, :size]
    reference = local.reference[:, :size]
    finite = np.isfinite(local.gradient).all(1) & np.isfinite(local.hessian).all((1, 2))
    identity = np.eye(size)
    if not finite.all():
        gradient = np.where(finite[:, None], gradient, 0)
        hessian = np.where(finite[:, None, None], hessian, identity)
    held = ((theta <= limits.lower) & (gradient >= 0)) | ((theta >= limits.upper) & (gradient <= 0))
    held |= limits.lower == limits.upper

    squares = np.fmax(np.abs(hessian.diagonal(0, 1, 2)), 1e-2 * reference)
    # A parameter with no effect at all has rounding noise for a scale; it must not be blown up.
    scale = np.sqrt(np.where(squares * np.maximum(theta**2, 1) < 1e-26, 1, squares))
    weight = ~held / scale
    scaled = hessian * weight[:, None] * weight[..., None] + identity * held[:, None]
    eigenvalues, vectors = np.linalg.eigh(scaled)
    along = np.vecdot(vectors.mT, (gradient * weight)[:, None])
    return Shape(scale, eigenvalues, vectors, along, held, finite)


def secant_corrected(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update: `hessian`, made to take `step` to the gradient's `change` along it.

    Groups where the two curvatures are far apart keep their Hessian.
    """
    with np.errstate(all="ignore"):
        image = np.vecdot(hessian, step[:, None])
        modelled, seen = (np.vecdot(step, v)[:, None, None] for v in (image, change))
        update = change[:, None] * change[..., None] / seen
        update -= image[:, None] * image[..., None] / modelled
    return np.where((seen > modelled / 5) & (seen < 5 * modelled), hessian + update, hessian)

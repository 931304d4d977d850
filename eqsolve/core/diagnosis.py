"""`diagnose`'s probes of the paper's assumptions, for any supply system."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from eqsolve.runtime.errors import listing

_SLACK = 1e-9  # relative; a smaller change is rounding
_DISTANCES = 2.0 ** np.arange(0, 45, 2)
_MOST_SUBSETS = 60


class Failure(NamedTuple):
    """An assumption that fails, with a witness: the goods concerned and the prices probed."""

    assumption: str
    goods: tuple[int, ...]
    point: np.ndarray
    detail: str


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `diagnose` returns. Print it, or read `ok` and `failures`."""

    checked: tuple[str, ...]
    failures: tuple[Failure, ...]

    @property
    def ok(self) -> bool:
        return not self.failures

    def __repr__(self) -> str:
        failed = {failure.assumption: failure for failure in self.failures}
        lines = []
        for name in self.checked:
            lines.append(f"{name}: {'FAILS' if name in failed else 'passed'}")
            if name in failed:
                point = np.array2string(failed[name].point, precision=4, threshold=12)
                lines.append(f"    {failed[name].detail}, at p = {point}")
        return "\n".join([*lines, "A pass is evidence from a few probes, not a proof."])


class Probe:
    """Evaluates Q at scattered points and along rays, in search of a violation of each assumption.

    It works in the solvers' unbounded coordinates. `supply` maps a stack of points to a stack of
    quantities. Each probe yields witnesses: the goods concerned, the point, and a description.
    """

    def __init__(
        self,
        supply: Callable[[np.ndarray], np.ndarray],
        prices: Callable[[np.ndarray], np.ndarray],
        target: np.ndarray,
        centre: np.ndarray,
    ) -> None:
        self.supply, self.prices, self.target = supply, prices, target
        self.rng, self.size = np.random.default_rng(0), len(target)
        spreads = np.array([0, 0.3, 1, 1, 1, 3, 3, 3])[:, None]
        scattered = centre + spreads * self.rng.normal(size=(len(spreads), self.size))
        # A Q that saturates shows it where all the prices are high, or all low.
        self.points = np.vstack([scattered, centre + 6, centre - 6])
        self.values = supply(self.points)
        # Each equation's own size, and the factors that put the equations in common units.
        self.sizes, self.weights = np.zeros(self.size), np.ones(self.size)
        self.is_balanced = False

    def run(self) -> Diagnosis:
        probes = {"finite values": self._finite, "balance": self._balance}
        if np.isfinite(self.values).all():
            # changes[point, j, k] is the change in good k when the price of j rises.
            steps = np.eye(self.size) / 2
            self.changes = np.array(
                [self.supply(p + steps) - q for p, q in zip(self.points, self.values)]
            )
            self._find_units()
            probes |= {
                "weak substitutes": self._weak,
                "connected strict substitutes": self._connected,
            }
            probes |= {"responsiveness": self._responsive, "pivotal substitutes": self._pivotal}
        witnesses = {name: next(probe(), None) for name, probe in probes.items()}
        failures = [
            Failure(name, tuple(map(int, found[0])), self.prices(found[1]), found[2])
            for name, found in witnesses.items()
            if found is not None
        ]
        return Diagnosis(tuple(probes), tuple(failures))

    def _find_units(self) -> None:
        """Find positive weights under which the equations add up, since each may have its units.

        If there are none, the other probes give each equation a size of one.
        """
        changes = np.nan_to_num(self.changes, posinf=0, neginf=0)
        reach = np.abs(self.values) + np.abs(changes).max(1)  # by point and good
        self.sizes = np.median(reach, 0) + np.abs(self.target)
        self.sizes = np.where(self.sizes > 0, self.sizes, reach.max(0))
        units = np.where(self.sizes > 0, self.sizes, 1)
        self.is_balanced = not self._unbalanced(self.weights).any()
        if not self.is_balanced:
            # The weights are the null vector of the excess supplies at many points.
            rows = np.vstack([self.values - self.target, *changes[:2]]) / units
            rows /= np.maximum(np.abs(rows).max(1, keepdims=True), 1)
            _, singular, vectors = np.linalg.svd(rows, full_matrices=False)
            null = vectors[singular <= _SLACK * singular[0]]
            weights = np.maximum(null.T @ null.sum(1), 1e-15) / units
            self.is_balanced = len(null) > 0 and not self._unbalanced(weights).any()
            self.weights = weights if self.is_balanced else 1 / units
        largest = ((np.abs(self.values) + self.sizes) * self.weights).max(1)
        self.noise = _SLACK * largest[:, None, None] / self.weights

    def _unbalanced(self, weights: np.ndarray) -> np.ndarray:
        """By point, whether the weighted excess supplies fail to sum to zero."""
        size = (np.abs(self.values) + np.abs(self.target) + self.sizes) @ weights
        return np.abs((self.values - self.target) @ weights) > _SLACK * size

    def _finite(self) -> Iterator[tuple[np.ndarray, np.ndarray, str]]:
        for point, value in zip(self.points, self.values):
            if (bad := np.flatnonzero(~np.isfinite(value))).size:
                yield bad, point, f"Q is not finite for goods {listing(bad)}; see bounds="

    def _balance(self) -> Iterator[tuple[np.ndarray, np.ndarray, str]]:
        if self.is_balanced:
            return
        for index in np.flatnonzero(self._unbalanced(np.ones(self.size))):
            detail = f"Q sums to {self.values[index].sum():.10g} but q to {self.target.sum():.10g}"
            yield np.arange(self.size), self.points[index], detail

    def _weak(self) -> Iterator[tuple[np.ndarray, np.ndarray, str]]:
        """Weak substitutes: no price lowers its own good's quantity, or raises another's."""
        wrong = self.changes * (1 - 2 * np.eye(self.size)) > self.noise
        for index, raised, good in np.argwhere(wrong):
            effect = "lowers its own supply" if raised == good else f"raises that of good {good}"
            goods = np.array(list(dict.fromkeys([raised, good])))
            yield goods, self.points[index], f"a higher price of good {raised} {effect}"

    def _connected(self) -> Iterator[tuple[np.ndarray, np.ndarray, str]]:
        """Connected strict substitutes: no group of goods ignores all the other prices."""
        # A link may be flat at some points, as when a share is zero; it must show at one.
        links = np.any(self.changes < -1e-13 * np.abs(self.values)[:, None], 0)
        count, labels = scipy.sparse.csgraph.connected_components(links, connection="strong")
        for label in range(count if count > 1 else 0):
            inside = labels == label
            if not links[~inside][:, inside].any():
                goods = np.flatnonzero(inside)
                yield (
                    goods,
                    self.points[0],
                    f"goods {listing(goods)} do not respond to other prices",
                )

    def _limit(self, point: np.ndarray, moved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points ever further along `moved`, and Q there, for as long as it is finite."""
        path = point + _DISTANCES[:, None] * moved
        values = self.supply(path)
        finite = np.logical_and.accumulate(np.isfinite(values).all(1))
        return np.vstack([point, path[finite]]), np.vstack(
            [self.supply(point[None]), values[finite]]
        )

    def _responsive(self) -> Iterator[tuple[np.ndarray, np.ndarray, str]]:
        """Responsiveness: each good's own price can carry its quantity past its target."""
        for point in self.points:
            for good in self.rng.permutation(self.size)[:_MOST_SUBSETS]:
                for sign, way in ((1, "up"), (-1, "down")):
                    path, values = self._limit(point, sign * np.eye(1, self.size, good)[0])
                    if not np.any(sign * (values[:, good] - self.target[good]) > 0):
                        detail = (
                            f"good {good} gets no further {way} than {values[-1, good]:.6g} "
                            f"by its own price, against a target of {self.target[good]:.6g}"
                        )
                        yield np.array([good]), path[-1], detail

    def _pivotal(self) -> Iterator[tuple[np.ndarray, np.ndarray, str]]:
        """Pivotal substitutes: the other prices can carry any group's total past its target."""
        single = np.eye(self.size, dtype=bool)[
            self.rng.permutation(self.size)[: _MOST_SUBSETS // 3]
        ]
        subsets = np.vstack(
            [single, ~single, self.rng.random((_MOST_SUBSETS // 3, self.size)) < 0.5]
        )
        for inside in np.unique(subsets, axis=0)[::-1]:
            for sign, way in (
                ((1, "above"), (-1, "below")) if inside.any() and not inside.all() else ()
            ):
                path, values = self._limit(self.points[0], sign * ~inside)
                excess = (values - self.target)[:, inside] @ self.weights[inside]
                if not np.any(sign * excess < 0):
                    goods = np.flatnonzero(inside)
                    detail = (
                        f"the total of goods {listing(goods)} stays at or {way} its target "
                        f"however far the other prices {'rise' if sign > 0 else 'fall'}"
                    )
                    yield goods, path[-1], detail

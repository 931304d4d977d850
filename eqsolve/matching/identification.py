"""The paper's identification theorem: utilities from observed matches and transfers."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from eqsolve.estimation.inference.tests import Test, chi_squared, interval, normal_test
from eqsolve.matching.functions.base import Frontier
from eqsolve.matching.functions.custom import ITU
from eqsolve.matching.functions.linear import LTU
from eqsolve.matching.functions.log_linear import TU
from eqsolve.runtime.arrays import as_array, cast
from eqsolve.runtime.errors import InputError, check_choice, listing, raise_problems
from eqsolve.runtime.labels import refuse_reordered

_QUANTITIES = ("alpha", "gamma", "surplus")


@dataclasses.dataclass(frozen=True)
class Identified:
    """What `identify` returns. Arrays are X × Y, and NaN in the `zero_cells`.

    Attributes:
        alpha: The paper's `alpha + a`: x's utility before transfers, up to a term in x alone.
        gamma: Likewise `gamma + b`, up to a term in y alone. Both are NaN without transfers.
        surplus: `alpha + gamma`, up to both terms. With singles, all three are exact.
        zero_cells: The (x, y) positions with no matches, where nothing is identified.
    """

    alpha: np.ndarray
    gamma: np.ndarray
    surplus: np.ndarray
    zero_cells: list[tuple[int, int]]
    _variances: dict[str, np.ndarray] = dataclasses.field(repr=False)

    def _parts(self, of: str) -> tuple[np.ndarray, np.ndarray]:
        check_choice("of", of, _QUANTITIES)
        if np.isnan(getattr(self, of)).all():
            raise InputError(f'{of} is not identified without transfers. Use of="surplus".')
        return getattr(self, of), self._variances[of]

    def cross_differences(self, of: str = "surplus", *, level: float = 0.95) -> pd.DataFrame:
        """The cross-difference of each 2 × 2 block of adjacent types; fixed effects cancel in it.

        Rows are indexed by the block's first (x, y); columns are estimate, se, lower and upper.
        """
        values, variances = self._parts(of)
        estimate = np.diff(np.diff(values, axis=0), axis=1)
        variance = variances[1:, 1:] + variances[1:, :-1] + variances[:-1, 1:] + variances[:-1, :-1]
        index = pd.MultiIndex.from_product(map(range, estimate.shape), names=["x", "y"])
        columns = interval(estimate.ravel(), np.sqrt(variance).ravel(), level)
        return pd.DataFrame({"estimate": estimate.ravel()} | columns, index)

    def complementarity_test(self, of: str = "surplus", *, alternative: str = "greater") -> Test:
        """Test that all cross-differences are zero, using the cells that have matches.

        Against "greater" (the types, in their order, are complements) or "less", it is a normal
        test of the slope on the product of the types' positions; `df` is then 0. Against
        "two-sided" it is a chi-squared test of any interaction at all.
        """
        check_choice("alternative", alternative, ("greater", "less", "two-sided"))
        values, variances = self._parts(of)
        x, y = np.nonzero(np.isfinite(values))
        weights = variances[x, y] ** -0.5
        effects = (
            np.hstack([np.eye(values.shape[0])[x], np.eye(values.shape[1])[y]]) * weights[:, None]
        )
        both = np.column_stack([values[x, y], (x - x.mean()) * (y - y.mean())]) * weights[:, None]
        fit, _, rank, _ = np.linalg.lstsq(effects, both)
        residual, trend = (both - effects @ fit).T
        if rank == len(x):
            raise InputError("Too few cells have matches to form a cross-difference. Merge types.")
        if alternative == "two-sided":
            return chi_squared(residual @ residual, len(x) - int(rank))
        return normal_test(residual @ trend / np.linalg.norm(trend), alternative)


def _frontier(function: Any, shape: tuple[int, int], fields: dict[str, Any]) -> Frontier:
    zero: Any = np.zeros(shape)
    if function is TU or isinstance(function, TU):
        function = LTU(zero, zero, 0.5)
    elif isinstance(function, type) and issubclass(function, Frontier):
        try:
            function = function(alpha=zero, gamma=zero, **fields)
        except TypeError as error:
            raise InputError(f"{function.__name__} needs its other fields: {error}.") from None
    elif callable(function) and not isinstance(function, type):
        function = ITU(function, zero, zero)
    if not isinstance(function, Frontier):
        raise InputError(
            "Identification needs a frontier: eq.TU, eq.ETU, eq.LTU or a distance function."
        )
    return cast(function.checked(shape))


def identify(
    frontier: type | Frontier | Callable[..., Any],
    counts: ArrayLike,
    transfers: ArrayLike | None = None,
    *,
    transfer_se: ArrayLike = 0.0,
    singles: tuple[ArrayLike, ArrayLike] | None = None,
    **fields: Any,
) -> Identified:
    """Recover utilities from one market's matches and transfers, with no functional form.

    Args:
        frontier: `eq.TU`, `eq.ETU`, `eq.LTU`, a `distance(u, v)` function, or a frontier whose
            shape is to be used.
        counts: The X × Y matches. Standard errors take them for counts of sampled couples.
        transfers: The X × Y transfers from y to x. Without them only TU's surplus is identified.
        transfer_se: Their standard errors, if they are estimates.
        singles: The counts `(single_x, single_y)`, which identify the fixed effects too.
        fields: The frontier's other fields, such as `tau=2.0`.
    """
    cells = [counts, transfers, transfer_se, fields]
    for side, axis in (("x", 0), ("y", 1)):
        own = singles[axis] if isinstance(singles, tuple | list) and len(singles) == 2 else None
        refuse_reordered(f"{side} types", (cells, axis), (own, 0))
    mu = np.asarray(as_array(counts, "counts"), float)
    if mu.ndim != 2 or not np.all(np.isfinite(mu) & (mu >= 0)):
        raise InputError("counts must be an X × Y matrix of finite numbers that are zero or more.")
    paid = (
        np.zeros_like(mu)
        if transfers is None
        else np.asarray(as_array(transfers, "transfers"), float)
    )
    effects = (
        [np.ones(size) for size in mu.shape]
        if singles is None
        else [np.asarray(s, float) for s in singles]
    )
    _check(mu, paid, effects, np.shape(transfer_se))
    with jax.enable_x64(True):
        shape = _frontier(frontier, mu.shape, fields)
        if transfers is None and shape.exponent is None:
            raise InputError("Outside TU nothing is identified without transfers. Pass them.")

        def distances(w: jax.Array) -> jax.Array:
            return jnp.stack(
                [shape.distance_to_frontier(0 * w, -w), shape.distance_to_frontier(w, 0 * w)]
            )

        shifts, slopes = map(
            np.asarray, jax.jvp(distances, (np.nan_to_num(paid),), (np.ones_like(mu),))
        )
    zero_cells = [(int(x), int(y)) for x, y in np.argwhere(mu == 0)]
    if zero_cells:
        warnings.warn(
            f"Cells {listing(zero_cells)} have no matches, so nothing is identified there and "
            "they are NaN; see .zero_cells. Merge types, or fit a parametric model.",
            RuntimeWarning,
            stacklevel=2,
        )
    mu = np.where(mu > 0, mu, np.nan)
    alpha, gamma = np.log(mu / effects[0][:, None]) + shifts[0], np.log(mu / effects[1]) + shifts[1]
    noise = np.stack([*slopes, slopes.sum(0)]) * np.asarray(transfer_se, float)
    variances = {
        name: count / mu + part**2 for name, count, part in zip(_QUANTITIES, (1, 1, 4), noise)
    }
    known = np.nan if transfers is None else 1
    return Identified(alpha * known, gamma * known, alpha + gamma, zero_cells, variances)


def _check(
    mu: np.ndarray, paid: np.ndarray, singles: list[np.ndarray], noise: tuple[int, ...]
) -> None:
    problems = []
    if paid.shape != mu.shape or noise not in ((), mu.shape):
        problems.append(f"transfers and transfer_se must have the shape of counts, {mu.shape}.")
    elif (missing := np.argwhere((mu > 0) & ~np.isfinite(paid))).size:
        problems.append(
            f"Cells {listing(map(tuple, missing.tolist()))} have matches but no transfer."
        )
    if [side.shape for side in singles] != [(size,) for size in mu.shape]:
        problems.append(f"singles must be a pair of vectors, of lengths {mu.shape}.")
    elif not all(np.all(side > 0) for side in singles):
        problems.append("Every type needs some singles. Merge types, or leave singles= out.")
    raise_problems(problems)

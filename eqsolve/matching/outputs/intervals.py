"""The variance of each row of a table, and the interval of any statistic of its columns.

A table has too many rows for a gradient each. But its rows are short combinations of a few
*features*, such as the types' effects, so that only the features' covariance is needed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from eqsolve.estimation.inference.statistic import Columns, linearized
from eqsolve.matching.outputs.errors import Errors, Sparse
from eqsolve.matching.outputs.new_data import same_rows
from eqsolve.matching.outputs.slopes import REMEDY, Rows, Slopes
from eqsolve.runtime.errors import InputError, listing, warn
from eqsolve.tables.layout import gather

_AT_ONCE = 2**22  # numbers in a temporary array
_MOST_WORK = 2e10  # features × entries of u; some minutes


def statistic_table(
    statistic: Any,
    columns: tuple[Any, Callable[[Any], Columns]],
    level: float | None,
    gradient: Callable[[Any], tuple[Errors, np.ndarray]],
) -> pd.DataFrame:
    """The statistic of `columns`, which are the arguments of `linearized`.

    `gradient` takes the statistic's gradients in the columns to those in u.
    """
    found = linearized(statistic, *columns)
    if level is None:
        return found.table(None, None)
    errors, gradients = gradient(found.gradients)
    is_constant = ~gradients.any(0) & np.isfinite(found.values)
    if not is_constant.all():  # a zero among values that move is more likely meant
        is_constant &= found.values != 0
    if constants := list(found.values.index[is_constant]):
        which = "" if len(constants) == len(found.values) else f" in {listing(constants)}"
        warn(
            f"The statistic depends on nothing that was estimated{which}, so its standard error is "
            "zero. It must compute from the columns of its argument, with jax.numpy."
        )
    return found.table(errors.variances(gradients), level)


def _by_theta(errors: Errors, theta: np.ndarray) -> np.ndarray:
    return np.maximum(((theta @ errors.cov) * theta).sum(1), 0)


def combined_variances(
    errors: Errors, theta: np.ndarray, loadings: Sparse, features: Sparse
) -> np.ndarray:
    """The variance of each row of `theta @ δθ + loadings @ features @ δu`.

    The features are taken some at a time, and are paired only with themselves and with later ones.
    So those that many markets share should come last.
    """
    size = errors.sizes[0]
    if not errors.is_known:
        return np.full(len(theta), np.nan)
    used = np.flatnonzero((abs(loadings).sum(0) > 0) & (abs(features).sum(1) > 0))
    loadings, features = loadings[:, used], features[used]
    if not abs(features[:, size:]).sum():
        return _by_theta(errors, theta + loadings @ features[:, :size].toarray())
    if len(used) * features.shape[1] > _MOST_WORK:
        raise InputError(
            f"An interval for every row would take too long, with {len(used):,} effects and "
            f"{errors.sizes[1]:,} cells. {REMEDY}"
        )
    variances = _by_theta(errors, theta)
    scale, by_column = variances.copy(), loadings.tocsc()
    step = max(1, min(_AT_ONCE // features.shape[1], 128))
    for start in range(0, len(used), step):
        own = by_column[:, start : start + step]
        rows = np.unique(own.indices)
        response = errors.times(features[start : start + step].T.toarray(order="C"))
        later = loadings[rows][:, start:]
        paired = np.unique(later.indices)
        cov = (features[start + paired] @ response) * np.where(paired < step, 1, 2)[:, None]
        cross = later[:, paired] @ cov + 2 * theta[rows] @ response[:size]
        own = own[rows].toarray()
        variances[rows] += (own * cross).sum(1)
        scale[rows] += own**2 @ np.abs(np.diagonal(cov))
    return errors.checked(variances, scale)


def _padded(matrix: Sparse) -> tuple[np.ndarray, np.ndarray]:
    """Each row's columns and values, padded with values of zero."""
    lengths = np.diff(matrix.indptr)
    real = np.arange(lengths.max(initial=0)) < lengths[:, None]
    columns, values = np.zeros(real.shape, int), np.zeros(real.shape)
    columns[real], values[real] = matrix.indices, matrix.data
    return columns, values


def _forms(left: Sparse, cov: np.ndarray, right: Sparse) -> tuple[np.ndarray, np.ndarray]:
    """For each row, leftᵀ cov right and the sum of its terms' sizes.

    `cov` is markets × W × W, and the columns of the two matrices run over markets × W.
    """
    (i, a), (j, b), width = _padded(left), _padded(right), cov.shape[1]
    total, scale, flat = np.zeros(len(a)), np.zeros(len(a)), cov.reshape(-1, width)
    j = j % width
    for k in range(a.shape[1]):
        terms = a[:, k, None] * b * flat[i[:, k, None], j]
        total, scale = total + terms.sum(1), scale + np.abs(terms).sum(1)
    return total, scale


def _market_variances(slopes: Sequence[Slopes], moves: Sequence[Any], rows: Rows) -> np.ndarray:
    """The variances where each row reads only θ and the margins of its own market.

    The first scenario's markets are taken many at a time, each beside its like in the second.
    """
    errors, scenarios = slopes[0].errors, [own.scenario for own in slopes]
    mix = sparse.block_diag([own.margins[0] for own in slopes], "csr")
    sums = sparse.vstack([own.margins[1] for own in slopes], "csr")
    with_theta = mix @ (sums @ errors.with_theta())
    variances = _by_theta(errors, rows.theta)
    scale, by_p, by_margin = variances.copy(), rows.p.tocsc(), rows.margins.tocsc()
    for group in _groups(scenarios):
        parts, first = [], 0
        for own, z, (block, markets) in zip(slopes, moves, group):
            if block >= 0 and z is not None:
                slots = own.scenario.type_slots[block][markets]
                parts.append((np.where(slots < 0, -1, first + slots), z[block][markets]))
            first += own.types
        if not parts:
            continue
        slots = np.hstack([own for own, _ in parts])
        types = slots.ravel()
        real = np.flatnonzero(types >= 0)
        chosen = Sparse((np.ones(len(real)), (real, types[real])), (len(types), mix.shape[0]))
        margins = _diagonal_blocks(errors.within_markets(chosen @ mix, sums), slots.shape[1])

        def moved(values: np.ndarray, parts: Any = parts) -> np.ndarray:
            pieces = np.split(values, [parts[0][0].shape[1]], axis=1)
            return np.hstack([z @ piece for (_, z), piece in zip(parts, pieces)])

        p, own = ((matrix @ chosen.T).tocsr() for matrix in (by_p, by_margin))
        here = np.flatnonzero(np.diff(p.indptr) + np.diff(own.indptr))
        p, own, mixed, cross = p[here], own[here], moved(margins), gather(with_theta, slots)
        cross = p @ np.concatenate(moved(cross)) + own @ np.concatenate(cross)
        variances[here] += 2 * (cross * rows.theta[here]).sum(1)
        for form in (p, moved(mixed.mT), p), (2 * p, mixed, own), (own, margins, own):
            total, size = _forms(*form)
            variances[here] += total
            scale[here] += size
    return errors.checked(variances, scale)


def _diagonal_blocks(matrix: Sparse, width: int) -> np.ndarray:
    """A sparse matrix's blocks, as markets × W × W."""
    if matrix.shape[0] == width:
        return matrix.toarray()[None]
    entries, dense = matrix.tocoo(), np.zeros((matrix.shape[0], width))
    inside = entries.row // width == entries.col // width
    dense[entries.row[inside], entries.col[inside] % width] = entries.data[inside]
    return dense.reshape(-1, width, width)


def _groups(scenarios: Sequence[Any]) -> Any:
    """Sets of markets that lie in one block of each scenario, as (block, positions) by scenario."""
    names, places = scenarios[0].data.markets.names, []
    for scenario in scenarios:
        place = np.full((len(scenario.data.markets.names), 2), -1)
        for k, block in enumerate(scenario.blocks):
            place[block.layout.markets] = np.column_stack(
                np.broadcast_arrays(k, np.arange(len(block.ids)))
            )
        ids = [pd.DataFrame({"market": own}) for own in (scenario.data.markets.names, names)]
        places.append(gather(place, same_rows(*ids), -1))
    kinds, kind = np.unique([own[:, 0] for own in places], axis=1, return_inverse=True)
    for k, blocks in enumerate(kinds.T):
        members = np.flatnonzero(kind.ravel() == k)
        width = sum(own.type_slots[block].shape[1] for own, block in zip(scenarios, blocks))
        for some in np.array_split(
            members, min(len(members), 1 + len(members) * width**2 // _AT_ONCE)
        ):
            yield [(block, own[some, 1]) for block, own in zip(blocks, places)]


def row_variances(
    after: Slopes,
    names: tuple[str, ...],
    before: Slopes | None = None,
    rows: Sequence[np.ndarray] = (),
) -> list[np.ndarray]:
    """For each named outcome, the variance of its rows, or of their change from `before`'s."""
    errors, slopes = after.errors, [after] if before is None else [after, before]
    found, moves = zip(*(own.rows(names) for own in slopes))
    tables = found[0]
    if before is not None:
        tables = [
            Rows(
                new.theta - old.theta,
                sparse.hstack([new.p, -old.p], "csr"),
                sparse.hstack([new.margins, -old.margins], "csr"),
                new.absorbed - old.absorbed,
            )
            for new, old in zip(tables, map(Rows.taken, found[1], rows))
        ]
    theta, *others = zip(*tables)
    joint = Rows(np.vstack(theta), *(sparse.vstack(own, "csr") for own in others))
    ends = np.cumsum([len(own) for own in theta])[:-1]
    del found, tables, theta, others  # they are as large as `joint`
    if not errors.is_known:
        variances = np.full(len(joint.theta), np.nan)
    elif all(own is None for own in moves):
        variances = _by_theta(errors, joint.theta)
    elif errors.absorbed is None:
        variances = _market_variances(slopes, moves, joint)
    else:
        matrices, pushes, margins = zip(*map(Slopes.features, slopes, moves))
        features = [
            *(z @ own for z, own in zip(matrices, pushes)),
            *margins,
            absorbed_features(errors),
        ]
        loadings = sparse.hstack(joint[1:], "csr")
        variances = combined_variances(
            errors, joint.theta, loadings, sparse.vstack(features, "csr")
        )
    return np.split(variances, ends)


def absorbed_features(errors: Errors) -> Sparse:
    """The gradient in u of each absorbed effect."""
    return sparse.eye_array(errors.sizes[2], sum(errors.sizes), k=sum(errors.sizes[:2])).tocsr()

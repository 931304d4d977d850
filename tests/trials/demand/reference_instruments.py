"""First stages and the S test from their definitions, with any dummies written out."""

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.stats


def residuals(values, on):
    return values - on @ np.linalg.lstsq(on, values, rcond=None)[0] if on.size else values


def by_unit(by_row, clusters):
    return by_row if clusters is None else (np.unique(clusters)[:, None] == clusters) @ by_row


def first_stage(x, excluded, exogenous, clusters=None, others=None):
    """The robust, effective and classical F of x. `exogenous` includes any dummies.

    With `others`, x is first replaced by its residual on them by two-stage least squares, and the
    instruments by the combinations that are uncorrelated with them.
    """
    x, z = residuals(x, exogenous), residuals(excluded, exogenous)
    spare = len(x) - z.shape[1] - (np.linalg.matrix_rank(exogenous) if exogenous.size else 0)
    tested = z
    if others is not None and others.size:
        others = residuals(others, exogenous)
        fitted = others - residuals(others, z)
        x = x - others @ np.linalg.lstsq(fitted, x, rcond=None)[0]
        tested = z @ scipy.linalg.null_space(fitted.T @ z)
    count, gram, error = tested.shape[1], tested.T @ tested, residuals(x, z)
    if error @ error < 1e-20 * (x @ x):  # the instruments determine x, and the rest is rounding
        exact = dict.fromkeys(["F", "effective_F", "classical_F"], np.inf)
        return exact | {"partial_R2": 1.0, "instruments": count}
    slopes = np.linalg.solve(gram, tested.T @ x)
    influence = by_unit(tested * error[:, None], clusters) @ np.linalg.inv(gram)
    cov, explained = influence.T @ influence, slopes @ gram @ slopes
    is_regular = clusters is None or len(np.unique(clusters)) > count
    return {
        "F": slopes @ np.linalg.solve(cov, slopes) / count if is_regular else np.nan,
        "effective_F": explained / np.trace(cov @ gram),
        "classical_F": explained / count / (error @ error / spare),
        "partial_R2": explained / (explained + error @ error),
        "instruments": count,
    }


def s_statistic(sides, clusters=None):
    """Each side is its errors, its excluded instruments, and its exogenous terms and dummies."""
    by_row = [residuals(z, w) * residuals(error, w)[:, None] for error, z, w in sides]
    scores = by_unit(np.hstack(by_row), clusters)
    return scores.sum(0) @ np.linalg.solve(scores.T @ scores, scores.sum(0))


def critical_value(level, df, exogenous, clusters=None):
    """From Fisher's F, for n units of which m are left by the exogenous terms."""
    n = len(exogenous) if clusters is None else len(np.unique(clusters))
    m = n - np.linalg.matrix_rank(exogenous) if clusters is None and exogenous.size else n
    odds = scipy.stats.f.ppf(level, df, m - df) * df / (m - df)
    return n * odds / (1 + odds)


def least(function, grid):
    """The minimum of a function of one number: the best of a grid, refined between neighbours."""
    values = [function(own) for own in grid]
    k = int(np.argmin(values))
    between = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    refined = scipy.optimize.minimize_scalar(function, bounds=between, options={"xatol": 1e-9})
    return min(refined.fun, values[k])


def holds(pieces, value):
    return bool(((pieces["lower"] <= value) & (value <= pieces["upper"])).any())

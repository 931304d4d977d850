"""matplotlib, which is optional, and the plot of a solve's convergence."""

from typing import Any

import numpy as np

from eqsolve.runtime.errors import InputError


def axes(given: Any, size: tuple[float, float] = (5.5, 4.0)) -> Any:
    if given is not None:
        return given
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from None
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def plain(label: object) -> str:
    """A label that matplotlib will not read as mathematics."""
    return str(label).replace("$", r"\$")


def plot_convergence(history: Any, ax: Any, label: str | None) -> Any:
    if history is None:
        raise InputError("There is no history to plot. Solve again with history=True.")
    ax = axes(ax)
    for residuals in np.asarray(history).reshape(-1, history.shape[-1]):
        steps = np.flatnonzero(np.isfinite(residuals))
        floor = np.finfo(residuals.dtype).eps
        marker = "." if len(steps) < 60 else None
        ax.semilogy(steps, np.maximum(residuals[steps], floor), marker=marker, label=label)
    ax.set(xlabel="step", ylabel="largest relative error")
    if label is not None:
        ax.legend()
    return ax

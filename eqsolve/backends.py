"""`eqsolve devices`: the same simulated markets on the CPU and on the GPU, timed and compared."""

import functools
import os
import pathlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqsolve as eq

SIZES = (64, 1024, 8192)
AGREEMENT = 1e-7
Work = Callable[[], Any]  # does the work, and gives the numbers that are compared


def _masses(rng: np.random.Generator, *shape: int) -> np.ndarray:
    masses = rng.lognormal(0, 0.7, shape)
    return masses / masses.sum(-1, keepdims=True)


def _with_gradient(function: Callable[..., Any], *arrays: np.ndarray) -> Work:
    """The function of each market at a scale of one, and its derivative in that scale."""
    arguments = jax.device_put([np.ones(len(arrays[0])), *arrays])
    return functools.partial(eq.map_markets(jax.value_and_grad(function)), *arguments)


def _matching(rng: np.random.Generator, markets: int) -> Work:
    def sorting(scale: Any, alpha: Any, gamma: Any, n: Any, m: Any) -> Any:
        return jnp.trace(eq.match(eq.ETU(scale * alpha, gamma), n, m).mu)

    utilities = rng.normal(size=(2, markets, 30, 30))
    return _with_gradient(sorting, *utilities, *_masses(rng, 2, markets, 30))


def _demand(rng: np.random.Generator, markets: int) -> Work:
    tastes = rng.normal(size=(500, 3))

    def mean_utility(scale: Any, traits: Any, shares: Any) -> Any:
        return eq.invert(eq.MixedLogit(scale * tastes @ traits.T), shares).delta.mean()

    return _with_gradient(
        mean_utility, rng.normal(size=(markets, 25, 3)), _masses(rng, markets, 25)
    )


def _whole_fit(rng: np.random.Generator, markets: int) -> Work:
    """The counts are drawn in NumPy alone, so that every backend fits the very same ones."""
    gaps = rng.normal(size=(markets, 10, 1)) - rng.normal(size=(markets, 1, 10))
    columns = {"distance": np.abs(gaps), "older": 1.0 * (gaps > 0)}
    sides = np.exp(1.5 * columns["distance"]), np.exp(0.5 * columns["distance"] - (gaps > 0))
    data = eq.MatchingData.from_arrays(rng.poisson(1000 / sum(sides)) + 1, columns)
    model = eq.MatchingModel.linear(eq.ETU, alpha="distance", gamma="distance + older")

    def estimates() -> Any:
        fit = eq.fit(model, data)
        return [fit.params, fit.se * markets**0.5] if fit.converged else np.full((2, 3), np.nan)

    return estimates


_WORK = {"ETU, 30 × 30": _matching, "mixed logit, 25 × 500": _demand, "a whole ETU fit": _whole_fit}


def _measure(path: str, sizes: Sequence[int]) -> None:
    """Do the work on the default backend, and save the times and the numbers found."""
    found: dict[str, Any] = {
        "device": f"{jax.local_device_count()} × {jax.devices()[0].device_kind}"
    }
    for name, make in _WORK.items():
        for size in sizes:
            work, seconds = make(np.random.default_rng(size), size), []
            for _ in range(3):
                start = time.perf_counter()
                found[f"{name} {size} values"] = np.asarray(work())
                seconds.append(time.perf_counter() - start)
            found[f"{name} {size} seconds"] = seconds
    np.savez(path, **found)


def compared(backends: Mapping[str, Mapping[str, str]], sizes: Sequence[int]) -> pd.DataFrame:
    """The times on each backend, and the largest gap between its results and the first one's.

    A process picks its algorithms by its default backend, so each backend gets its own process.

    Args:
        backends: For each backend's name, the environment variables that select it.
        sizes: The numbers of markets to solve.
    """
    rows: dict[tuple[str, int], dict[str, float]] = {(w, n): {} for w in _WORK for n in sizes}
    first: dict[str, np.ndarray] = {}
    for backend, environment in backends.items():
        with tempfile.TemporaryDirectory() as folder:
            path = pathlib.Path(folder, "found.npz")
            command = [sys.executable, "-m", __name__, str(path), *map(str, sizes)]
            subprocess.run(command, env={**os.environ, **environment}, check=True)
            with np.load(path) as stored:
                found = dict(stored)
        print(f"{backend}: {found['device']}", flush=True)
        first = first or found
        for (name, size), row in rows.items():
            seconds, key = found[f"{name} {size} seconds"], f"{name} {size} values"
            row |= {f"{backend} first, s": seconds[0], f"{backend}, ms": 1e3 * seconds[1:].min()}
            if found is not first:
                row["speed-up"] = first[f"{name} {size} seconds"][1:].min() / seconds[1:].min()
                row["largest gap"] = np.abs(found[key] - first[key]).max()
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["work", "markets"])


def run(sizes: Sequence[int]) -> bool:
    """Print the comparison, and return whether the backends agree."""
    # This process only asks what there is, and must leave the GPU's memory to the one that works.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    default = jax.default_backend()
    backends: dict[str, dict[str, str]]
    backends = {"CPU": {"JAX_PLATFORMS": "cpu"}} | (
        {} if default == "cpu" else {default.upper(): {}}
    )
    if default == "cpu":
        print('JAX found no GPU, so nothing is compared. For NVIDIA, install ".[cuda13]".')
        sizes = SIZES[:1] if sizes is SIZES else sizes  # the larger ones take minutes
    print(
        "Simulated markets in float64, each solved with its gradient; and a fit to them all.",
        flush=True,
    )
    table = compared(backends, sizes)
    print(table.to_string(float_format=lambda value: f"{value:.4g}"))
    if default == "cpu":
        return True
    agree = bool((table["largest gap"] <= AGREEMENT).all())
    verdict = "agree" if agree else "DO NOT agree"
    print(f"Values, gradients, estimates and errors {verdict} to {AGREEMENT:g}.")
    return agree


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    _measure(sys.argv[1], [int(size) for size in sys.argv[2:]])

"""Whole scripts, imports included, from `python fit.py` to the printed table."""

import os
import pathlib
import subprocess
import sys
import tempfile
import time

import numpy as np

from benchmarks.estimates import DATA
from benchmarks.timing import Row, Timing

ROOT = pathlib.Path(__file__).parents[1]
SCRIPTS = ROOT / "benchmarks" / "scripts"
ROUNDS = 3
FORMULAS = [
    "np.log(dist) + cntg + lang + clny",
    "np.log(dist)",
    "np.log(dist) + cntg",
    "np.log(dist) + cntg + lang",
    "np.log(dist) + cntg + lang + clny + cntg:lang",
]


def timed(arguments, cache):
    """The seconds that a process took, and the last line that it printed."""
    environment = os.environ | {"EQSOLVE_CACHE": cache}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or every import would be a first one
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - start, done.stdout.strip().splitlines()[-1]


def rounds(ours, theirs=None):
    """Our first ever run, our next, and the peer's, in turns. Of each, the fastest."""
    found = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            found.append([timed(own, cache) for own in (ours, ours, theirs) if own])
    return [min(runs) for runs in zip(*found)]


def contest(work, ours, peer, targets, accuracy=1e-6):
    """`peer` is a name and the arguments of a script. Both end by printing the estimates."""
    *runs, (seconds, line) = rounds(ours, peer[1])
    rival, rows = Timing(peer[0], seconds, seconds, 0.0), []
    for when, (seconds, own), target in zip(("first ever run", "run again"), runs, targets):
        found, wanted = np.array([own.split(), line.split()], float)
        error = float(np.max(np.abs(found - wanted) / np.maximum(np.abs(wanted), 1)))
        assert error <= accuracy, (work, own, line)
        rows.append(
            Row(f"{work}, {when}", Timing("eqsolve", seconds, seconds, error), rival, target)
        )
    return rows


def nevo():
    import pyblp

    folder = pathlib.Path(pyblp.data.NEVO_PRODUCTS_LOCATION).parent
    peer = "PyBLP, tuned", [SCRIPTS / "nevo_pyblp.py", folder]
    return contest("Nevo's script", [SCRIPTS / "nevo_eqsolve.py", folder], peer, (3.5, 5))


def gravity(count):
    if not (path := DATA / "wto_gravity.csv").exists():
        print(f"Gravity is left out: {DATA} has no wto_gravity.csv (set EQSOLVE_DATA).")
        return []
    ours, theirs = (
        [SCRIPTS / f"gravity_{name}.py", path, *FORMULAS[:count]]
        for name in ("eqsolve", "pyfixest")
    )
    work, targets = (
        ("A gravity script", (0.6, 1)) if count == 1 else ("Five gravity formulas", (0.5, None))
    )
    return contest(work, ours, ("pyfixest", theirs), targets)


def electricity():
    if not (path := DATA / "electricity_long.csv").exists():
        print(f"Electricity is left out: {DATA} has no {path.name} (set EQSOLVE_DATA).")
        return []
    ours, theirs = ([SCRIPTS / f"electricity_{name}.py", path] for name in ("eqsolve", "xlogit"))
    return contest("The electricity script", ours, ("xlogit", theirs), (None, 1))


def small_table():
    peer = "SciPy by hand, with no errors", [SCRIPTS / "etu_scipy.py"]
    return contest(
        "ETU on one table of 8×8", [SCRIPTS / "mobility_eqsolve.py"], peer, (None, None), 1e-5
    )


def own_build(markets=500, types=10):
    """Simulated markets with lognormal margins."""
    import eqsolve as eq

    rng = np.random.default_rng(0)
    u, v = rng.normal(size=(2, markets, types, types))
    n, m = (own / own.sum(1, keepdims=True) for own in rng.lognormal(0, 0.7, (2, markets, types)))
    solve = eq.map_markets(lambda a, g, n, m: eq.match(eq.ETU(a, g, 1.5), n, m))
    counts = solve(u - 0.5 * np.tanh(v), 0.8 * v, n, m).sample(5000, seed=rng)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := f"{folder}/markets.npz", counts=counts, u=u, v=v)
        peer = "SciPy by hand, with no errors", [SCRIPTS / "etu_scipy.py", path]
        work = f"ETU by one's own build, {markets} markets"
        return contest(work, [SCRIPTS / "etu_eqsolve.py", path], peer, (None, None), 1e-5)


def demo():
    (first, _), (again, _) = rounds(["-m", "eqsolve", "demo"])
    ours, peer = Timing("eqsolve", again, again, 0.0), Timing("its first run", first, first, 0.0)
    return [Row("eqsolve demo, run again", ours, peer, 3)]

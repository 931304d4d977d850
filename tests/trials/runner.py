"""Run trials: `python -m tests.trials 1000`, or `200:300` for those seeds, or `--seed 17`.

It goes on after a failure, prints the design of each trial that fails, and counts the comparisons.
"""

import argparse
import collections
import concurrent.futures
import gc
import importlib
import multiprocessing
import pathlib
import time
import traceback

MOST_MEMORY_MAPS = 40_000  # Linux allows a process 65,530, and each compiled program takes some


def family_of(seed):
    """Three seeds in five are of demand."""
    return "demand" if seed % 5 < 3 else "matching"


def families_of(seed):
    """One seed in ten has a trial of a user's own system as well."""
    return [family_of(seed), *["systems"] * (seed % 10 == 0)]


def run_all(family, seeds, tracebacks):
    """The seeds that failed, and the tally of comparisons. One family shares compiled programs."""
    importlib.import_module("tests.conftest")  # the settings of JAX under pytest
    jax, common = map(importlib.import_module, ["jax", "tests.trials.common"])
    trial = importlib.import_module(f"tests.trials.{family}.trial")
    failed, maps, started = [], pathlib.Path("/proc/self/maps"), time.process_time()
    for seed in seeds:
        common.DESIGN.clear()
        try:
            trial.run(seed)
        except Exception as error:
            failed.append(seed)
            report = traceback.format_exc() if tracebacks else f"{type(error).__name__}: {error}"
            design = ", ".join(f"{k}={v}" for k, v in common.DESIGN.items() if v)
            print(f"Seed {seed} ({family}) FAILED. {report}\n    {design}", flush=True)
        gc.collect()
        gc.freeze()
        if maps.exists() and maps.read_text().count("\n") > MOST_MEMORY_MAPS:
            gc.unfreeze()
            jax.clear_caches()
    spent = time.process_time() - started
    print(f"{family}: {len(seeds) - len(failed)} of {len(seeds)} passed, in {spent:.0f} s of CPU")
    return failed, common.MADE


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.trials", description=__doc__)
    parser.add_argument("seeds", nargs="?", default="1000", help="a count, or first:end")
    parser.add_argument("--seed", type=int, nargs="+", help="only these, with tracebacks")
    parser.add_argument(
        "--family", choices=["demand", "matching", "systems"], help="only its seeds"
    )
    given = parser.parse_args()
    by_family = collections.defaultdict(list)
    for seed in given.seed or range(*map(int, given.seeds.split(":"))):
        for family in families_of(seed):
            if given.family in (None, family):
                by_family[family].append(seed)
    context, failed = multiprocessing.get_context("spawn"), []
    with concurrent.futures.ProcessPoolExecutor(2, context, max_tasks_per_child=1) as pool:
        runs = {
            k: pool.submit(run_all, k, seeds, bool(given.seed)) for k, seeds in by_family.items()
        }
        results = {family: own.result() for family, own in runs.items()}
    for family, (seeds, made) in results.items():
        failed += seeds
        print(f"Comparisons in {family}:", ", ".join(f"{k} {n}" for k, n in sorted(made.items())))
    print(f"Failed seeds: {sorted(failed)}" if failed else "All passed.")
    return bool(failed)

"""The benchmarks: `python -m benchmarks.run [part of a name ...]`.

All of them run on the CPU. A GPU also runs those that are named, or else its own part, `gpu`.

Each case has a process of its own, so that its compile time and peak memory are its own. Results
go to benchmarks/results, as JSON and a plot.
"""

import dataclasses
import importlib
import importlib.metadata
import json
import os
import pathlib
import platform
import subprocess
import sys

RESULTS = pathlib.Path(__file__).parent / "results"
MAPS = ("characteristics", "factors", "ghk", "draws", "independent", "shared")
CASES = {
    **{f"gpu-tu-{strength}": ("gpu", "tu", strength) for strength in (1, 8)},
    **{
        f"gpu-{name.replace('_', '-')}": ("gpu", name)
        for name in (
            "etu",
            "pooled_fit",
            "separate_fits",
            "narum",
            "mixed_logit",
            "nevo",
            "electricity",
        )
    },
    "script-nevo": ("processes", "nevo"),
    "script-gravity": ("processes", "gravity", 1),
    "script-five": ("processes", "gravity", 5),
    "script-small": ("processes", "small_table"),
    "script-own-build": ("processes", "own_build"),
    "script-demo": ("processes", "demo"),
    "script-electricity": ("processes", "electricity"),
    "electricity": ("panels", "electricity"),
    "million-rows": ("panels", "million_rows"),
    "merger": ("firms", "merger"),
    "joint": ("firms", "joint_objective"),
    "nevo": ("estimates", "nevo"),
    "mixed-logit": ("estimates", "mixed_logit"),
    **{
        f"map-{name}-{goods}": ("maps", "inversion", name, goods)
        for name in MAPS
        for goods in (10, 100)
    },
    **{
        f"compile-{name}-{fit}": ("compiling", "compilation", name, fit)
        for name in (*MAPS, "tastes")
        for fit in ("gmm", "hessian", "mpec", "shares", "choices", "plain")
    },
    "cars-years-2": ("automobiles", "inversions", "pure characteristics", 2),
    "cars-years-3": ("automobiles", "inversions", "pure characteristics", 3),
    "cars-years-probit": ("automobiles", "inversions", "factor probit", 3),
    "cars-fit-characteristics": ("automobiles", "whole_fit", "pure characteristics"),
    "cars-fit-probit": ("automobiles", "whole_fit", "factor probit"),
    "tu-large-1": ("equilibria", "tu_large", 1, 3),
    "tu-large-30": ("equilibria", "tu_large", 30, 12),
    "tu-many-1": ("equilibria", "tu_many", 1, 80),
    "tu-many-8": ("equilibria", "tu_many", 8, 200),
    "etu-many": ("equilibria", "etu_many"),
    "frontier-tau": ("frontiers", "frontier", "ETU with tau"),
    "frontier-own": ("frontiers", "frontier", "A user's frontier"),
    "frontier-tax": ("frontiers", "frontier", "A progressive tax"),
    "gravity": ("estimates", "gravity"),
    "three-way": ("estimates", "three_way"),
    **{f"three-way-{count}": ("estimates", "three_way", count) for count in (69, 218)},
    "gradient-5": ("gradients", "gradient_cost", (1, 5)),
    "gradient-500": ("gradients", "gradient_cost", (20, 25)),
    "fit-each": ("estimates", "separate_fits"),
    "spatial": ("spatial", "fit"),
    "spatial-large": ("spatial", "large"),
    "paper": ("equilibria", "papers_algorithms"),
    **{
        f"growth-markets-{count}": ("growth", "pooled_fit", count)
        for count in (1000, 100_000, 1_000_000)
    },
    **{f"growth-types-{count}": ("growth", "one_market", count) for count in (500, 5000)},
    **{f"growth-goods-{count}": ("growth", "many_goods", count) for count in (500, 5000)},
}
PACKAGES = ["eqsolve", "jax", "numpy", "scipy", "pyblp", "POT", "ott-jax", "pyfixest", "xlogit"]


def run_case(name):
    import jax

    jax.config.update("jax_enable_x64", True)
    module, function, *arguments = CASES[name]
    rows = getattr(importlib.import_module(f"benchmarks.{module}"), function)(*arguments)
    print(json.dumps([dataclasses.asdict(row) for row in rows]))


def in_process(arguments, platforms=None):
    # With no programs kept from earlier runs, a first call always includes its compilation.
    environment = (
        os.environ | {"EQSOLVE_CACHE": "off"} | ({"JAX_PLATFORMS": platforms} if platforms else {})
    )
    done = subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    *notes, last = done.stdout.splitlines()
    for note in notes:
        print(note)
    return json.loads(last)


def hardware():
    info = pathlib.Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores"


def describe(row):
    ours, peer, target = row["ours"], row["peer"], row["target"]
    text = f"{row['work']}\n    {ours['name']}: {ours['best'] * 1e3:,.1f} ms"
    text += f", error {ours['error']:.0e}"
    if row["megabytes"]:
        text += f", first call {ours['first']:.1f} s, peak {row['megabytes']:,.0f} MB"
    if row["floor"]:
        text += f", floor {row['floor'] * 1e3:,.1f} ms"
    for other in filter(None, [peer, *row["others"]]):
        text += f"\n    {other['name']}: {other['best'] * 1e3:,.1f} ms, error {other['error']:.0e}"
    if peer:
        ratio = peer["best"] / ours["best"]
        capped = row["is_cost"]
        text += f"\n    => costs {1 / ratio:.2f}×" if capped else f"\n    => {ratio:.2f}× its speed"
        if target is not None:
            goal = f"at most {1 / target:g}×" if capped else f"{target:g}×"
            text += f" (target {goal}: {'met' if ratio >= target else 'MISSED'})"
    return text


def plot(by_backend):
    from matplotlib import pyplot

    if not (rows := [row for row in by_backend["cpu"] if row["peer"]]):
        return
    series = {"what it is compared with (CPU)": {row["work"]: row["peer"]["best"] for row in rows}}
    for backend, found in by_backend.items():
        series[f"eqsolve ({backend.upper()})"] = {row["work"]: row["ours"]["best"] for row in found}
    figure, ax = pyplot.subplots(figsize=(9, 1.4 + 0.45 * len(rows)), layout="constrained")
    height = 0.8 / len(series)
    for k, (label, seconds) in enumerate(series.items()):
        places = [position + k * height for position in range(len(rows))]
        ax.barh(places, [seconds.get(row["work"], 0) for row in rows], height, label=label)
    ax.set_yticks(
        [position + 0.4 - height / 2 for position in range(len(rows))],
        [row["work"] for row in rows],
    )
    ax.set(xscale="log", xlabel="seconds")
    ax.invert_yaxis()
    figure.legend(loc="outside upper right", ncols=3)
    figure.savefig(RESULTS / "benchmarks.png", dpi=120)


def is_chosen(name, wanted, has_gpu):
    """The part for GPUs runs where there is one, or when it is asked for by that name."""
    if not name.startswith("gpu-"):
        return not wanted or any(part in name for part in wanted)
    return any(part in name for part in wanted if "gpu" in part) if wanted else has_gpu


def main(wanted):
    if unknown := [part for part in wanted if not any(part in name for name in CASES)]:
        sys.exit(f"No benchmark matches {unknown}. Choose among: {', '.join(CASES)}.")
    devices = (
        "import jax, json; d = jax.devices()[0]; print(json.dumps([d.platform, d.device_kind]))"
    )
    default, kind = in_process(["-c", devices])
    machines = {"cpu": hardware()} | ({} if default == "cpu" else {default: kind})
    versions = {"python": platform.python_version()} | {
        name: importlib.metadata.version(name) for name in PACKAGES
    }
    print(
        *machines.values(),
        ", ".join(f"{name} {version}" for name, version in versions.items()),
        sep="\n",
    )
    if default == "cpu":
        print("No GPU was found, so GPU speed is not measured.")
    results, failed = {backend: [] for backend in machines}, []
    for name in CASES:
        if not is_chosen(name, wanted, has_gpu=default != "cpu"):
            continue
        for backend, rows in results.items():
            if backend != "cpu" and not (wanted or name.startswith("gpu-")):
                continue
            try:
                case = ["-m", "benchmarks.run", "--case", name]
                found = in_process(case, "cpu" if backend == "cpu" else None)
            except RuntimeError as error:
                print(f"[{backend}] {name} FAILED\n{error}", flush=True)
                failed.append(name)
                break
            rows += found
            for row, on_cpu in zip(found, results["cpu"][-len(found) :]):
                print(f"[{backend}] {describe(row)}", flush=True)
                if backend != "cpu":
                    ratio = on_cpu["ours"]["best"] / row["ours"]["best"]
                    print(f"    => {ratio:.1f}× the speed of the CPU")
    RESULTS.mkdir(exist_ok=True)
    report = {"hardware": machines, "versions": versions, "results": results}
    (RESULTS / "benchmarks.json").write_text(json.dumps(report, indent=1))
    plot(results)
    if failed:
        sys.exit(f"These failed: {', '.join(failed)}.")


if __name__ == "__main__":
    run_case(sys.argv[2]) if sys.argv[1:2] == ["--case"] else main(sys.argv[1:])

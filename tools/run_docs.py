"""Run the notebooks and the manual's pages, or those named. `--write` saves their outputs."""

import concurrent.futures
import os
import pathlib
import subprocess
import sys
import tempfile
import time

import nbclient
import nbformat
from unoptimized import turn_optimizer_down

ROOT = pathlib.Path(__file__).resolve().parents[1]
WRITE = "--write" in sys.argv
if not WRITE:
    turn_optimizer_down()
os.environ.setdefault("EQSOLVE_CACHE", str(ROOT / ".cache"))


def run_page(path):
    script = [ROOT / "tools" / "pages.py", path, *["--write"] * WRITE]
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            [sys.executable, "-W", "error::RuntimeWarning", *script],
            cwd=folder,
            env=os.environ | {"MPLBACKEND": "Agg"},
            capture_output=True,
            text=True,
        )
    if done.returncode:
        raise RuntimeError(done.stderr)
    print(done.stderr, end="")


def run_notebook(path):
    notebook = nbformat.read(path, as_version=4)
    options = {"timeout": 600, "record_timing": False, "coalesce_streams": True}
    nbclient.NotebookClient(notebook, **options).execute()
    if WRITE:
        for cell in notebook.cells:  # notices of compilation, and the paths in warnings
            if cell.cell_type == "code":
                cell.outputs = [own for own in cell.outputs if own.get("name") != "stderr"]
        nbformat.write(notebook, path)


def passes(path):
    start, fault = time.perf_counter(), ""
    try:
        (run_notebook if path.suffix == ".ipynb" else run_page)(path)
    except (RuntimeError, nbclient.exceptions.CellExecutionError) as error:
        fault = f", FAILED\n{str(error)[-3000:]}"
    print(f"{path.relative_to(ROOT)}: {time.perf_counter() - start:.0f} s{fault}", flush=True)
    return not fault


if __name__ == "__main__":
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    paths = sorted(ROOT.glob("notebooks/*.ipynb"))
    paths += [page for page in pages if "```python" in page.read_text()]
    if wanted := [word for word in sys.argv[1:] if word != "--write"]:
        paths = [path for path in paths if any(word in path.name for word in wanted)]
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        sys.exit(not all(list(pool.map(passes, paths))))

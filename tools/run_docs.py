"""Run the notebooks, and each page's Python snippets as one script. `--write` saves the outputs."""

import concurrent.futures
import os
import pathlib
import re
import subprocess
import sys
import time

import nbclient
import nbformat
from unoptimized import turn_optimizer_down

ROOT = pathlib.Path(__file__).parents[1]
WRITE = "--write" in sys.argv
if not WRITE:
    turn_optimizer_down()


def run_page(path):
    script = "\n".join(
        re.findall(r"^```python\n(.*?)^```", path.read_text(), re.DOTALL | re.MULTILINE)
    )
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", script]
    done = subprocess.run(
        command, env=os.environ | {"MPLBACKEND": "Agg"}, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"A snippet of {path.name} failed:\n{done.stderr}")


def run_notebook(path):
    notebook = nbformat.read(path, as_version=4)
    options = {"timeout": 600, "record_timing": False, "coalesce_streams": True}
    nbclient.NotebookClient(notebook, **options).execute()
    if WRITE:
        nbformat.write(notebook, path)


def run(path):
    start = time.perf_counter()
    (run_notebook if path.suffix == ".ipynb" else run_page)(path)
    print(f"{path.relative_to(ROOT)}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    pages = [
        path
        for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))
        if "```python" in path.read_text()
    ]
    paths = [*sorted(ROOT.glob("notebooks/*.ipynb")), *([] if WRITE else sorted(pages))]
    wanted = [word for word in sys.argv[1:] if word != "--write"]
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        list(
            pool.map(
                run, [path for path in paths if not wanted or any(w in path.name for w in wanted)]
            )
        )

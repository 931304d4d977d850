"""Saying what a long compilation is for, to whoever is watching."""

import contextlib
import sys
import threading
from collections.abc import Iterator

PATIENCE = 1.0  # seconds; a shorter wait needs no explanation
_showing = threading.Lock()


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


@contextlib.contextmanager
def compiling(what: str) -> Iterator[None]:
    """On a terminal or in a notebook, show a line while the work inside takes long."""
    if not _is_watched() or not _showing.acquire(blocking=False):
        yield
        return
    line, shown = f"eqsolve: compiling {what} (once for each size of problem)...", threading.Event()

    def show() -> None:
        print(line, end="", file=sys.stderr, flush=True)
        shown.set()

    timer = threading.Timer(PATIENCE, show)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        if shown.is_set():
            print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)
        _showing.release()

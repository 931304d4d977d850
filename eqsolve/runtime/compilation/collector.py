"""Pausing Python's garbage collector."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused(lasting: bool = False) -> Iterator[None]:
    """Importing and tracing make so many objects that looking for cycles takes a fifth longer.

    If they are `lasting`, as modules are, they are then filed among the old ones unexamined.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if lasting and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
        if was_on:
            gc.enable()

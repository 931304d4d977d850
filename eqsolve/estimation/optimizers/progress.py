"""The progress bar, the checkpoint and the user's callback."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from eqsolve.estimation.parameters import Parameters
from eqsolve.estimation.storage.checkpoint import Checkpoint, Reached


class Step(NamedTuple):
    """What a callback receives. In `fit_each`, `theta` and `objective` have one entry per fit."""

    step: int
    theta: Any
    objective: Any


class Progress:
    """Shown only on a terminal, and only once a fit has run for a while."""

    def __init__(
        self, callback: Callable[[Step], Any] | None = None, batched: bool = False
    ) -> None:
        self._callback, self._batched = callback, batched
        self._steps = 0
        self.interrupted = False  # set after Ctrl-C, so that no further start is tried
        self._bar: Any = None
        self.checkpoint: Checkpoint | None = None
        self.resumed: Reached | None = None  # where this run of the optimiser had been stopped

    def __enter__(self) -> "Progress":
        self._bar = tqdm(desc="fit", unit=" steps", delay=1.0, leave=False, disable=None)
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def begin(self, origin: np.ndarray, value: np.ndarray) -> Reached | None:
        self.resumed = None if self.checkpoint is None else self.checkpoint.begin(origin, value)
        self._steps += 0 if self.resumed is None else int(self.resumed.steps.max())
        return self.resumed

    def end(self) -> None:
        if self.checkpoint is not None:
            self.checkpoint.write()

    def update(self, parameters: Parameters, reached: Reached, value: np.ndarray) -> None:
        self._steps += 1
        if self.checkpoint is not None:
            self.checkpoint.update(reached)
        if not self._bar.disable:
            self._bar.set_postfix_str(
                f"objective {np.nan_to_num(value).mean():.10g}", refresh=False
            )
            self._bar.update()
        if self._callback is not None:
            own = reached.theta.copy()
            shown = (own, value.copy()) if self._batched else (own[0], float(value[0]))
            self._callback(Step(self._steps, parameters.tree(shown[0]), shown[1]))

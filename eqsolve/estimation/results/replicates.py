"""The replicates of a bootstrap: fitting them in batches, and opening each as a whole fit."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from eqsolve.estimation.engine.evaluation import Plan
from eqsolve.estimation.estimate import Attempt, Estimate, Starts, estimate
from eqsolve.estimation.optimizers.progress import Progress
from eqsolve.estimation.options import Nested
from eqsolve.estimation.parameters import limits_of
from eqsolve.estimation.results.record import MODEL_FACTS, Record
from eqsolve.estimation.results.source import Source
from eqsolve.estimation.study import Original, Replicate, Study
from eqsolve.estimation.verdicts import CONVERGED
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.hosts import pooling
from eqsolve.runtime.threads import single_threaded_blas

_NUMBERS_AT_A_TIME = 2e7  # in the data of the replicates that are fitted together
NOT_IN_A_REPLICATE = (
    "A bootstrap replicate has estimates and outputs, but no errors, tests or likelihood of its "
    "own, and cannot be saved or bootstrapped. Use the fit itself for those."
)


class Draws(NamedTuple):
    """What it takes to draw the same samples again, and to tell that they are the same."""

    seed: Any
    size: int  # of a batch
    objective: np.ndarray  # by replicate
    steps: np.ndarray


def _samples(original: Estimate, seed: Any, size: int) -> Iterator[Study]:
    """One batch after another."""
    study, theta, optimum = original.study, original.point.theta[0], original.optimum
    assert optimum is not None
    limits = limits_of(original.method, study.labels, theta, study.bounds)
    at_bound = optimum.held & (limits.lower < limits.upper)
    study = dataclasses.replace(study, original=Original(optimum, at_bound))
    rng = np.random.default_rng(seed)
    while True:
        with pooling(study.pool.hosts):
            sample = study.resampled(theta, rng, size)
        yield sample


def refitted(original: Estimate, replicates: int, seed: Any) -> tuple[np.ndarray, list[str], Draws]:
    """Each replicate's estimates and verdict. All start from the fit's own estimate."""
    study, method = original.study, original.method
    solver = getattr(method, "solver", None)
    method = Nested(bounds=method.bounds, fixed=method.fixed, solver=solver)
    numbers = sum(leaf.size for block in study.blocks for leaf in jax.tree.leaves(block.markets))
    numbers = float(study.pool.hosts.sum(numbers))
    batches = math.ceil(replicates / max(_NUMBERS_AT_A_TIME // numbers, 2))
    size = max(math.ceil(replicates / batches), 2)  # equal batches compile once
    if not isinstance(seed, int | np.integer):  # so that the draws can be made again
        seed = np.random.default_rng(seed).integers(2**62)
    start, found = Starts(original.point.theta[0]), []
    with jax.enable_x64(True), single_threaded_blas(), Progress() as progress:
        for _, sample in zip(range(batches), _samples(original, seed, size)):
            batch = estimate(sample, method, start, progress, errors=False)
            found.append((batch.params, batch.messages, batch.objective, batch.steps))
            if progress.interrupted:
                break
    params, messages, *rest = (np.concatenate(part)[:replicates] for part in zip(*found))
    return params, messages.tolist(), Draws(int(seed), size, *rest)


class _OfReplicate(Source):
    def __init__(self, found: Callable[[], Estimate]) -> None:
        self._make, self._found = found, None

    def estimate(self, record: Record) -> Estimate:
        if self._found is None:
            with jax.enable_x64(True), single_threaded_blas():
                self._found = self._make()
        return self._found

    def sums(self, record: Record) -> NoReturn:
        raise InputError(NOT_IN_A_REPLICATE)

    def __getstate__(self) -> NoReturn:
        raise InputError(NOT_IN_A_REPLICATE)


class OtherDrawsError(InputError):
    """No replicate can be opened, whatever the user's function is."""


class Replicates:
    """The record and the source of each replicate. They must be asked for in order.

    No sample is kept. Each batch is drawn again from the seed when its first output is needed, and
    solved once at its replicates' estimates.
    """

    def __init__(
        self, original: Estimate, record: Record, draws: Draws, params: np.ndarray
    ) -> None:
        """`params` has NaN for the replicates that did not converge."""
        self._original, self._record, self._draws, self._params = original, record, draws, params
        self._samples, self._batch = _samples(original, draws.seed, draws.size), -1
        self._plan = Plan(solver=getattr(record.method, "solver", None))
        self._engine: Any = None
        self._opened: Callable[[int], Replicate] | None = None

    def __getitem__(self, k: int) -> tuple[Record, Source]:
        old, own, draws = self._record, slice(k, k + 1), self._draws
        params, findings = self._params[own], old.findings
        assert findings is not None
        refused = {name: NOT_IN_A_REPLICATE for name in findings.statistics if name != "cells"}
        facts = {name: text for name, text in old.facts.items() if name in MODEL_FACTS}
        record = dataclasses.replace(
            old,
            facts=facts | {"Bootstrap replicate": str(k)},
            route=old.route._replace(theta=params[:, old.positions]),
            params=params,
            cov=None,
            bread=None,
            objective=draws.objective[own],
            steps=draws.steps[own],
            messages=[CONVERGED],
            attempts=[Attempt(params, draws.objective[own], draws.steps[own])],
            findings=findings._replace(statistics=findings.statistics | refused),
            sums=None,
        )
        return record, _OfReplicate(lambda: self._estimate(k, record))

    def _estimate(self, k: int, record: Record) -> Estimate:
        original, (batch, place) = self._original, divmod(k, self._draws.size)
        if batch != self._batch:
            self._open(batch)
        study, point, redrawn = Replicate() if self._opened is None else self._opened(place)
        if point is None:
            self._engine = self._engine or original.study.engine(self._plan)
            point = self._engine.solve(record.route.theta, original.point.p, thorough=True)
        point.leave_devices()
        return original._replace(
            study=study or original.study,
            route=record.route,
            point=point,
            objective=record.objective,
            params=record.params,
            optimum=None,
            cov=None,
            redrawn=redrawn,
            origin=original,
        )

    def _open(self, batch: int) -> None:
        draws, size, theta = self._draws, self._draws.size, self._original.point.theta
        drawn, self._batch = self._batch, -2
        if not -1 <= drawn < batch:
            self._samples, drawn = _samples(self._original, draws.seed, size), -1
        for _ in range(drawn, batch):
            sample = next(self._samples)
        if sample.replicates_at is not None:
            rows = slice(batch * size, (batch + 1) * size)
            params, thetas = self._params[rows], theta.repeat(size, 0)
            used = np.flatnonzero(np.isfinite(params).all(1))
            thetas[used] = params[used][:, self._record.positions]
            point = sample.engine(self._plan).solve(thetas, None, thorough=True)
            with np.errstate(all="ignore"):
                gaps = sample.criterion.at(point.totals)[used] - draws.objective[rows][used]
                is_other = np.abs(gaps) > 1e-7 * sample.criterion.unit(point.totals)[used]
                is_other |= ~np.isclose(sample.params(point)[used], params[used], 1e-5, 1e-7).all(1)
                if (is_other & point.solved[used]).any():
                    raise OtherDrawsError(
                        "The replicates' samples could not be drawn again as they were. Rows that "
                        "have no ids may be in another order, or NumPy's random numbers may have "
                        "changed. Run the bootstrap again."
                    )
                opened = sample.replicates_at(point)

            def checked(place: int) -> Replicate:
                if not point.solved[place]:
                    raise InputError("The replicate's markets could not be solved again.")
                return opened(place)

            self._opened = checked
        self._batch = batch

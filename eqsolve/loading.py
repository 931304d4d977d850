"""`load`: the way back from `save`, for both families."""

import dataclasses
from typing import Any

from eqsolve.demand.result import DemandFit
from eqsolve.estimation.family import Kept
from eqsolve.estimation.results.bootstrap import bootstrap_from
from eqsolve.estimation.results.fits import Fits
from eqsolve.estimation.results.record import Record
from eqsolve.estimation.results.source import Source
from eqsolve.estimation.storage import archive, checkpoint
from eqsolve.estimation.storage.records import record_from
from eqsolve.matching.result import MatchingFit
from eqsolve.runtime.errors import InputError
from eqsolve.systems.result import SystemFit

_FITS = {"matching": MatchingFit, "demand": DemandFit, "system": SystemFit}


def load(path: archive.Path, model: Any = None, data: Any = None) -> Any:
    """Open a fit, the fits of `fit_each`, or a bootstrap, from the file that its `save` wrote.

    With the path alone, a fit has its estimates, covariance, summary, tests and exports. With the
    model and the data too it has everything, and nothing is estimated again. Another model, other
    data, or a file that is cut, foreign or too new, raise an `InputError`.

    Args:
        path: The file.
        model: The model that was fitted.
        data: Its data. The rows may be in another order, and unused columns may come and go.
    """
    if (model is None) != (data is None):
        raise InputError("Pass both the model and the data that were fitted, or neither.")
    kind, contents = archive.read(path)
    if kind == checkpoint.KIND:
        raise InputError(f"{path} is a checkpoint. Resume it with eq.fit(..., checkpoint=path).")
    with archive.reading(path):
        record = contents["record"] and record_from(contents["record"])
        alone = _result(kind, contents, record, None)
    if model is None or record is None:
        return alone
    source = Source(Kept(model, data))
    parameters = source.estimate(record).study.parameters
    return _result(kind, contents, dataclasses.replace(record, parameters=parameters), source)


def _result(kind: str, contents: dict[str, Any], record: Record, source: Source | None) -> Any:
    if kind == "fits":
        return Fits(record, contents["names"], _FITS[record.family], source)
    if kind == "bootstrap":
        return bootstrap_from(contents, record, record and _FITS[record.family], source)
    return _FITS[record.family](record, source)

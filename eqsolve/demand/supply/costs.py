"""`Supply`: the equation of marginal costs."""

import dataclasses
from collections.abc import Sequence

from eqsolve.runtime.errors import InputError


@dataclasses.dataclass(frozen=True)
class Supply:
    """Marginal cost `c = W @ gamma + omega`, for GMM on demand and Bertrand pricing together.

    The instruments are the columns `supply_instruments0`, ... and the terms that do not involve
    `shares`. The coefficients are concentrated out, and labelled "cost:...".

    Args:
        formula: The formula of W.
        log: Whether the equation is for `log(c)`.
        floor: Implied costs below it are raised to it, as a log may need on the optimiser's way.
        absorb: One or more columns of fixed effects, which take the intercept's place.
    """

    formula: str
    log: bool = False
    _: dataclasses.KW_ONLY
    floor: float | None = None
    absorb: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str):
            raise InputError('Supply takes a formula of costs, such as "1 + log(weight)".')
        if self.log and self.floor is not None and not self.floor > 0:
            raise InputError("With log=True, the floor of costs must be positive.")

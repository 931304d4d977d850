"""A column of ids in a survey's answers, which compares as its labels do."""

import operator
from collections.abc import Callable
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from eqsolve.runtime.errors import InputError, suggestion


class LabelledIds:
    """JAX has only the ids' positions among the sorted labels, so this translates comparisons.

    The positions start at `first`. If that is 1, then 0 is the outside good, which has no label:
    it is not equal to any, nor above or below one.
    """

    __array_priority__ = 1000  # so that NumPy leaves a comparison to this class

    def __init__(self, name: str, positions: Array, labels: pd.Index, first: int) -> None:
        self._name, self._positions, self._labels, self._first = name, positions, labels, first

    def _compared(self, other: Any, relation: Callable[[Any, Any], Any]) -> Array:
        if isinstance(other, LabelledIds):
            if self._labels.equals(other._labels) and self._first == other._first:
                return relation(self._positions, other._positions)
            truths = self._truths(relation, np.asarray(other._labels, object)[None])
            truths = np.pad(truths, ((self._first, 0), (other._first, 0)))
            return jnp.asarray(truths)[self._positions, other._positions]
        if not pd.api.types.is_scalar(other):
            self._refuse()
        truths = self._truths(relation, other)[:, 0]
        if relation is operator.eq and not truths.any():
            raise InputError(
                f"A survey compares {self._name} with {other!r}, which is none of its labels. "
                f"{suggestion(other, self._labels)} For the outside good, use answers.inside."
            )
        return jnp.asarray(np.pad(truths, (self._first, 0)))[self._positions]

    def _truths(self, relation: Callable[[Any, Any], Any], others: Any) -> np.ndarray:
        """By label, and by other label."""
        if np.ndim(others) == 0:  # pandas compares dates with text, too
            return np.asarray(relation(self._labels, others), bool)[:, None]
        return np.asarray(relation(np.asarray(self._labels, object)[:, None], others), bool)

    def __eq__(self, other: object) -> Array:  # type: ignore[override]
        return self._compared(other, operator.eq)

    def __ne__(self, other: object) -> Array:  # type: ignore[override]
        return ~self._compared(other, operator.eq)

    def __lt__(self, other: Any) -> Array:
        return self._compared(other, operator.lt)

    def __le__(self, other: Any) -> Array:
        return self._compared(other, operator.le)

    def __gt__(self, other: Any) -> Array:
        return self._compared(other, operator.gt)

    def __ge__(self, other: Any) -> Array:
        return self._compared(other, operator.ge)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            f"In a survey, {self._name} can only be compared with one label or with other ids, as "
            f"in answers[{self._name!r}] == {self._labels.tolist()[0]!r}; join several comparisons "
            "with |. For anything else, give the table a column of numbers with another name."
        )

    __jax_array__ = __array__ = __index__ = __bool__ = __getitem__ = astype = isin = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse
    __truediv__ = __floordiv__ = __mod__ = __pow__ = _refuse

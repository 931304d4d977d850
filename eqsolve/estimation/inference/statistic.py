"""`statistic=`: a user's function of a result's columns, with its gradient in them.

A result's columns y are functions of all that was estimated. For a statistic s(y), the family
carries the gradient ∂s/∂y back to the sampled units, whose influences then give the variance.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from eqsolve.estimation.inference.ids import for_statistic
from eqsolve.estimation.inference.tests import flattened, interval
from eqsolve.runtime.errors import InputError, listing, suggestion
from eqsolve.runtime.memory import require_memory
from eqsolve.runtime.tracing import advice_on_integers


class Columns(Mapping[Any, Any]):
    """What a statistic is given: arrays by name, as `after["prices"]` or as `after.prices`."""

    def __init__(self, columns: Mapping[Any, Any]) -> None:
        self._columns = columns

    def __getitem__(self, name: Any) -> Any:
        if name not in self._columns:
            raise InputError(
                f"The statistic reads {name!r}, but the result has only "
                f"{listing(map(repr, self._columns), 20)}. {suggestion(name, self._columns)}"
            )
        return self._columns[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._columns:
            raise AttributeError(name)
        return self._columns[name]

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def __iter__(self) -> Iterator[Any]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


def columns_of(table: pd.DataFrame, moving: Mapping[str, Any]) -> Columns:
    """The table's columns in NumPy, with the `moving` ones in place of those of the same names."""
    given = {name: for_statistic(name, table[name]) for name in table.columns}
    return Columns(given | dict(moving))


class Linearized(NamedTuple):
    """A statistic's S values, and their gradients."""

    values: pd.Series  # labelled by their place in the function's result
    gradients: Any  # in the structure of what was estimated, with a leading axis of S on each leaf

    def table(self, variances: np.ndarray | None, level: float | None) -> pd.DataFrame:
        """What the user gets: `estimate`, and with a level also `se`, `lower` and `upper`."""
        if level is None or variances is None:
            return self.values.to_frame("estimate")
        se = np.where(np.isfinite(self.values), np.sqrt(np.maximum(variances, 0)), np.nan)
        return pd.DataFrame({"estimate": self.values} | interval(self.values, se, level))


def _refuse_missing_rows(on_numpy: Callable[[], Any]) -> None:
    """JAX reads an index beyond an array's end as its last entry, so NumPy tries the function."""
    with warnings.catch_warnings(action="ignore"):
        try:
            on_numpy()
        except IndexError as error:
            if "out of bounds" in str(error):
                raise InputError(
                    f"The statistic reads a row that the result does not have: {error}. Its "
                    "columns are indexed by position, and not by the labels of a table's index."
                ) from error
        except Exception:  # it needs JAX's arrays, as `.at` does, and has already run on them
            return


def linearized(statistic: Any, estimated: Any, shown: Callable[[Any], Columns]) -> Linearized:
    """The value and the gradient of `statistic(shown(estimated))`, for a pytree of arrays."""
    if not callable(statistic):
        raise InputError(
            "statistic must be a function of the result's columns, such as "
            'lambda after: after["prices"].mean().'
        )
    labels: list[str] = []
    leaves, structure = jax.tree.flatten(estimated)
    ends = np.cumsum([0, *map(np.size, leaves)]).tolist()

    def split(array: Any) -> Any:
        """The structure of `estimated`, from its numbers along the last axis."""
        shapes = [array.shape[:-1] + np.shape(leaf) for leaf in leaves]
        parts = [array[..., a:b].reshape(shape) for a, b, shape in zip(ends, ends[1:], shapes)]
        return jax.tree.unflatten(structure, parts)

    def flat(moved: jax.Array) -> jax.Array:
        labels[:], values = flattened(statistic(shown(split(moved))))
        return values

    with jax.enable_x64(True):
        vector = jnp.asarray(np.concatenate([np.zeros(0), *map(np.ravel, leaves)]), float)
        try:
            values, pull = jax.vjp(flat, vector)
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "The statistic must be written with jax.numpy, so that it can be differentiated. "
                "Its columns are arrays, so turn any Series that they meet into one: .to_numpy()."
            ) from error
        except (TypeError, IndexError) as error:
            advice = advice_on_integers(error)
            if "pandas" in str(error) or "dtype: " in str(error):
                advice = "meets a pandas object. Its columns are arrays, so use .to_numpy() on it."
            if isinstance(error, InputError) or not advice:
                raise
            raise InputError(f"The statistic {advice}") from error
        _refuse_missing_rows(lambda: statistic(shown(split(np.array(vector)))))
        require_memory(4.0 * len(values) * len(vector), "This statistic", "Return fewer numbers.")
        gradients = np.array(jax.vmap(pull)(jnp.eye(len(values)))[0])
        # A NaN row that the statistic passes over, as `nansum` does, still spreads NaN through the
        # backward pass. The forward pass drops it along with its row.
        spoiled = np.flatnonzero(np.isnan(gradients[np.isfinite(values)]).any(0))
        if spoiled.size:

            def column(entry: jax.Array) -> jax.Array:
                return jax.jvp(flat, (vector,), (jax.nn.one_hot(entry, len(vector)),))[1]

            batch = int(np.clip(2**22 // len(vector), 1, len(spoiled)))
            gradients[:, spoiled] = jax.lax.map(column, spoiled, batch_size=batch).T
    return Linearized(pd.Series(np.asarray(values), labels), split(gradients))

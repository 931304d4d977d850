"""θ as the user's pytree, and as a labelled vector with limits."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from eqsolve.estimation.options import Method
from eqsolve.runtime.arrays import as_array
from eqsolve.runtime.errors import InputError, raise_problems, suggestion

Bounds = Mapping[str, tuple[float | None, float | None]]
_EDGE = 1e-4  # how near the open end of a domain θ may go; nearer, markets get hard to solve
_CONCENTRATED = ("beta:", "cost:", "xi:sd", "transfer:sd")


def _numeric(theta: Any) -> Any:
    """Numbers, and lists of them, as float arrays. The fields of a module keep their types."""

    def is_number(value: Any) -> bool:
        return isinstance(value, int | float | np.number) and not isinstance(value, bool)

    def whole(node: Any) -> bool:
        listed = isinstance(node, list) and all(map(is_number, jax.tree.leaves(node)))
        return isinstance(node, eqx.Module) or (listed and len(node) > 0)

    def convert(leaf: Any) -> Any:
        plain = is_number(leaf) or isinstance(leaf, list) or hasattr(leaf, "to_numpy")
        integer = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer)
        return as_array(leaf, "theta") if plain or integer else leaf

    return jax.tree.map(convert, theta, is_leaf=whole)


def _default_labels(arrays: Any) -> list[str]:
    labels = []
    for path, leaf in jax.tree.leaves_with_path(arrays):
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        stem = stem if stem[:1].isalpha() else f"theta{'.' * bool(stem)}{stem}"
        labels += [f"{stem}{list(index) if index else ''}" for index in np.ndindex(leaf.shape)]
    return labels


class Parameters:
    """The map between a pytree like `init` and the vector of its estimated entries.

    `labels` maps a label to its position among all the entries, for a model that names them
    itself; entries that it leaves out stay at their start.
    """

    def __init__(self, init: Any, labels: Mapping[str, int] | None = None) -> None:
        arrays, self._static = eqx.partition(_numeric(init), eqx.is_inexact_array)
        leaves, self._structure = jax.tree.flatten(arrays)
        self._shapes = [leaf.shape for leaf in leaves]
        self._entries = np.concatenate([np.zeros(0), *(np.ravel(leaf) for leaf in leaves)])
        if labels is None:
            labels = {label: k for k, label in enumerate(_default_labels(arrays))}
        self.labels = list(labels)
        self._positions = np.array(list(labels.values()), int)
        self.start = self._entries[self._positions]
        if not np.isfinite(self._entries).all():
            raise InputError("The starting values hold a NaN or an infinity. Give finite ones.")

    @property
    def signature(self) -> Hashable:
        """Everything that `tree` depends on."""
        held = np.delete(self._entries, self._positions)
        return self._structure, tuple(self._shapes), self._positions.tobytes(), held.tobytes()

    def tree(self, vector: Any) -> Any:
        """θ as a pytree, in NumPy or JAX as `vector` is. Leading axes of `vector` are kept."""
        batch = vector.shape[:-1]
        if np.array_equal(self._positions, np.arange(len(self._entries))):
            entries = vector
        else:
            xp = np if isinstance(vector, np.ndarray) else jnp
            source = np.arange(len(self._entries)) + len(self._positions)
            source[self._positions] = np.arange(len(self._positions))
            rest = np.broadcast_to(self._entries.astype(vector.dtype), (*batch, len(source)))
            entries = xp.concatenate([vector, rest], axis=-1)[..., source]
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self._shapes)])
        leaves = [
            entries[..., start:end].reshape((*batch, *shape))
            for start, end, shape in zip(ends, ends[1:], self._shapes)
        ]
        return eqx.combine(jax.tree.unflatten(self._structure, leaves), self._static)

    def start_from(self, given: Any) -> np.ndarray:
        """The vector for a θ, or for some values by label with the rest at the model's start."""
        named = dict(given.items()) if hasattr(given, "items") else {}
        by_label = all(isinstance(key, str) and np.isscalar(value) for key, value in named.items())
        if not (by_label and any(key in self.labels or ":" in key for key in named)):
            return np.asarray(self.vector(given), float)
        # A fit's params also hold what is concentrated out, which needs no start.
        unknown = [k for k in named if k not in self.labels and not k.startswith(_CONCENTRATED)]
        raise_problems([f"No parameter is {k!r}. {suggestion(k, self.labels)}" for k in unknown])
        values = np.array([named.get(label, np.nan) for label in self.labels], float)
        return np.where(np.isnan(values), self.start, values)

    def vector(self, theta: Any) -> Any:
        leaves = jax.tree.leaves(eqx.filter(_numeric(theta), eqx.is_inexact_array))
        if (shapes := [leaf.shape for leaf in leaves]) != self._shapes:
            raise InputError(
                f"theta has arrays of shapes {shapes}, but the model's are {self._shapes}. Give "
                "it the structure of the model's start (see loss.init or fit.theta)."
            )
        xp = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
        return xp.concatenate([xp.zeros(0), *(leaf.ravel() for leaf in leaves)])[self._positions]


class WithCoefficients(Parameters):
    """Some of the mean's coefficients, and then the vector of `inner`.

    In the pytree they are the entry "beta": beside the others of a dict, or else beside "theta".
    """

    def __init__(self, coefficients: Mapping[str, float], inner: Parameters) -> None:
        self.inner, self._count = inner, len(coefficients)
        self.labels = [*coefficients, *inner.labels]
        self.start = np.append(list(coefficients.values()), inner.start)
        example = inner.tree(inner.start)
        self._is_flat = isinstance(example, dict) and "beta" not in example

    def tree(self, vector: Any) -> Any:
        beta, own = vector[..., : self._count], self.inner.tree(vector[..., self._count :])
        if not self._count:
            return own
        return {"beta": beta} | (own if self._is_flat else {"theta": own})

    def vector(self, theta: Any) -> Any:
        """Of a whole pytree, or of `inner`'s alone."""
        beta, keys = self.start[: self._count], set(theta) if isinstance(theta, dict) else set()
        if self._count and ("beta" in keys if self._is_flat else keys == {"beta", "theta"}):
            beta = as_array(theta["beta"], "beta")
            theta = (
                {key: theta[key] for key in keys - {"beta"}} if self._is_flat else theta["theta"]
            )
        if beta.shape != (self._count,):
            raise InputError(f"theta['beta'] must hold {self.labels[: self._count]}.")
        own = self.inner.vector(theta)
        xp = jnp if isinstance(beta, jax.Array) or isinstance(own, jax.Array) else np
        return xp.concatenate([beta, own])


class Limits(NamedTuple):
    """Bounds on the vector θ. A fixed parameter has equal ones."""

    lower: np.ndarray
    upper: np.ndarray

    def holding(self, held: np.ndarray, theta: np.ndarray) -> "Limits":
        """With more entries fixed, perhaps different ones in each group."""
        return Limits(*(np.where(held, self.clip(theta), end) for end in self))

    def within(self, domain: Bounds, labels: Sequence[str]) -> "Limits":
        """With each end that lies outside the model's domain, [low, high), brought inside."""
        lower, upper = self.lower.copy(), self.upper.copy()
        for label, (low, high) in domain.items():
            k = labels.index(label)
            if lower[k] < upper[k] and low is not None and high is not None:
                lower[k] = max(lower[k], low)
                upper[k] = upper[k] if upper[k] < high else high - _EDGE * min(high - low, 1)
        return Limits(lower, upper)

    def of_groups(self, groups: np.ndarray) -> "Limits":
        """The limits of the groups in a mask."""
        return Limits(*(end[groups] if end.ndim > 1 else end for end in self))

    def clip(self, theta: np.ndarray) -> np.ndarray:
        return theta.clip(self.lower, self.upper)


def limits_of(method: Method, labels: Sequence[str], start: np.ndarray, defaults: Bounds) -> Limits:
    position = {label: k for k, label in enumerate(labels)}
    fixed = [method.fixed] if isinstance(method.fixed, str) else method.fixed or {}
    if not isinstance(fixed, Mapping):
        fixed = {label: start[position[label]] if label in position else 0.0 for label in fixed}
    wanted: dict[str, Any] = {
        **defaults,
        **(method.bounds or {}),
        **{k: (v, v) for k, v in fixed.items()},
    }
    limits, problems = Limits(np.full(len(labels), -np.inf), np.full(len(labels), np.inf)), []
    for label, ends in wanted.items():
        if label not in position:
            note = "Mean coefficients are concentrated out. " * str(label).startswith("beta:")
            problems.append(
                f"{label!r} cannot be bounded or fixed. {note}{suggestion(label, labels)}"
            )
            continue
        if np.shape(ends) == (2,):
            low, high = (d if end is None else end for end, d in zip(ends, (-np.inf, np.inf)))
            limits.lower[position[label]], limits.upper[position[label]] = low, high
        if np.shape(ends) != (2,) or not low <= high:
            problems.append(f"The bounds of {label!r} must be (lower, upper), not {ends!r}.")
    raise_problems(problems)
    return limits

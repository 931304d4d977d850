"""A survey's moments in the model (Conlon and Gortmaker 2025).

A survey reports functions of means over its respondents. In the model, the mean of an answer v is Σ
w v / Σ w, summed over the markets, the consumers, and their first and second choices. The weight w
is the mass of consumers who make those choices, times their chance of being surveyed.

The user's function is traced twice. The first time, `answers.mean` only collects its arguments v,
which each market then sums. The second time, it returns the known means, and the function gives the
moments.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from eqsolve.demand.estimators.base import DemandStudy
from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.inputs.labelled import LabelledIds
from eqsolve.demand.inputs.layout import Key, Layout
from eqsolve.demand.inputs.surveys import Survey
from eqsolve.demand.maps import optional
from eqsolve.demand.maps.base import Available, DemandMap, Goods
from eqsolve.estimation.engine.columns import columns_read
from eqsolve.runtime.arrays import cast
from eqsolve.runtime.errors import InputError, listing
from eqsolve.runtime.tracing import Traced, evaluated, trace

Values = Float[Array, "#I #J #J"]  # by consumer, first choice and second choice


class _Choice:
    """The traits of a respondent's first or second choice, and her own."""

    def __init__(self, column: Callable[[Any, int], Values], axis: int) -> None:
        self._column, self._axis = column, axis

    def __getitem__(self, name: Any) -> Values:
        return self._column(name, self._axis)

    @property
    def inside(self) -> Values:
        return self._column(None, self._axis)


class _Answers(_Choice):
    """What the user's function receives. `mean(v, given=g)` is mean(v g) / mean(g)."""

    def __init__(
        self, column: Callable[[Any, int], Values], mean: Callable[[Values], Array]
    ) -> None:
        super().__init__(column, 1)
        self.second, self._mean = _Choice(column, 2), mean

    def mean(self, values: Any, given: Any = None) -> Array:
        if given is None:
            return self._mean(1.0 * values)
        return self._mean(1.0 * values * given) / self._mean(1.0 * given)


class Respondents(NamedTuple):
    """The columns that a survey reads in one market, and whether it covers that market."""

    columns: dict[int, Array]
    surveyed: Float[Array, ""]


class Questions(eqx.Module):
    """One survey's sums in a market."""

    values: Traced  # from the columns to the chance of being surveyed, and each mean's argument

    def _weighted(
        self, demand: DemandMap, delta: Goods, available: Available, own: Respondents
    ) -> tuple[Values, list[Values]]:
        """The weights w, and each answer v, by consumer, first choice and second choice."""
        among, *values = self.values(own.columns)
        choices, fractions = optional.by_consumer(demand, delta, available)
        if any(len(one) not in (1, len(choices)) for one in (among, *values)):
            raise InputError(
                "A survey reads the agents' columns, so the model's consumers must be those agents."
            )
        chances = choices[..., None]
        if any(one.shape[2] > 1 for one in (among, *values)):
            # Without her first choice she takes her second, and all others choose as before.
            without = available & ~jnp.eye(len(delta), dtype=bool)
            moved = jax.vmap(lambda rest: optional.by_consumer(demand, delta, rest)[0], out_axes=1)(
                without
            )
            chances = jnp.where(without & available[:, None], moved - choices[:, None], 0)
        mass = 1 if (total := demand.mass()) is None else total
        return (own.surveyed * mass * fractions)[:, None, None] * chances * among, values

    def totals(self, *market: Any) -> Float[Array, "1+means"]:
        """Σ w, followed by Σ w v for each answer v."""
        weights, values = self._weighted(*market)
        return jnp.stack([weights.sum(), *(_total(weights, one) for one in values)])

    def squares(self, *market: Any) -> Float[Array, "means means"]:
        """Σ w v vᵀ, for the vector v of answers."""
        weights, values = self._weighted(*market)
        rows = jnp.stack([jnp.broadcast_to(one, weights.shape).ravel() for one in values])
        return rows * weights.ravel() @ rows.T


def _total(weights: Values, values: Values) -> Array:
    """Σ w v. Summing w first over the axes along which v is constant saves most of the work."""
    constant = tuple(axis for axis, size in enumerate(values.shape) if size == 1)
    return jnp.sum(weights.sum(constant, keepdims=True) * values)


@dataclasses.dataclass(frozen=True, eq=False)
class SurveySide:
    """One survey in a fit: its moments as a function of the means, and its data in each block."""

    survey: Survey
    means: int
    moments: Traced  # of the means
    keys: list[Key]
    parts: list[tuple[Questions, Respondents]]  # by block

    @classmethod
    def of(cls, study: DemandStudy, survey: Survey) -> "SurveySide":
        names = study.data.products.markets.names
        everywhere = [set(own) for own in study.pool.hosts.each(list(map(str, names)))]
        if unknown := [
            m for m in survey.markets or () if not any(str(m) in own for own in everywhere)
        ]:
            raise InputError(
                f"The survey names markets that the products lack: {listing(unknown)}."
            )
        surveyed = np.ones(len(names), bool)
        if survey.markets is not None:
            surveyed = names.astype(str).isin(list(map(str, survey.markets)))
        found = [_questions(study, survey, block, surveyed) for block in study.blocks]
        _, _, keys, means = found[0]
        of_means = functools.partial(
            _moments, survey, study.blocks[0].layout, study.specification.ids
        )
        moments = trace(of_means, cast(np.ones(means)), name="moments")[0]
        return cls(survey, means, moments, keys, [own[:2] for own in found])


def _questions(
    study: DemandStudy, survey: Survey, block: DemandBlock, surveyed: np.ndarray
) -> tuple[Questions, Respondents, list[Key], int]:
    """Trace the survey for one block. Also returns the columns' keys and the number of means."""
    layout, ids = block.layout, study.specification.ids

    def collected(read: Callable[[Key], Array]) -> list[Values]:
        def column(name: Any, axis: int) -> Any:
            key = ("inside", None) if name is None else layout.key(name)
            axes = {"agents": [0], "pairs": [0, axis]}.get(key[0], [axis])
            values = jnp.expand_dims(read(key), tuple({0, 1, 2} - set(axes)))
            return _answer(values, key, layout, ids)

        def mean(values: Values) -> Array:
            found.append(jnp.ones((1, 1, 1)) * values)
            return jnp.array(jnp.nan)

        found: list[Values] = []
        answers = _Answers(column, mean)
        answers.mean(1 if survey.among is None else survey.among(answers))
        survey.moments(answers)
        return found

    def column_of(key: Key) -> np.ndarray:
        if key[0] == "inside":
            return 1.0 * (layout.rows >= 0)
        return layout.column(key, ids)

    by_key = columns_read(lambda _, read: collected(read), np.zeros(0), column_of)
    keys, columns = list(by_key), dict(enumerate(by_key.values()))
    example = cast({k: own[0] for k, own in columns.items()})
    values, shapes = trace(
        lambda own: collected(lambda key: own[keys.index(key)]), example, name="moments"
    )
    if len(shapes) == 1 or not all(np.isfinite(own).all() for own in evaluated(values, example)):
        raise InputError(
            "A survey's moments must be functions of answers.mean(...), whose arguments are finite "
            "for every agent and good, the outside good's zeros included, and hold no mean "
            "themselves. For a covariance, write mean(x * y) - mean(x) * mean(y)."
        )
    depth = max(own.shape[2] for own in shapes)
    layout.require((12.0 + len(shapes)) * block.work * depth)
    respondents = Respondents._make([columns, 1.0 * surveyed[layout.markets]])
    return Questions(values), respondents, keys, len(shapes) - 1


def _answer(values: Values, key: Key, layout: Layout, ids: dict[str, pd.Index]) -> Any:
    """A column as the survey's function sees it. Ids come as positions, and must act as labels."""
    source, name = key
    if name not in ids:
        return values
    first = layout.offset * (source == "products")
    if key == ("products", "market_ids"):  # one who buys nothing is in the market too
        values, first = values.max(keepdims=True) - first, 0
    if ids[name].tolist() == list(range(first, first + len(ids[name]))):
        return values
    return LabelledIds(name, values, ids[name], first)


def _moments(
    survey: Survey, layout: Layout, ids: dict[str, pd.Index], means: Float[Array, "means"]
) -> Float[Array, "moments"]:
    """The survey's moments in the order of `survey.observed`, given the value of each mean."""

    def column(name: Any, _: int) -> Any:
        """The means are known by now, so a column's values do not matter."""
        if name is None or (key := layout.key(name))[1] not in ids:
            return jnp.full((1, 1, 1), jnp.nan)
        return _answer(jnp.ones((1, 1, 1), int), key, layout, ids)

    remaining = iter(means)
    found = survey.moments(_Answers(column, lambda _: next(remaining)))
    if not hasattr(found, "keys") or set(found) != set(survey.observed):
        raise InputError(
            f"The survey's moments must return a dict with keys {list(survey.observed)}."
        )
    if any(jnp.ndim(value) for value in found.values()):
        raise InputError(
            "Each of a survey's moments must be one number, made of answers.mean(...)."
        )
    return jnp.stack([found[name] for name in survey.observed])

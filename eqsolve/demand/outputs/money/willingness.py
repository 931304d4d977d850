"""Willingness to pay: the mean utility of a change in a column, over that of a unit of money."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.estimators.building import is_custom
from eqsolve.demand.estimators.responses import (
    Response,
    designs_with,
    enters_linearly,
    is_offset,
    is_read_directly,
    jumps,
    table_with,
    values_of,
)
from eqsolve.demand.maps import optional
from eqsolve.demand.maps.base import Available, DemandMap, Goods
from eqsolve.demand.maps.population import Population
from eqsolve.demand.outputs.absorbed import warn_if_absorbed
from eqsolve.demand.outputs.errors.propagation import ByMarket
from eqsolve.demand.outputs.errors.statistics import Asked
from eqsolve.demand.outputs.firms import Uncertain
from eqsolve.demand.outputs.readouts import demand_of
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.estimation.engine.kernels import Kernel
from eqsolve.estimation.inference.tests import interval
from eqsolve.runtime.errors import InputError, listing, warn
from eqsolve.tables.formulas.changes import (
    has_levels,
    levels_of,
    step_factors,
    with_column,
    with_factor,
)

_MOST_LEVELS = 12  # of a category that is valued without having been named
Cells = Bool[np.ndarray, "T P J"]  # by market, occasion and good; market data have one occasion


class Change(NamedTuple):
    """By block. With no `bases` it is a derivative, and otherwise a jump from the bases."""

    responses: Sequence[Response]
    bases: Sequence[Response | None]


class _Gain(Kernel):
    """A change's total utility in some cells, their total weight, and its utility in every cell.

    Its last arguments are the change's response, its base, and the cells.
    """

    def __call__(self, *at: Any) -> tuple[Array, Array, Float[Array, "P J"]]:
        model, market, params, position, response, base, cells = at

        def utilities(response: Response, step: Goods) -> tuple[Float[Array, "P J"], Array]:
            demand = demand_of(model, market, params, position, response)
            found, delta = demand.at(step)

            def of(own: DemandMap, _: Available) -> Goods:
                if (means := optional.mean_utilities(own, delta)) is None:
                    raise InputError(
                        "This map's mean utility is not known. Write the ratio yourself, with "
                        "fit.delta_method."
                    )
                return means

            if isinstance(found, Population):
                return found.each(of, demand.market.available), found.weights
            return of(found, demand.market.available)[None], jnp.ones(1)

        inside = response.inside
        if base is None:
            _, gains, weights = jax.jvp(
                lambda step: utilities(response, step), (0 * inside,), (inside,), has_aux=True
            )
        else:
            (after, weights), (before, _) = utilities(response, inside), utilities(base, inside)
            gains = after - before
        return weights @ jnp.sum(gains, 1, where=cells), weights @ cells.sum(1), gains


def willingness_to_pay(scenario: Scenario, names: Any, price: str, asked: Asked) -> pd.DataFrame:
    rise, priced = price_change(scenario, price)
    money = _mean_gain(scenario, rise, priced)
    if not money.value:
        raise no_money(price)
    warn_if_incomplete(scenario, price)
    ratios, slopes = {}, {}
    for name in names_to_value(scenario, names, price):
        has_warned = False
        for label, change, cells in changes(scenario, name):
            gain, unit = _mean_gain(scenario, change, cells), money
            # If only some goods have the trait, it is valued in the money of those goods.
            shared = [own & theirs for own, theirs in zip(cells, priced)]
            if 0 < _count(shared) < _count(priced):
                unit = _mean_gain(scenario, rise, shared)
            ratios[label] = ratio = -gain.value / unit.value
            slopes[label] = -(gain.slopes + ratio * unit.slopes) / unit.value
            has_warned = has_warned or warn_if_incomplete(scenario, name)
            if not has_warned and _is_nothing(scenario, name, gain):
                warn_of_zero(label)
    table = pd.Series(ratios, dtype=float).to_frame("estimate")
    stacked = np.reshape(list(slopes.values()), (len(slopes), *money.slopes.shape))
    return with_errors(scenario, table, stacked, asked, "ratio of means")


def with_errors(
    scenario: Scenario, table: pd.DataFrame, slopes: ByMarket, asked: Asked, title: str
) -> pd.DataFrame:
    """A table of estimates with their intervals, or the statistic that was asked of it."""
    if asked.statistic is not None:
        return asked.table(
            table.reset_index() if table.index.nlevels > 1 else table,
            ["estimate"],
            lambda by: scenario.errors.variances_of_sums(np.tensordot(by["estimate"], slopes, 1)),
        )
    if asked.level is not None and len(table):
        se = np.sqrt(np.maximum(scenario.errors.variances_of_sums(slopes), 0))
        se = np.where(np.isfinite(table["estimate"]), se, np.nan)
        table = table.assign(**interval(table["estimate"], se, asked.level))
    return table.rename_axis(columns=title)


def price_change(scenario: Scenario, price: str) -> tuple[Change, list[Cells]]:
    """A rise in the price, and the cells whose utility depends on the price."""
    rise = _derivative(scenario, price)
    return rise, _cells_of_derivative(scenario, price, rise)


def no_money(price: str) -> InputError:
    return InputError(
        f"The mean marginal utility of {price!r} is zero, so it cannot be the unit of money. "
        "It must enter utility as a quantity, and not only by steps or dummies."
    )


def warn_of_zero(label: Any) -> None:
    warn(
        f"The willingness to pay for {label!r} is zero by construction: its mean "
        "marginal utility is zero whatever the estimates are. If build reads it by "
        "steps, value a step yourself, with fit.delta_method."
    )


def names_to_value(scenario: Scenario, names: Any, price: str) -> list[Any]:
    """The columns that the user named; by default, all of the model's but the price."""
    if names is not None:
        return [names] if isinstance(names, str) else list(names)
    skipped = price, scenario.products.table.resolved(price)
    return [name for name in _columns(scenario) if name not in skipped]


def _columns(scenario: Scenario) -> list[Any]:
    """Those that the model reads as numbers, and its categories but for ids and long ones."""
    specification, kinds = scenario.specification, dict[Any, bool]()
    for name, design in specification.designs.items():
        if specification.parts[name].source in ("products", "choices"):
            for use in design.inputs:
                kinds[use.column] = kinds.get(use.column, True) and use.kind == "number"
    read = [name for source, name in scenario.blocks[0].keys if source in ("products", "choices")]
    categories = [n for n in kinds if table_with(specification, n)[n].nunique() <= _MOST_LEVELS]
    others = [name for name in read + categories if not str(name).endswith("_ids")]
    return list(dict.fromkeys([name for name, is_number in kinds.items() if is_number] + others))


def changes(scenario: Scenario, name: Any) -> Iterator[tuple[Any, Change, list[Cells]]]:
    """The label of each row that a column gets, its change, and the cells that it reaches."""
    specification = scenario.specification
    designs, table = designs_with(specification, name), table_with(specification, name)
    is_direct = is_read_directly(scenario.blocks[0], name) or is_offset(specification, name)
    found: Iterator[tuple[Any, Change]]
    if any(has_levels(*own) for own in designs.values()):
        has_slope, found = False, _between_levels(scenario, name, is_direct)
    elif (designs or is_direct) and set(table[name]) == {0, 1}:
        # Where utility is linear in a dummy, the jump from 0 to 1 is the derivative.
        has_slope = enters_linearly(specification, name) and not is_custom(specification)
        found = iter(()) if has_slope else _between_levels(scenario, name, is_direct)
    else:
        steps = {key: step_factors(*own) for key, own in designs.items()}
        reading = sum(column in f.columns for own, column in designs.values() for f in own.factors)
        has_slope = is_direct or not designs or reading > sum(map(len, steps.values()))
        found = _over_steps(scenario, name, steps)
    if has_slope:
        change = _derivative(scenario, name)
        yield name, change, _cells_of_derivative(scenario, name, change)
    has_rows = has_slope
    for label, change in found:
        has_rows = True
        yield label, change, _of_goods(scenario, _reached(scenario, change))
    if not has_rows:
        raise InputError(
            f"No term tells the values of {name!r} apart in the fitted data, so it has no "
            "willingness to pay. Leave it out of the names."
        )


def _derivative(scenario: Scenario, name: Any) -> Change:
    return Change(scenario.responses(name), [None] * len(scenario.blocks))


def _matrices_at(specification: Specification, name: Any, value: Any) -> dict[str, np.ndarray]:
    designs = designs_with(specification, name)
    return {key: with_column(*own, value) for key, own in designs.items()}


def _jumps_to(scenario: Scenario, name: Any, value: Any) -> list[Response]:
    matrices = _matrices_at(scenario.specification, name, value)
    return jumps(scenario.specification, scenario.blocks, name, matrices, value)


def _between_levels(scenario: Scenario, name: Any, is_direct: bool) -> Iterator[tuple[Any, Change]]:
    """From the base level, whose terms are all zero, to each level that the model tells from it."""
    specification = scenario.specification
    levels = table_with(specification, name).labels(name).names.tolist()
    if set(levels) == {0, 1}:
        yield (
            name,
            Change(_jumps_to(scenario, name, max(levels)), _jumps_to(scenario, name, min(levels))),
        )
        return
    designs, signatures, zeros = designs_with(specification, name), {}, []
    for level in levels:
        terms = [
            matrix[:, [designs[key][1] in used for used in designs[key][0].variables]]
            for key, matrix in _matrices_at(specification, name, level).items()
        ]
        signatures[level] = hash((*((own + 0.0).tobytes() for own in terms), is_direct and level))
        zeros += [level] * (not any(own.any() for own in terms))
    base = (zeros or levels)[0]
    alike = [level for level in levels if signatures[level] == signatures[base]]
    bases = _jumps_to(scenario, name, base)
    for level in levels:
        if level not in alike:
            label = f"{name}[{level} vs {listing(alike, 3)}]"
            yield label, Change(_jumps_to(scenario, name, level), bases)


def _over_steps(
    scenario: Scenario, name: Any, steps: dict[str, list[Any]]
) -> Iterator[tuple[Any, Change]]:
    """For each factor such as `I(x > 2)`, from its lowest value to each other, all else equal."""
    specification = scenario.specification
    owners = {own.factor.expr: (key, own) for key, factors in steps.items() for own in factors}
    for text, (key, factor) in owners.items():

        def to(example: Any, text: str = text) -> list[Response]:
            matrices = {k: with_factor(specification.designs[k], text, example) for k in steps}
            return jumps(specification, scenario.blocks, name, matrices)

        levels = levels_of(specification.designs[key], factor)
        base, *others = levels
        for level in others:
            label = text if set(levels) == {0, 1} else f"{text}[{level} vs {base}]"
            yield label, Change(to(levels[level]), to(levels[base]))


def _every_cell(block: DemandBlock) -> Cells:
    inside = (block.layout.rows >= 0)[:, None]
    if block.layout.data.choices is None:
        return inside
    return inside & block.layout.open_to & (block.layout.occasions >= 0)[..., None]


def _count(cells: Sequence[Cells]) -> int:
    return sum(map(np.count_nonzero, cells))


def _reached(scenario: Scenario, change: Change) -> list[Cells]:
    """The cells whose terms the change moves; or, in a user's own model, whose utility it does."""
    every = list(map(_every_cell, scenario.blocks))
    if is_custom(scenario.specification):
        found = scenario.run(_Gain(), *change, every, then="jacobian")
        return [cells & (own[2] != 0) for cells, own in zip(every, found)]
    reached = []
    for cells, response, base in zip(every, *change):
        moves = response if base is None else jax.tree.map(np.subtract, response, base)
        moved = (moves.offset != 0)[:, None]
        for slope in moves.mean, *moves.columns.values():
            by_term = slope.first if slope.axis else slope.first[:, None]
            moved = moved | (by_term != 0).any(tuple(range(3, by_term.ndim)))
        reached.append(cells & moved)
    return reached


def _cells_of_derivative(scenario: Scenario, name: Any, change: Change) -> list[Cells]:
    """A good has the trait if some value of it matters, even though its own slope may be zero."""
    every, cells = list(map(_every_cell, scenario.blocks)), _reached(scenario, change)
    specification = scenario.specification
    is_linear = enters_linearly(specification, name) and not is_custom(specification)
    if is_linear or _count(cells) == _count(every):
        return _of_goods(scenario, cells)
    values = values_of(specification, name)[0]
    try:
        low, *others = (_jumps_to(scenario, name, q) for q in np.quantile(values, [0, 0.382, 1]))
    except InputError:  # some row's term does not allow those values, and so depends on them
        return every
    for other in others:
        cells = [own | more for own, more in zip(cells, _reached(scenario, Change(other, low)))]
    return _of_goods(scenario, cells)


def _of_goods(scenario: Scenario, cells: list[Cells]) -> list[Cells]:
    """Goods that lack a trait are left out of its mean, but people who do not value it count."""
    every = list(map(_every_cell, scenario.blocks))
    pairs = [(own.sum(2), whole.sum(2)) for own, whole in zip(cells, every)]
    is_by_person = (
        scenario.specification.data.choices is not None
        and any((offered > 1).any() for _, offered in pairs)
        and all(((reached == 0) | (reached == offered)).all() for reached, offered in pairs)
    )
    return every if is_by_person or not _count(cells) else cells


def _mean_gain(scenario: Scenario, change: Change, cells: list[Cells]) -> Uncertain:
    """Its slopes are by market, since their local columns mean something else in each."""
    found = scenario.run(_Gain(), *change, cells, then="jacobian")
    total, weight, slopes = (scenario.by_market([own[k] for own in found]) for k in (0, 1, 3))
    return Uncertain(total.sum() / weight.sum(), slopes / weight.sum())


def _is_nothing(scenario: Scenario, name: Any, gain: Uncertain) -> bool:
    """Whether the gain and its slopes are zero but for rounding, on the scale of the column."""
    table = table_with(scenario.specification, name)
    scale = max(np.abs(table.numbers(name)).max(), 1) if table.is_numeric(name) else 1
    return bool(scale * np.abs(np.append(gain.slopes.sum(0), gain.value)).max() < 1e-13)


def warn_if_incomplete(scenario: Scenario, name: Any) -> bool:
    """Whether it has warned that the model has no mean coefficient of the column's own."""
    specification = scenario.specification
    if warn_if_absorbed(specification, name):
        return True
    designs, tastes = designs_with(specification, name), specification.tastes
    is_direct = is_read_directly(scenario.blocks[0], name) or is_offset(specification, name)
    if set(designs) != {"random"} or is_direct or tastes.classes:
        return False
    design, column = designs["random"]
    terms = [term for term, used in zip(design.names, design.variables) if column in used]
    means = tuple(f"{kind}:{term}:" for kind in ("mu", "pi") for term in terms)
    if any(f"{label}:".startswith(means) for label in tastes.parameters.labels):
        return False
    warn(
        f"{name!r} has only a random coefficient with a mean of zero, so its mean marginal "
        "utility is zero by construction. To estimate it, put the term in the mean or in "
        "individual= too."
    )
    return True

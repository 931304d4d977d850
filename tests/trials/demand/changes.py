"""New data for a fit's methods: what has changed, and the table in which the user says so."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

import eqsolve as eq
from tests.trials import common
from tests.trials.demand import reference_model as ref
from tests.trials.demand import tables, worlds
from tests.trials.demand.menu import pick


@dataclasses.dataclass
class Change:
    """New data, as the reference and as the library take them.

    Attributes:
        world: The new world, with all its markets, whether or not the table shows them.
        given: What is passed to the library.
        frame: The table within it.
        rows: The market and slot of each product that is shown.
        index: Of those products' rows, or None if the library derives them from choices.
        choice_rows: The occasion and slot of each row of the choices in force.
    """

    world: ref.World
    given: Any
    frame: pd.DataFrame | None
    rows: tuple
    index: pd.Index | None
    choice_rows: tuple | None = None
    choice_index: pd.Index | None = None

    @property
    def markets(self):
        return np.unique(self.rows[0])


def unchanged(t):
    index = t.index if t.family.products else None
    choices = (t.choice_rows, t.choices.index) if t.family.people else ()
    return Change(t.world, None, t.products, t.rows, index, *choices)


def shown_markets(t, what):
    markets = np.arange(len(t.world.present))
    if "first market" in what:
        return markets == 0
    return (markets < 2) | (t.rng.random(len(markets)) < 0.5) | ("some markets" not in what)


def draw_change(t, of_choices=False, firms=False):
    """The first market keeps its number of goods, so that the shapes stay few."""
    if t.rng.random() < 0.15:
        common.describe(change="none")
        return unchanged(t)
    if (
        t.family.people
        and not firms
        and (of_choices or not t.family.products or t.rng.random() < 0.4)
    ):
        return new_choices(t)
    d, rng = t.d, t.rng
    options = ["prices", "traits", "tax", "shuffled", "reset index"]
    options += ["exit"] * (d.shape == "several") + ["entry"] * (not t.family.people)
    options += ["merger"] * 2 * firms + ["DemandData"] * (not t.family.people)
    options += ["quality"] * t.family.xi + ["brand"] * ("brand" in d.absorb)
    what = {option for option in options if rng.random() < 0.35}
    what |= {pick(rng, ["all markets", "all markets", "some markets", "first market"])}
    if d.owners != "firm_ids" and what & {"shuffled", "exit", "entry"} and firms:
        what = what - {"shuffled", "exit"} if t.family.people else what | {"DemandData"}
    if not d.product_ids:
        what.discard("reset index")
    common.describe(change=sorted(what))

    world, more = changed_world(t, what), {}
    entrants = world.present & ~t.world.present
    if (entrants.any() and t.family.xi) or "quality" in what:
        is_given = entrants | ((rng.random(entrants.shape) < 0.4) & ("quality" in what))
        xi, own = rng.normal(0, 0.2, entrants.shape), np.full(entrants.shape, np.nan)
        if rng.random() < 0.5:  # to repeat the fit's own values is to say nothing
            own[t.rows] = t.fit.xi
        world, more = (
            world.but(xi=np.where(is_given, xi, np.nan)),
            {"xi": np.where(is_given, xi, own)},
        )
    shown = world.present & shown_markets(t, what)[:, None]
    rows = tuple(np.concatenate(pair) for pair in zip(t.rows, np.nonzero(entrants)))
    index = t.index.append(fresh_labels(t.index, entrants.sum())) if entrants.any() else t.index
    order = np.flatnonzero(shown[rows])
    order = rng.permutation(order) if "shuffled" in what else order
    rows = rows[0][order], rows[1][order]
    index = pd.RangeIndex(len(order)) if "reset index" in what else index[order]
    given = frame = t.products_frame(world, rows, **more).set_axis(index)
    if "DemandData" in what:
        if not d.outside:
            frame["shares"] /= frame.groupby("market_ids")["shares"].transform("sum")
        agents = tables.agents_of(d, t.names, world, rng, np.unique(rows[0]))
        given = eq.DemandData(frame, agents, outside=d.outside)
    choices = ()
    if t.family.people:
        kept = shown[t.world.market][t.choice_rows]
        choices = tuple(own[kept] for own in t.choice_rows), t.choices.index[kept]
    return Change(world, given, frame, rows, index, *choices)


def fresh_labels(index, count):
    numbers = 50_000 + np.arange(count)
    return pd.Index([f"new {n}" for n in numbers] if isinstance(index[0], str) else numbers)


def changed_world(t, what):
    world, rng = t.world, t.rng
    present, products, shape = world.present.copy(), dict(world.products), world.present.shape
    if "prices" in what:
        products["prices"] = products["prices"] * pick(rng, [1.1, rng.uniform(0.9, 1.2, shape)])
    if "traits" in what:
        products["x"] = products["x"] + rng.uniform(-0.3, 0.3, shape)
        products["gas"] = np.where(rng.random(shape) < 0.3, 1 - products["gas"], products["gas"])
    if "tax" in what:
        products["tax"] = products["tax"] + 0.1
    if "brand" in what:
        products["brand"] = np.where(rng.random(shape) < 0.3, 0, products["brand"])
    if "exit" in what:
        present[1:, 1] &= (rng.random(shape[0] - 1) < 0.5) | (present[1:].sum(1) == 1)
    if "entry" in what:  # in a full market the entrant takes the place of the last good
        entered = rng.random(shape[0]) < 0.6
        present[entered & present[:, :-1].all(1), -2] = False
        present[entered, -1] = True
        if t.d.absorb == ("brand",) and rng.random() < 0.5:
            products["brand"] = np.where(products["slot"] == shape[1] - 1, 4, products["brand"])
        products["firm_ids"] = np.where(products["slot"] == shape[1] - 1, 3, products["firm_ids"])
    if "merger" in what:
        merged = pick(rng, [1, 0]) if t.d.outside else 1
        products["firm_ids"] = np.where(products["firm_ids"] == 2, merged, products["firm_ids"])
    owners = worlds.owners_of(t.d, products["firm_ids"])
    return dataclasses.replace(world, present=present, products=products, owners=owners)


def new_choices(t):
    d, rng, world = t.d, t.rng, t.world
    options = ["time", "exit", "shuffled", "reset index", "no chosen"]
    what = {option for option in options if rng.random() < 0.4}
    what |= {pick(rng, ["all markets", "all markets", "first market"])}
    common.describe(change=["choices", *sorted(what)])
    if "time" in what:
        world = world.but(time=world.personal["time"] * rng.uniform(0.7, 1.1, world.open.shape))
    if "exit" in what:
        closed = (rng.random(world.open.shape) < 0.5) & (np.arange(world.open.shape[1]) == 1)
        world = dataclasses.replace(world, available=world.available & ~closed)
    shown = shown_markets(t, what)
    listed = tables.listed_choices(d, world) & shown[world.market][:, None]
    rows = tables.rows_of(listed, "shuffled" in what, rng)
    chosen = None if what & {"no chosen", "exit"} else t.sample.chosen
    frame = tables.choices_frame(d, t.names, world, rows, chosen)
    frame = frame.reset_index(drop=True) if "reset index" in what else frame
    products = tuple(own[shown[t.rows[0]]] for own in t.rows)
    return Change(world, frame, frame, products, None, rows, frame.index)


def is_ambiguous(t, change, costs):
    """Whether a Series of costs could follow the fitted table's index, and then mean otherwise."""
    if not (isinstance(costs, pd.Series) and costs.index.isin(t.index).all()):
        return False
    fitted = set(zip(t.index, *t.rows))
    return not fitted.issuperset(zip(costs.index, *change.rows))


def draw_costs(t, change):
    """`costs=` in one of its forms, its numbers (NaN to keep a cost), and a factor on the rest."""
    rng, rows, shape = t.rng, change.rows, t.world.present.shape
    entrants = change.world.present & ~t.world.present
    forms = ["array", "Series"] + ["column", "unnamed column"] * isinstance(
        change.given, pd.DataFrame
    )
    forms += [] if entrants[rows].any() else ["implied", "implied", "function", "table"]
    form = pick(rng, forms)
    common.describe(costs=form)
    given = np.where(entrants, 1.2, np.nan)
    if form in ("implied", "function"):
        return (None, given, 1.0) if form == "implied" else (lambda c: 0.9 * c, given, 0.9)
    if form == "table":
        with t.expecting_warnings():
            return t.fit.costs(), np.where(entrants, 1.2, t.sample.costs(t.params)), 1.0
    given = np.where(
        entrants | (rng.random(shape) < pick(rng, [0.3, 1])), rng.uniform(1, 1.6, shape), np.nan
    )
    if form == "unnamed column":
        change.given["costs"] = given[rows]
        return None, given, 1.0
    if form == "column":
        change.given["marginal"] = given[rows]
        return "marginal", given, 1.0
    return (given[rows] if form == "array" else pd.Series(given[rows], change.index)), given, 1.0

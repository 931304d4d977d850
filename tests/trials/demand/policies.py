"""The check of taxes, held prices, and owners that are given after the fit."""

import copy
import dataclasses

import numpy as np

import eqsolve as eq
from tests.trials import common
from tests.trials.demand import changes, tables, worlds
from tests.trials.demand import reference_outputs as out
from tests.trials.demand import reference_policies as policies
from tests.trials.demand.menu import pick

CHECKS, checking = common.registry()
TAXES = ("unit_tax", "ad_valorem_tax")


def with_taxes(t, world, frame, rows, names):
    """The world and its table, with the taxes that are named. Some of those are subsidies."""
    taxes = {name: t.rng.uniform(-0.05, 0.15, world.present.shape) for name in TAXES}
    taxes = {name: own * (name in names) for name, own in taxes.items()}
    return world.but(**taxes), frame.assign(**{name: taxes[name][rows] for name in names})


def draw_before(t):
    """The world that implies the costs, and its table; which is None if it is the fitted one."""
    untaxed = t.world.but(**dict.fromkeys(TAXES, np.zeros(t.world.present.shape)))
    if t.d.family == "supply" or t.rng.random() < 0.5:
        return untaxed, None
    world, frame = with_taxes(t, t.world, t.products, t.rows, TAXES)
    if t.d.owners == "firm_ids":  # firm 0 is broken up
        firms = world.products["firm_ids"]
        firms = np.where(firms == 0, 10 + world.products["slot"], firms)
        world = dataclasses.replace(world, owners=worlds.owners_of(t.d, firms))
        frame["firm_ids"] = firms[t.rows]
    return world, frame


@checking("costs", "equilibrium")
def policy(t):
    t = copy.copy(t)
    t.rng = rng = t.rng.spawn(1)[0]  # so that the other checks draw what they would without this
    if not t.family.products or rng.random() < 0.6:
        return
    change, level = changes.draw_change(t, firms=True), t.level()
    (before, earlier), rows = draw_before(t), change.rows
    kinds = TAXES if earlier is not None else pick(rng, [TAXES, TAXES[:1], TAXES[1:]])
    new, frame = with_taxes(t, change.world, change.frame, rows, kinds)
    held = rng.random(new.present.shape) < pick(rng, [0, 0.3, 0.9])
    hold = pick(rng, [held[rows], "regulated"])
    frame["regulated"] = held[rows]
    products = frame
    if isinstance(change.given, eq.DemandData):
        agents = tables.agents_of(t.d, t.names, new, rng, change.markets)
        products = eq.DemandData(frame, agents, outside=t.d.outside)
    entrants = new.present & ~t.world.present
    given = np.where(entrants, 1.2, np.nan)
    common.describe(costs=f"before={earlier is not None}, taxes={kinds}, held={held.mean():.2f}")
    is_negative = (policies.costs(t.sample, t.params, before)[t.world.present] < 0).any()

    def expecting_warnings():
        return common.only_warnings(*t.doubts, required=["costs are negative"] * bool(is_negative))

    def call(statistic):
        with expecting_warnings():
            options = {"hold": hold, "before": earlier, "statistic": statistic}
            return t.fit.equilibrium(products, given[rows], level, **options)

    table, solved = call(None), {}
    common.same("policy", table.index, frame.index)

    def outcome(params):
        if (key := tuple(params.values())) not in solved:
            kept = out.kept_costs(t.sample, params, new)
            kept = kept if earlier is None else policies.costs(t.sample, params, before)
            start = new.but(prices=next(iter(solved.values()))["prices"]) if solved else new
            costs = np.where(entrants, given, kept)
            solved[key] = policies.equilibrium(t.sample, params, before, start, costs, held)
        return solved[key]

    for name in outcome(t.params):
        if name != "surplus_change" or t.has_surplus:

            def column(params, name=name):
                return outcome(params)[name][rows]

            again = call if name == "tax_revenue" else None
            t.compare(f"policy {name}", table, name, column, level, f"{name}_", new, again)

    def implied(params):
        return policies.costs(t.sample, params, before)[t.rows]

    if earlier is not None:
        with expecting_warnings():
            table = t.fit.costs(earlier, interval=level)
        t.compare("costs of other products", table, "costs", implied, level, "costs_")

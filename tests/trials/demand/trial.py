"""One trial of demand: draw a design, fit it, and check the outputs against the reference.

To check a new output, write its reference, and add a function here under `@checking("its name")`.
"""

import dataclasses

import numpy as np
import pandas as pd
import scipy.stats
from matplotlib.figure import Figure

import eqsolve as eq
from tests.trials import common
from tests.trials.common import agree, refused, same
from tests.trials.demand import (
    changes,
    instruments,
    menu,
    people,
    policies,
    tables,
    variation,
    worlds,
)
from tests.trials.demand import reference_estimates as est
from tests.trials.demand import reference_model as ref
from tests.trials.demand import reference_outputs as out
from tests.trials.demand.fitted import Fitted
from tests.trials.demand.menu import pick

CHECKS, checking = common.registry()
ROTATION = [name for name, family in menu.FAMILIES.items() for _ in range(family.frequency)]


def run(seed):
    rng = np.random.default_rng(seed)
    d = menu.draw_design(rng, pick(rng, ROTATION))
    common.describe(**vars(d))
    t = Fitted(d, rng)
    if t.kind == "constants" and not t.sample.shares.all():
        with common.only_warnings(), refused("fit", "chose"):
            t.estimate()
        return
    if t.kind == "constants" and d.se == "model" and d.people != "one occasion each":
        with common.only_warnings(), refused("fit", "For a panel with xi"):
            t.estimate()
        return
    statistical = ["^The rule of integration"] * (
        d.rule in ("product", "Sobol", "agents", "own draws")
    )
    if t.family.people and d.people == "within markets" and d.choice_ids == "own":
        with common.only_warnings(required=["people="]):
            eq.DemandData(t.products, choices=t.choices, outside=d.outside)
    with common.only_warnings(*statistical, *t.doubts):
        t.estimate()
        check_estimates(t)
        for members, check in CHECKS.items():
            common.describe(output=members[0], change=None, costs=None)
            check(t)


def check_estimates(t):
    d, wanted, labels = t.d, t.wanted, t.fit.params.index
    cov = pd.DataFrame(wanted.cov, wanted.free, wanted.free)
    cov = cov.reindex(index=labels, columns=labels, fill_value=0.0)
    first = wanted.first_step and (wanted.first_step[0], pd.Series(wanted.first_step[1])[labels])
    resampled = d.family in ("logit", "conditional") and d.shape == "several" and d.se == "robust"
    common.check_fit(
        t.fit,
        pd.Series(wanted.params)[labels],
        cov,
        t.rng,
        rtol=0.05 if d.rule == "default" else 2e-4,
        objective=wanted.objective,
        observations=wanted.observations,
        log_likelihood=wanted.log_likelihood,
        degrees_of_freedom=wanted.degrees_of_freedom,
        starts=1 + d.second_start,
        first_step=first,
        steps_of_gmm=d.steps or 1,
        restricted=restricted(t) if t.rng.random() < 0.3 else None,
        replicates=60
        if resampled and not d.absorb and (sometimes(t, 0.3) or d.family == "logit")
        else None,
    )
    for name, value in menu.matrices(d, t.names, t.params).items():
        agree("theta", t.fit.theta[name], value, 1e-12)


def restricted(t):
    """A fit with one parameter held an error away, and its likelihood-ratio test."""
    if t.kind == "GMM" or not t.theta or t.d.rule == "default" or t.d.family == "classes":
        return None
    label, wanted = pick(t.rng, [k for k in t.theta if k not in t.held]), t.wanted
    place = wanted.free.index(label)
    variance, inverse = wanted.cov[place, place], wanted.inverse_information[place, place]
    held = t.held | {label: t.params[label] + np.sqrt(variance)}
    fit = t.fit_with(held)[0]
    assert fit.converged, fit.message
    statistic = 2 * (wanted.log_likelihood - t.reference(fit.params.to_dict(), held).log_likelihood)
    is_corrected = t.d.se == "cluster" or getattr(t.d, "sampling_weights", False)
    p = scipy.stats.chi2.sf(statistic * (inverse / variance if is_corrected else 1), 1)
    return fit, (statistic, 1, p)


def sometimes(t, chance=0.6):
    return t.rng.random() < chance


def product_rows(t, change, table, name):
    """The market and slot of each row of a table by product, whose order and ids are checked."""
    rows, names = change.rows, t.names
    if change.index is None:
        markets = pd.Index(names.markets).get_indexer(table["market_ids"])
        slots = pd.Index(names.products).get_indexer(table["product_ids"])
        same(name, sorted(zip(markets, slots)), sorted(zip(*rows)))
        return markets, slots
    same(name, table.index, change.index)
    same(name, table["market_ids"], names.markets[rows[0]])
    if t.d.product_ids:
        same(name, table["product_ids"], names.products[rows[1]])
    return rows


@checking("delta", "xi")
def mean_utilities(t):
    rows = t.rows
    if not t.family.products:
        rows = product_rows(t, changes.unchanged(t), t.fit.predict(), "delta")
    agree("delta", t.fit.delta, t.sample.delta(t.params)[rows], 0, t.rtol)
    if not t.family.xi:
        with refused("xi", "xi=False"):
            _ = t.fit.xi
        return
    xi = np.zeros(t.world.present.shape)
    xi[t.world.present] = t.sample.xi(t.params)
    for own in (t.fit.delta, t.fit.xi):
        same("xi", own.index, t.index)
    agree("xi", t.fit.xi, xi[rows], 0, t.rtol)


@checking("j_test")
def j_test(t):
    if t.kind != "GMM" or t.d.steps == 1:
        with refused("j_test", "efficient weights|xi=False"):
            t.fit.j_test()
        return
    statistic, df = t.wanted.objective, t.wanted.moments - len(t.wanted.free)
    tolerance = 100 * t.rtol
    agree(
        "j_test",
        t.fit.j_test(),
        [statistic, df, scipy.stats.chi2.sf(statistic, df)],
        tolerance,
        tolerance,
    )


@checking("predict")
def predict(t):
    renumbered_rows(t)
    change, level = changes.draw_change(t), t.level()
    table = t.fit.predict(change.given, interval=level)
    rows = product_rows(t, change, table, "predict")
    t.compare("predict delta", table, "delta", lambda p: out.delta(t.sample, p, change.world)[rows])

    def again(statistic):
        return t.fit.predict(change.given, interval=level, statistic=statistic)

    def shares(params):
        return out.shares(t.sample, params, change.world)[rows]

    t.compare("predict", table, "shares", shares, level, "", change.world, again)


def renumbered_rows(t):
    """Without `product_ids`, rows that were moved and given a new index are refused."""
    if t.family.people or t.d.product_ids or not t.family.xi or t.d.shape == "one market":
        return
    with refused("predict", "index|was not in the fit"):
        t.fit.predict(t.products.iloc[::-1].reset_index(drop=True))


def check_pairs(t, method, column, reference):
    change, level = changes.draw_change(t), t.level()
    name = pick(t.rng, ["prices", "prices", "time" if t.family.people else "x"])
    market = pick(t.rng, [None, 0]) if 0 in change.markets else None
    label = None if market is None else t.names.markets[market]
    asked = {"market": label, "new_data": change.given, "interval": level}
    table, order = getattr(t.fit, method)(name, **asked), slice(None)
    markets, slots = change.rows
    products = t.names.products[slots] if t.d.product_ids else change.index.to_numpy()
    shown = np.full(len(slots), True) if market is None else markets == market
    one, other = np.nonzero((markets[:, None] == markets) & shown)
    if market is not None and level is None:
        same(method, table.index, table.columns)
        table = table.stack().rename(column).rename_axis(["product", "other"]).reset_index()
        table["market_ids"] = label
    pairs = list(zip(t.names.markets[markets[one]], products[one], products[other]))
    table = table.set_index(["market_ids", "product", "other"])
    if change.index is None:
        same(method, sorted(table.index), sorted(pairs))
        table, order = table.loc[pairs], table.index.get_indexer(pairs)
    same(method, table.index, pairs)
    places = markets[one], slots[one], slots[other]

    def again(statistic):
        return getattr(t.fit, method)(name, **asked, statistic=in_order(statistic, order))

    def wanted(params):
        return reference(t.sample, params, change.world, name)[places]

    t.compare(method, table, column, wanted, level, "", change.world, again)


def in_order(statistic, order):
    """The statistic of some rows of a result."""
    return lambda after: statistic({name: values[order] for name, values in after.items()})


@checking("elasticities")
def elasticities(t):
    if sometimes(t):
        check_pairs(t, "elasticities", "elasticity", out.elasticities)


@checking("diversion_ratios")
def diversion_ratios(t):
    if sometimes(t, 0.4):
        check_pairs(t, "diversion_ratios", "diversion", out.diversion_ratios)


@checking("plot_elasticities")
def plot_elasticities(t):
    if sometimes(t, 0.1) and t.family.products:
        ax = t.fit.plot_elasticities(t.names.markets[0], Figure().subplots())
        slots = t.rows[1][t.rows[0] == 0]
        wanted = out.elasticities(t.sample, t.params, t.world, "prices")[0][np.ix_(slots, slots)]
        agree("plot_elasticities", ax.images[0].get_array(), wanted, t.rtol)
        products = t.names.products[slots] if t.d.product_ids else t.index[t.rows[0] == 0]
        same(
            "plot_elasticities",
            [own.get_text() for own in ax.get_yticklabels()],
            map(str, products),
        )


@checking("consumer_surplus")
def consumer_surplus(t):
    if not sometimes(t):
        return
    change, level = changes.draw_change(t), t.level()
    if not t.has_surplus:
        with refused("consumer_surplus", "not defined"):
            t.fit.consumer_surplus(change.given, interval=level)
        return
    table = pd.DataFrame(t.fit.consumer_surplus(change.given, interval=level))
    labels = t.names.markets[change.markets]
    same("consumer_surplus", sorted(table.index), sorted(labels))

    def surplus(params):
        return out.consumer_surplus(t.sample, params, change.world, t.world)[change.markets]

    def again(statistic):
        statistic = in_order(statistic, table.index.get_indexer(labels))
        return t.fit.consumer_surplus(change.given, interval=level, statistic=statistic)

    shown = table.loc[labels]
    t.compare("consumer_surplus", shown, "surplus", surplus, level, "", change.world, again)


@checking("probabilities")
def probabilities(t):
    if not t.family.people:
        with refused("probabilities", "need individual choices"):
            t.fit.probabilities()
        return
    change, level = changes.draw_change(t, of_choices=t.rng.random() < 0.7), t.level()
    table = t.fit.probabilities(change.given, interval=level)
    available = change.world.open[change.choice_rows]
    rows = tuple(own[available] for own in change.choice_rows)
    same("probabilities", table.index, change.choice_index[available])
    same("probabilities", table["product_ids"], t.names.products[rows[1]])

    def chances(params):
        return out.probabilities(t.sample, params, change.world)[rows]

    def again(statistic):
        return t.fit.probabilities(change.given, interval=level, statistic=statistic)

    t.compare("probabilities", table, "probability", chances, level, "", change.world, again)


@checking("posterior_tastes")
def posterior_tastes(t):
    if not (t.family.people and (t.model.random or t.model.own)):
        with refused("posterior_tastes", "need (individual choices|random coefficients)"):
            t.fit.posterior_tastes()
        return
    table, world = t.fit.posterior_tastes(), t.world
    first = np.unique(world.person, return_index=True)[1]
    people = tables.person_ids(t.d, t.names, world)[first]
    if t.d.people == "within markets":
        people = list(zip(t.names.markets[world.market[first]], people))
    same("posterior_tastes", sorted(table.index), sorted(people))
    tastes = {term: out.whole_coefficient(t.sample, t.params, term) for term in t.model.random}
    wanted = {}
    for name, values in (tastes or {"taste": world.columns["nodes0"]}).items():
        wanted[name], wanted[f"sd:{name}"] = out.posterior_moments(t.sample, t.params, values)
    if t.d.family == "classes":
        wanted |= dict(zip(["class1", "class2"], out.posterior(t.sample, t.params).T))
    same("posterior_tastes", sorted(table.columns), sorted(wanted))
    wanted = pd.DataFrame(wanted)
    agree("posterior_tastes", table.loc[people, wanted.columns], wanted, 0, 10 * t.rtol)


@checking("willingness_to_pay")
def willingness_to_pay(t):
    if not sometimes(t):
        return
    names = ["time"] * t.family.people + ["x"] * t.family.products
    names += ["gas"] * (t.family.products and "gas" in t.d.extra)
    level = pick(t.rng, [0.9, 0.95])
    is_level = t.family.products and "fuel" in t.d.extra
    asked = names + ["fuel"] * is_level
    table = t.fit.willingness_to_pay(asked, interval=level)
    same("willingness_to_pay", table.index, names + ["fuel[petrol vs diesel]"] * is_level)
    names += ["gas"] * is_level

    def worth(params):
        return out.willingness_to_pay(t.sample, params, names)

    def again(statistic):
        return t.fit.willingness_to_pay(asked, interval=level, statistic=statistic)

    t.compare("willingness_to_pay", table, "estimate", worth, level, again=again)


@checking("survey_moments")
def survey_moments(t):
    if not t.family.survey:
        with refused("survey_moments", "no surveys"):
            t.fit.survey_moments()
        return
    table, (observed, respondents) = t.fit.survey_moments(), t.sample.survey
    found, cov = est.survey_moments(t.model, t.params, t.world, t.sample.delta(t.params))
    same("survey_moments", table.index, tables.MOMENTS)
    wanted = np.column_stack([observed, found, np.sqrt(np.diag(cov) / respondents)])
    agree("survey_moments", table[["observed", "predicted", "se"]], wanted, t.rtol)


@checking("costs")
def costs(t):
    if not (t.family.products and sometimes(t, 0.5)):
        return
    level, prices = t.level(), t.world.products["prices"][t.rows]
    with t.expecting_warnings():
        table = t.fit.costs(interval=level)
    product_rows(t, changes.unchanged(t), table, "costs")
    t.compare("costs", table, "costs", lambda p: t.sample.costs(p)[t.rows], level, "costs_")

    def markups(params):
        return 1 - t.sample.costs(params)[t.rows] / prices

    def again(statistic):
        with t.expecting_warnings():
            return t.fit.costs(interval=level, statistic=statistic)

    t.compare("costs markups", table, "markups", markups, level, "markups_", again=again)


@checking("equilibrium")
def equilibrium(t):
    if not (t.family.products and sometimes(t, 0.7)):
        return
    change, level = changes.draw_change(t, firms=True), t.level()
    costs, given, factor = changes.draw_costs(t, change)
    allowed = ["^The labels of costs"] * changes.is_ambiguous(t, change, costs)

    def call(statistic):
        with t.expecting_warnings(*allowed, of_costs=np.isnan(given[change.rows]).any()):
            return t.fit.equilibrium(change.given, costs, level, statistic=statistic)

    table = call(None)
    rows, solved = product_rows(t, change, table, "equilibrium"), {}

    def outcome(params):
        if (key := tuple(params.values())) not in solved:
            kept = factor * out.kept_costs(t.sample, params, change.world)
            start = change.world
            if solved:
                start = start.but(prices=next(iter(solved.values()))["prices"])
            solved[key] = out.equilibrium(
                t.sample, params, start, np.where(np.isnan(given), kept, given)
            )
        return solved[key]

    assert ("surplus_change" in table) == t.has_surplus, f"equilibrium: {list(table.columns)}"
    for name in outcome(t.params):
        if name in table or name != "surplus_change":

            def column(params, name=name):
                return outcome(params)[name][rows]

            again = call if name in ("prices", "surplus_change") else None
            t.compare(
                f"equilibrium {name}", table, name, column, level, f"{name}_", change.world, again
            )


@checking("optimal_instruments")
def optimal_instruments(t):
    """Only the space that they span matters, together with the exogenous terms."""
    if t.kind != "GMM":
        with refused("optimal_instruments", "for GMM"):
            t.fit.optimal_instruments()
        return
    if not sometimes(t, 0.4):
        return
    table = t.fit.optimal_instruments().products
    product_rows(t, changes.unchanged(t), table, "optimal_instruments")
    table = table.iloc[np.lexsort(t.rows[::-1])]
    spans = out.optimal_instruments(t.sample, t.params, [k for k in t.theta if k not in t.held])
    for side, kind, wanted in zip(["demand", "supply"], ["beta", "cost"], spans):
        exogenous = [term for term in ref.of_kind(kind, t.params) if "prices" not in term]
        found = np.column_stack(
            [table.filter(like=f"{side}_instruments"), t.sample.matrix(exogenous)]
        )
        for one, other in [(found, wanted), (wanted, found)]:
            basis = np.column_stack([other, t.sample.dummies()]) if side == "demand" else other
            slack = 10 * t.rtol * np.abs(one).max(0)
            agree(f"optimal_instruments of {side}", est.projected(one, basis), one, 0, slack)


@checking("absorbed_coefficients")
def absorbed_coefficients(t):
    if t.kind != "GMM" or len(t.d.absorb) != 1:
        with refused("absorbed_coefficients", "one column in absorb"):
            t.fit.absorbed_coefficients("1")
        return
    if t.d.absorb != ("product_ids",) and t.d.shape != "one good":
        with refused("absorbed_coefficients", "vary within"):
            t.fit.absorbed_coefficients("1 + sugar")
    terms = ["Intercept", *["sugar"] * (t.d.absorb == ("product_ids",))]
    formula = " + ".join(["1", *terms[1:]])
    table = t.fit.absorbed_coefficients(formula, interval=0.9)
    values, cov = out.absorbed_coefficients(t.sample, t.wanted, terms, t.clusters)
    se = np.sqrt(np.diag(cov))
    same("absorbed_coefficients", table.index, [f"beta:{term}" for term in terms])
    rtol = 0.05 if t.d.rule == "default" else 1e-3
    agree("absorbed_coefficients", table["estimate"], values, 0, rtol * se)
    common.check_interval("absorbed_coefficients", table, table["estimate"], se, 0.9, rtol)
    total = t.fit.absorbed_coefficients(formula, statistic=lambda after: after["estimate"].sum())
    wanted = [table["estimate"].sum(), np.sqrt(cov.sum())]
    agree("absorbed_coefficients statistic", total.iloc[0, :2], wanted, rtol)


@checking("integration_error")
def integration_error(t):
    if t.family.people or not sometimes(t, 0.4):
        return
    if t.d.rule == "agents":
        with refused("integration_error", "cannot be refined"):
            t.fit.integration_error()
        return
    consumers = worlds.consumers_of(t.d, t.model, t.world.person, t.rng, finer=2)
    finer = dataclasses.replace(t.world, consumers=consumers)
    coarse, fine = (out.shares(t.sample, t.params, own)[t.rows] for own in (t.world, finer))
    slack = t.rtol if t.d.rule == "default" else 1e-9
    agree("integration_error", t.fit.integration_error(), np.abs(fine / coarse - 1), 1e-6, slack)


CHECKS |= instruments.CHECKS | policies.CHECKS | variation.CHECKS | people.CHECKS
CHECKED = {member for members in CHECKS for member in members}

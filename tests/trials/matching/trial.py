"""One random trial of a matching fit: it agrees with the reference, or is rightly refused."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.stats
from matplotlib.figure import Figure

import eqsolve as eq
from tests.trials import common
from tests.trials.common import agree, check_interval, describe, only_warnings, refused, same
from tests.trials.matching.designs import ADDED, NAMES, Design, pick
from tests.trials.matching.equilibrium import Economy, Model
from tests.trials.matching.estimation import Estimator
from tests.trials.matching.trade import hat_algebra

CHECKS, checking = common.registry()


class Case(NamedTuple):
    """Some inputs of `predict`, with the reference's economy and the rows that should come back."""

    arguments: dict[str, Any]
    economy: Economy
    order: np.ndarray  # each row's position among the economy's cells
    index: list


def run(seed: int) -> None:
    common.DESIGN.clear()
    try:
        _run(Design(np.random.default_rng([1, seed])))
    except Exception as error:
        raise AssertionError(f"Matching trial {seed}, {common.DESIGN}: {error!r}") from error


def _run(design):
    rng, model = design.rng, design.eqsolve_model()
    table, fitted = _as_given(design, design.cells, design.rows)
    _refusals_of_the_fit(design, model, table)
    data = design.data(table)
    init = {k: v + rng.normal(0, 0.05) for k, v in design.item.truth.items() if k != "transfer:sd"}
    with _warnings_of_a_fit(design, design.is_repaired):
        fit = eq.fit(
            model, data, estimator=design.estimator(), init=pick(rng, [None, init or None])
        )
    with only_warnings(*["flows are not counts"] * design.is_of_flows):
        if rng.random() < 0.3:
            describe(loaded=True)
            table, fitted = _as_given(design, design.cells, design.rows)
            fit = common.saved_and_loaded(fit, design.eqsolve_model(), design.data(table))
        _members_of_every_fit(fit, design, model, data)
        for check in CHECKS.values():
            check(fit, design, fitted)


def _warnings_of_a_fit(design, is_repaired):
    """`is_repaired` is None where the reference has not computed the covariance."""
    zeros = design.estimator_name == "MinimumDistance" and not design.economy.counts.all()
    required = ["leaves out the .* cells"] * zeros + ["negative eigenvalues"] * bool(is_repaired)
    required += ["weights are assumed"] * (design.is_weighted and design.se == "model")
    allowed = ["negative eigenvalues"] * (is_repaired is None and len(design.clusters) > 1)
    return only_warnings(*allowed, required=required)


def _as_given(design, cells, rows, model=None):
    """The user's table of some rows, and what a prediction on it should follow."""
    economy = Economy(model or design.model, cells)
    if design.item.couples:
        every = np.arange(len(cells))
        return design.table(rows)[0], Case({}, economy, every, list(every))
    unlisted = (rows["count"] == 0).to_numpy() & (design.edits[1] == "unlisted")
    unlisted &= economy.is_open
    table, order = design.table(rows[~unlisted])
    order = np.append(np.flatnonzero(~unlisted)[order], np.flatnonzero(unlisted))
    return table, Case({}, economy, order, [*table.index, *[ADDED] * unlisted.sum()])


def _refusals_of_the_fit(design, model, table):
    item = design.item
    if design.edits[1] in ("impossible", "unlisted") and item.shape[1] > 1:
        with refused("absent", "have no row"):
            design.data(table, absent=None)
    if design.rng.random() > 0.2:
        return
    data = design.data(table, cluster=None)
    with refused("cluster", "needs a cluster= column"):
        eq.fit(model, data, estimator=eq.MLE(se="cluster"))
    if item.couples:
        with refused("cells", "for a table of cells"):
            eq.fit(model, data, estimator=eq.MLE(se="cells"))
    if design.absorb or design.transfer_is or design.model.frontier != "LTU":
        with refused("GMM", "absorb= is for" if design.absorb else "is for TU with no transfers"):
            eq.fit(model, data, estimator=eq.GMM())


def _members_of_every_fit(fit, design, model, data):
    rng, reference, labels = design.rng, design.reference, design.labels
    loss, is_likelihood = reference.loss(design.estimate).sum(), design.estimator_name == "MLE"
    params = pd.Series(design.estimate[: len(labels)], labels, float)
    if design.is_repaired or not labels:  # there may be no variance for a test to divide by
        assert fit.converged, fit.message
        agree("params", fit.params, params, 1e-6, 1e-7)
        agree("cov", fit.cov, design.cov, 0, 1e-4 * np.abs(design.cov).max(initial=0))
        agree("objective", fit.objective, loss / reference.total)
        return
    tests = is_likelihood and rng.random() < 0.25
    resamples = (
        "bootstrap" in design.item.costly
        and design.se in ("robust", "model")
        and rng.random() < 0.5
    )
    common.check_fit(
        fit,
        params,
        design.cov,
        rng,
        objective=loss / reference.total,
        observations=len(design.cells) if design.is_of_flows else reference.total,
        log_likelihood=-loss if is_likelihood else False,
        degrees_of_freedom=len(design.estimate),
        restricted=_restricted(design, model, data, loss) if tests else None,
        # With a forced zero, the sample is far from the model that "model" draws from.
        replicates=60 if resamples and design.edits[1] != "zero" else None,
    )


def _restricted(design, model, data, loss):
    """A fit with the first parameter fixed, and the likelihood-ratio test against it."""
    start, variance = design.estimate.copy(), design.cov[0, 0]
    start[0] += np.sqrt(variance) * design.rng.uniform(0.3, 1)
    statistic = 2 * (design.reference.loss(design.reference.minimum(start, [0])[0]).sum() - loss)
    is_poisson = design.model.frontier in ("NTU", "LTU") and not (
        design.singles or design.transfer_is
    )
    is_exact = is_poisson and design.se in ("robust", "model") and not design.is_weighted
    factor = 1 if is_exact else variance / np.linalg.inv(design.hessian)[0, 0]
    method = eq.Nested(fixed={design.labels[0]: start[0]})
    with _warnings_of_a_fit(design, None):
        fit = eq.fit(model, data, estimator=design.estimator(), method=method)
    return fit, (statistic, 1, scipy.stats.chi2.sf(statistic / factor, 1))


def _ids(values):
    return [None if pd.isna(value) is True else value for value in values]


def _check_cells(name, table, design, case):
    same(f"{name} index", table.index, case.index)
    for role in list(NAMES)[not design.has_market :]:
        wanted = [design.label(role, code) for code in case.economy.columns[role][case.order]]
        same(f"{name} {role}", _ids(table[NAMES[role]]), wanted)


def _check_types(name, table, design, types):
    same(f"{name} sides", table["side"], [side for side, _, _ in types])
    same(f"{name} types", table["type"], [design.type_label(side, own) for side, _, own in types])
    if design.has_market:
        same(f"{name} markets", table["year"], [design.label("market", own) for _, own, _ in types])


def _new_rows(design, fitted):
    """Changed data: the cells for the reference, and the user's rows."""
    rng, item, rows = design.rng, design.item, design.rows
    kinds = ["same"] + ["first market", "renamed market"] * (item.shape[0] > 1)
    if not item.couples:
        kinds += ["covariates", "covariates", "counts"] + ["levels"] * ("regime" in design.absorb)
        kinds += ["every type"] * (design.edits[1] != "unlisted" and not design.absorb)
        kinds += ["fewer types"] * (item.shape[0] > 1 and design.edits[1] != "unlisted")
    if design.edits[1] == "unlisted" or "first market" not in item.costly:
        kinds = [kind for kind in kinds if kind != "first market"]
    describe(new_rows=(kind := pick(rng, kinds)))
    if kind == "every type":
        rows = design.universe.assign(wage=np.nan, count=design.universe["count"].round())
    if kind in ("covariates", "every type"):
        shifts = rng.normal(0, 0.3, (3, 30))[:, rows["pair"]]
        rows = rows.assign(**{k: rows[k] + own for k, own in zip(("u", "v", "exposure"), shifts)})
    if kind == "counts":
        rows = rows.assign(count=rows["count"] * rng.uniform(0.5, 2, len(rows)))
    if kind == "levels":
        rows = rows.assign(regime=rng.permutation(rows["regime"]))
    if kind == "fewer types":
        rows = rows.query("market != 1 or y != 2")

    def moved(own):
        if kind == "renamed market":
            return own.assign(market=own["market"].replace(item.shape[0] - 1, 3))
        return own.query("market == 0") if kind == "first market" else own

    return moved(design.cells if item.couples else rows), moved(rows)


def _new_margins(design, economy, side):
    """New masses for one side, as the user's argument and by the reference's keys."""
    rng = design.rng
    market = pick(rng, np.unique(economy.market))
    here = [k for k, key in enumerate(economy.types) if key[:2] == (side, market)]
    masses = economy.margins[here] * rng.uniform(0.85, 1.15, len(here))
    masses *= 1 if design.singles else economy.margins[here].sum() / masses.sum()
    wanted = {economy.types[k]: mass for k, mass in zip(here, masses)}
    labels = [design.type_label(side, key[2]) for key in wanted]
    is_alone = len(np.unique(economy.market)) == 1
    forms = ["array", "by type", "series by type"] * is_alone
    forms += ["by market", "series", "swapped levels"] * design.has_market
    describe(margins=(form := pick(rng, forms)))
    if form == "array":
        return masses, wanted
    if form in ("by type", "series by type"):
        given = dict(zip(labels, masses))
        return (given if form == "by type" else pd.Series(given)[::-1]), wanted
    keys = [(design.label("market", market), label) for label in labels]
    if form == "by market" or design.item.couples:
        return dict(zip(keys, masses)), wanted
    given = pd.Series(masses, pd.MultiIndex.from_tuples(keys, names=["year", NAMES[side]]))[::-1]
    return (given.swaplevel() if form == "swapped levels" else given), wanted


def _new_case(design, fitted):
    rng, case, model, arguments, masses = design.rng, fitted, design.model, {}, {}
    if not design.singles and rng.random() < 0.2:
        model = dataclasses.replace(model, rule=design.drawn_rule())
        arguments["normalization"] = design.normalization(model.rule)
    if rng.random() < 0.8:
        table, case = _as_given(design, *_new_rows(design, fitted), model)
        arguments["new_data"] = table if rng.random() < 0.7 else design.data(table)
    for side, name in ("x", "n"), ("y", "m"):
        if rng.random() < 0.3:
            arguments[name], wanted = _new_margins(design, case.economy, side)
            masses |= wanted
    describe(arguments=list(arguments))
    return case._replace(arguments=arguments, economy=Economy(model, case.economy.cells, masses))


def _options(design, method, case):
    """The arguments that ask for intervals."""
    is_smaller = len(np.unique(case.economy.market)) < design.item.shape[0]
    is_unclear = design.absorb and design.is_repaired  # the reference repairs only θ's block
    if is_unclear or is_smaller or method not in design.item.costly or design.rng.random() < 0.3:
        return {"interval": None}
    margins = pick(design.rng, [{}, {"margins": "sampled"}, {"margins": "known"}])
    describe(**{f"{method} margins": margins})
    return {"interval": pick(design.rng, [0.8, 0.95]), **margins}


def _outcomes(design, case, options):
    """By name, the outcomes and their slopes in the estimates and then in the fitted counts."""
    moves = case.economy.sampled_margins(design.economy) * (options.get("margins") != "known")
    return case.economy.outcomes(design.estimate, moves)


def _warnings_of_intervals(design):
    of_clusters = ["holds whole types", "negative variance"] * (design.se == "cluster")
    return only_warnings("fitted ones, rescaled", *of_clusters)


def _check_interval(name, table, design, wanted, level, slack):
    """`wanted` is the values and their slopes. A negative variance must give no interval."""
    values, slopes = wanted
    variances = np.einsum("ik,kl,il->i", slopes, design.joint_cov, slopes)
    is_blank = np.isnan(values) | ((variances < 0) & table["se"].isna().to_numpy())
    assert is_blank[variances < -(slack**2) - 1e-4 * np.abs(np.nan_to_num(variances)).max()].all()
    se = np.where(is_blank, np.nan, np.sqrt(np.maximum(variances, 0)))
    check_interval(name, table, values, se, level, atol=slack)


def _check_statistic(name, design, call, wanted, options):
    """The mean square of a column that may have blanks. `call(function)` applies one to it."""
    values, slopes = (own[~np.isnan(wanted[0])] for own in wanted)
    weights = np.linspace(1, 2, len(wanted[0]))
    with _warnings_of_intervals(design):
        table = call(lambda column: {"square": jnp.nanmean(weights * (1 + column) ** 2)})
    weights = weights[~np.isnan(wanted[0])]
    value = np.mean(weights * (1 + values) ** 2, keepdims=True)
    same(f"{name} statistic", table.index, ["square"])
    agree(f"{name} statistic", table["estimate"], value, 1e-5)
    if options["interval"] is not None:
        slope = 2 * weights * (1 + values) @ slopes / len(values)
        wanted, slack = (value, slope[None]), 1e-6 * value[0]
        _check_interval(f"{name} statistic", table, design, wanted, options["interval"], slack)


def _slack(name, economy):
    """The absolute tolerance of an outcome."""
    return 1e-6 * (economy.margins.mean() if name == "matches" else 1)


@checking("predict")
def predict(fit, design, fitted):
    case = fitted if design.rng.random() < 0.3 else _new_case(design, fitted)
    options = _options(design, "predict", case)
    with _warnings_of_intervals(design):
        table = fit.predict(**case.arguments, **options)
    outcomes = _outcomes(design, case, options)
    _check_cells("predict", table, design, case)
    agree("predict observed", table["observed"], case.economy.counts[case.order], 1e-12)
    columns = {"predicted": "matches", "paid": "paid", "received": "received", "transfer": "wedge"}
    for column, name in columns.items():
        wanted = outcomes[name][0][case.order]
        agree(f"predict {column}", table[column], wanted, 1e-6, _slack(name, case.economy))
    wanted = [own[case.order] for own in outcomes["matches"]]
    if (level := options["interval"]) is not None:
        _check_interval("predict", table, design, wanted, level, _slack("matches", case.economy))

    def call(function):
        return fit.predict(
            **case.arguments, **options, statistic=lambda own: function(own.predicted)
        )

    if design.rng.random() < 0.3:
        _check_statistic("predict", design, call, wanted, options)
    if design.rng.random() < 0.15 and not design.item.couples:
        _scaled_to_a_population(design)
    if design.rng.random() < 0.3:
        _refusals_of_predictions(fit, design, fitted)


def _scaled_to_a_population(design):
    """With `sample_size=`, the estimates are the sample's and the predictions the population's."""
    cells, model = design.cells, design.eqsolve_model()
    factors = design.rng.uniform(1, 500, 3)[cells["market"]]
    table, case = _as_given(design, cells, design.rows.assign(count=design.rows["count"] * factors))
    totals = cells.groupby("market")["count"].sum()
    sizes = {design.label("market", market): max(total, 1) for market, total in totals.items()}
    data = design.data(table, sample_size=sizes if design.has_market else max(totals.sum(), 1))
    has_unit = design.rule[0] != "Balanced" and (
        design.transfer_is or design.model.frontier == "ETU"
    )
    if has_unit or design.is_of_flows:
        with refused("predict", "sample_size="):
            eq.fit(model, data, estimator=design.estimator())
        return
    with _warnings_of_a_fit(design, False):
        fit = eq.fit(model, data, estimator=design.estimator())
    agree("params with sample_size", fit.params, design.estimate[: len(design.labels)], 1e-6, 1e-6)
    agree("cov with sample_size", fit.cov, design.cov, 0, 1e-4 * np.abs(design.cov).max(initial=0))
    masses = factors * design.economy.solve(design.estimate[None])["matches"][0]
    agree("predict with sample_size", fit.predict()["predicted"], masses[case.order], 1e-5)


def _refusals_of_predictions(fit, design, fitted):
    side, market, own = fitted.economy.types[0]
    key = design.label("market", market) if design.has_market else 0, design.type_label(side, own)
    with refused("predict", "types that the data lack"):
        fit.predict(n={"nobody": 1.0})
    if design.singles:
        with refused("predict", "equilibrium is unique"):
            fit.predict(normalization=eq.Mean(1.0))
    if "unequal totals" in design.item.costly:
        with refused("predict", "total"):
            fit.predict(n={key: 2 * fitted.economy.margins[0]})
    if design.absorb:
        with refused("predict", "an id that the fitted data lack"):
            fit.predict(design.table(design.rows.assign(**{design.absorb[0]: 99}))[0])


@checking("counterfactual")
def counterfactual(fit, design, fitted):
    if design.rng.random() > 0.5:
        return
    case = _new_case(design, fitted)
    options = _options(design, "counterfactual", case)
    with _warnings_of_intervals(design):
        found = fit.counterfactual(**case.arguments, **options)
    before, after = (_outcomes(design, own, options) for own in (fitted, case))
    cells = [list(zip(*map(own.economy.columns.get, NAMES))) for own in (fitted, case)]
    for name, table in found._asdict().items():
        if name == "welfare":
            old, new = fitted.economy.types, case.economy.types
            order = np.arange(len(new))
            _check_types("counterfactual", table, design, new)
            unit = "transfers" if "scale:x" in design.labels else "shocks"
            assert unit in table.attrs["unit"] and unit in table.columns.name
        else:
            (old, new), order = cells, case.order
            _check_cells("counterfactual", table, design, case)
        rows = np.array([old.index(new[k]) if new[k] in old else -1 for k in order])
        first = np.where(rows < 0, np.nan, before[name][0][rows])
        last, slack = after[name][0][order], _slack(name, case.economy)
        for column, wanted in ("before", first), ("after", last), ("change", last - first):
            agree(f"counterfactual {name} {column}", table[column], wanted, 1e-6, slack)
        wanted = last - first, after[name][1][order] - before[name][1][rows]
        if (level := options["interval"]) is not None:
            _check_interval(f"counterfactual {name}", table, design, wanted, level, slack)

        def call(function):
            def statistic(own):
                return function(own["welfare"]["change"])

            return fit.counterfactual(**case.arguments, **options, statistic=statistic)

        is_moved = np.abs(np.nan_to_num(wanted[1])).max(initial=0) > 1e-6
        if name == "welfare" and is_moved and design.rng.random() < 0.4:
            _check_statistic("counterfactual", design, call, wanted, options)


@checking("general_equilibrium")
def general_equilibrium(fit, design, fitted):
    """A design's two sides are not the same countries, so gravity gets a square table too."""
    rng = design.rng
    if design.item.name != "gravity" or rng.random() > 0.4:
        return
    with refused("general_equilibrium", "same countries as exporters and as importers"):
        fit.general_equilibrium(design.table(design.rows)[0])
    cells = design.universe.query("y < 3").reset_index(drop=True)
    cells = cells.assign(count=cells["count"] * (1 + 4 * (cells["x"] == cells["y"])))
    economy = Economy(Model(("phi:u", "phi:v"), design.item.utilities, "NTU"), cells)
    rows = cells.assign(cell=cells.index, weight=cells["count"], wage=np.nan)
    reference = Estimator("MLE", economy, rows, False)
    estimate, hessian = reference.minimum(np.zeros(2))
    shift, elasticity = rng.normal(0, 0.2, (2, len(cells))), rng.uniform(2, 8)
    options = {
        "deficits": pick(rng, ["proportional", "fixed"]),
        "baseline": pick(rng, ["observed", "fitted"]),
    }
    describe(**options)

    def results(point):
        theta, flows = point[:2], economy.counts
        if options["baseline"] == "fitted":
            flows = economy.solve(theta[None], economy.members @ (flows + point[2:]))["matches"][0]
        pairs = zip(
            *(own.reshape(3, 3, 3) for own in (flows, np.exp(theta[0] * shift[0] + shift[1])))
        )
        *hats, after = zip(*(hat_algebra(*own, elasticity, options["deficits"]) for own in pairs))
        return np.concatenate([np.ravel(hats), np.ravel(after) - flows])

    point = np.append(estimate, np.zeros(len(cells)))
    slopes, wanted = common.differences(results, point, 1e-4), results(point)
    cov = reference.joint_covariance(estimate, hessian, "cells", [])
    se = np.sqrt(np.einsum("ik,kl,il->i", slopes, cov, slopes))
    data = eq.MatchingData(
        cells.sample(frac=1, random_state=rng), "x", "y", "count", market="market"
    )
    own = eq.fit(design.item.make(), data, estimator=eq.MLE(se="cells"))
    new = cells.assign(u=cells["u"] + shift[0], exposure=cells["exposure"] + shift[1])
    countries, flows = own.general_equilibrium(new, elasticity, **options, interval=0.9)
    for k, name in enumerate(["wage", "price_index", "welfare"]):
        part = wanted[9 * k : 9 * k + 9], se[9 * k : 9 * k + 9]
        agree(f"general_equilibrium {name}", countries[name], part[0])
        check_interval("general_equilibrium", countries, *part, 0.9, atol=1e-7, prefix=f"{name}_")
    check_interval("general_equilibrium flows", flows, wanted[27:], se[27:], 0.9, atol=1e-5)


@checking("fixed_effects")
def fixed_effects(fit, design, fitted):
    if design.rng.random() > (0.8 if design.absorb else 0.3):
        return
    table, types = fit.fixed_effects, design.economy.types
    _check_types("fixed_effects", table[: len(types)], design, types)
    same(
        "fixed_effects levels", zip(*map(table[len(types) :].get, ("side", "type"))), design.levels
    )
    effects = design.economy.solve(design.estimate[None])["effects"][0]
    absorbed = design.basis @ design.estimate[len(design.labels) :]
    agree("fixed_effects", table["effect"], np.append(effects, absorbed), 1e-6, 1e-6)


@checking("separated")
def separated(fit, design, fitted):
    shut = ~fitted.economy.is_open[fitted.order]
    index = [label for label, flag in zip(fitted.index, shut) if flag]
    _check_cells(
        "separated", fit.separated, design, fitted._replace(order=fitted.order[shut], index=index)
    )
    common.count("separated")


@checking("deviance")
def deviance(fit, design, fitted):
    if design.estimator_name != "MLE":
        with refused("deviance", "no likelihood"):
            fit.deviance  # noqa: B018
        return
    wanted = design.reference.deviance(design.estimate)
    agree("deviance", fit.deviance, wanted, 1e-6, 1e-9 * design.reference.total)


@checking("r_squared")
def r_squared(fit, design, fitted):
    if not design.transfer_is:
        with refused("r_squared", "no transfers"):
            fit.r_squared  # noqa: B018
        return
    agree("r_squared", fit.r_squared, design.reference.r_squared(design.estimate))


@checking("j_test")
def j_test(fit, design, fitted):
    if design.estimator_name != "MinimumDistance":
        with refused("j_test", "needs estimator=eq.MinimumDistance"):
            fit.j_test()
        return
    statistic = 2 * design.reference.loss(design.estimate).sum()
    df = design.reference.overidentification()
    agree("j_test", fit.j_test(), [statistic, df, scipy.stats.chi2.sf(statistic, df)], 1e-6, 1e-9)


@checking("plot_matching")
def plot_matching(fit, design, fitted):
    if design.rng.random() > 0.1:
        return
    points = fit.plot_matching(Figure().subplots()).collections[0].get_offsets()
    masses = fitted.economy.solve(design.estimate[None])["matches"][0]
    wanted = np.column_stack([masses, fitted.economy.counts])[fitted.order]
    agree("plot_matching", points, wanted, 1e-6, _slack("matches", fitted.economy))


CHECKED = {member for members in CHECKS for member in members}

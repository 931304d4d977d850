"""Gross and net wages, scales of shocks, and shocks attached to people. All data are simulated."""

import pathlib

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import eqsolve as eq
from eqsolve.matching.functions.shocks import Scaled
from tests.support import ALPHA, GAMMA, M, N, close, within_errors


def clearing_wages(alpha, gamma, margins, kept, scales=(1.0, 1.0)):
    """Matches and gross wages at which both sides' logit choices agree, with mean(a) = mean(b).

    `kept` takes what y gives up to what x gains. Nothing here knows of frontiers.
    """
    (n, m), (rows, columns) = margins, alpha.shape

    def sides(unknowns):
        a, b, wages = np.split(unknowns, [rows, rows + columns])
        wages = wages.reshape(alpha.shape)
        return (
            a[:, None] + (alpha + kept(wages)) / scales[0],
            b + (gamma - wages) / scales[1],
            wages,
        )

    def equations(unknowns):
        supply, demand, _ = sides(unknowns)
        totals = np.append(np.exp(supply).sum(1) / n, np.exp(demand).sum(0) / m)
        balance = unknowns[:rows].mean() - unknowns[rows : rows + columns].mean()
        return np.concatenate([(supply - demand).ravel(), np.log(totals), [balance]])

    found = optimize.least_squares(equations, np.zeros(rows + columns + alpha.size), xtol=1e-14)
    assert found.cost < 1e-15
    supply, _, wages = sides(found.x)
    return np.exp(supply), wages


def simulated(kept, observed, scales=(1.0, 1.0), level=0.0):
    rng, counts, wages = np.random.default_rng(0), [], []
    safety, output = rng.normal(size=(2, 30, 6, 5))
    for own in zip(0.5 * safety - level, output + level):
        margins = rng.dirichlet(np.full(6, 8.0)), rng.dirichlet(np.full(5, 8.0))
        masses, gross = clearing_wages(*own, margins, kept, scales)
        counts.append(rng.poisson(200_000 * masses))
        wage = gross if observed == "paid" else kept(gross)
        wages.append(wage + rng.normal(0, 0.1, wage.shape))
    columns = {"safety": safety, "output": output}
    return eq.MatchingData.from_arrays(counts, columns, transfers=wages, transfer_is=observed)


def taxed(theta, cells):
    alpha, gamma = theta["amenity"] * cells["safety"], theta["output"] * cells["output"]
    top = eq.LTU(alpha + 0.2 * theta["rate"], gamma, 1 / (2 - theta["rate"]))
    return eq.intersection(eq.LTU(alpha, gamma, 0.5), top)


def after_tax(wage):
    return wage - 0.4 * np.maximum(wage - 0.2, 0)


START, TRUTH = (
    {"amenity": 0.2, "output": 0.5, "rate": 0.2},
    {"amenity": 0.5, "output": 1.0, "rate": 0.4},
)


def test_paid_and_received_are_gross_and_net_wages():
    masses, gross = clearing_wages(ALPHA, GAMMA, (N, M), after_tax)
    found = eq.match(taxed(TRUTH, {"safety": 2 * ALPHA, "output": GAMMA}), N, M)
    close([found.mu, found.paid, found.received], [masses, gross, after_tax(gross)], 1e-7)
    close(found.transfers, found.paid + found.received, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("observed", ["paid", "received"])
def test_a_tax_from_gross_or_net_wages(observed):
    fit = eq.fit(eq.MatchingModel(taxed, START), simulated(after_tax, observed))
    within_errors(fit, TRUTH | {"transfer:sd": 0.1})
    assert f"Transfers        {observed}:" in fit.summary()


@pytest.mark.slow
def test_a_tax_with_scales():
    data = simulated(after_tax, "paid", (0.5, 0.8), level=0.5)
    fit = eq.fit(eq.MatchingModel(taxed, START, scales=(0.3, 0.3)), data)
    within_errors(fit, TRUTH | {"scale:x": 0.5, "scale:y": 0.8, "transfer:level": 0.5})
    table = fit.predict()
    close(table["received"], after_tax(table["paid"]), 0.02)
    assert fit.theta["model"].keys() == START.keys() and fit.r_squared > 0.9


def under_etu(wage):  # exp(u / 3) + exp(v / 3) = 2, in deviations from alpha and gamma
    return 3 * np.log(np.maximum(2 - np.exp(-wage / 3), 1e-9))


@pytest.mark.parametrize(
    ("frontier", "kept"),
    [
        (eq.ETU(ALPHA, GAMMA, 3.0), under_etu),
        (eq.ITU(lambda u, v: (u + 0.7 * v) / 1.7, ALPHA, GAMMA), lambda wage: 0.7 * wage),
    ],
)
def test_the_level_is_inside_a_frontier_with_no_closed_form(frontier, kept):
    masses, gross = clearing_wages(ALPHA - 3, GAMMA + 3, (N, M), kept, (0.5, 0.8))
    found = eq.match(Scaled.of(frontier, np.array([0.5, 0.8]), np.array(3.0)), N, M)
    close([found.mu, found.paid, found.received], [masses, gross, kept(gross)], 1e-7)


SAFETY, OUTPUT = np.random.default_rng(0).normal(size=(2, 4, 4))
HIGH_WAGES = {"amenity": 0.5, "output": 1.0, "scale:x": 0.8, "scale:y": 1.2, "transfer:level": 10.0}


def bracketed(theta, cells):
    alpha, gamma = theta["amenity"] * cells["safety"], theta["output"] * cells["output"]
    top = eq.LTU(alpha + cells["rate"] * cells["threshold"], gamma, 1 / (2 - cells["rate"]))
    return eq.intersection(eq.LTU(alpha, gamma, 0.5), top)


BRACKETED = eq.MatchingModel(bracketed, {"amenity": 0.4, "output": 0.9}, scales=(1.0, 1.0))


def labour_market(params, margins, rate, threshold):
    """The masses, the gross and net wages, and each type's welfare."""

    def kept(wage):
        return wage - rate * np.maximum(wage - threshold, 0)

    level, x, y = (params[name] for name in ("transfer:level", "scale:x", "scale:y"))
    alpha, gamma = params["amenity"] * SAFETY - level, params["output"] * OUTPUT + level
    total = margins[0].sum()
    shares, gross = clearing_wages(alpha, gamma, np.divide(margins, total), kept, (x, y))
    workers = x * special.logsumexp((alpha + kept(gross)) / x, 1)
    firms = y * special.logsumexp((gamma - gross) / y, 0)
    return total * shares.ravel(), gross.ravel(), kept(gross).ravel(), np.append(workers, firms)


def high_wages(threshold):
    """A table of cells with wages near 10, taxed at 30% above the threshold, and its data."""
    masses, gross, _, _ = labour_market(HIGH_WAGES, np.full((2, 4), 1e6), 0.3, threshold)
    worker, job = np.indices((4, 4)).reshape(2, -1)
    table = pd.DataFrame({"worker": worker, "job": job, "hires": masses.round()})
    table["wage"] = (gross + 0.002 * np.cos(np.arange(16))).round(4)
    table = table.assign(safety=SAFETY.ravel(), output=OUTPUT.ravel(), rate=0.3)
    table = table.assign(threshold=threshold)
    wages = {"transfer": "wage", "transfer_is": "paid"}
    return table, eq.MatchingData(table, "worker", "job", "hires", **wages)


@pytest.mark.parametrize("threshold", [0.0, 10.0], ids=["flat", "progressive"])
def test_the_level_of_wages_is_taxed(threshold, tmp_path):
    table, data = high_wages(threshold)
    fit = eq.fit(BRACKETED, data)
    close(fit.params[list(HIGH_WAGES)], list(HIGH_WAGES.values()), 0.01)
    margins = [table.groupby(side)["hires"].sum().to_numpy() for side in ("worker", "job")]
    fit.save(tmp_path / "fit")
    found = eq.load(tmp_path / "fit", BRACKETED, data).counterfactual(table.assign(rate=0.4))
    for when, rate in ("before", 0.3), ("after", 0.4):
        masses, *money = labour_market(fit.params, margins, rate, threshold)
        close(found.matches[when], masses, rtol=1e-6)
        for own, wanted in zip((found.paid, found.received, found.welfare), money):
            close(own[when], wanted, 1e-6)


def test_a_fit_saved_with_the_level_outside_the_frontier_opens_and_predicts_nothing():
    path = pathlib.Path(__file__).with_name("level_outside.eqsolve")
    with pytest.warns(UserWarning, match=r"outside the frontier.*Fit again"):
        fit = eq.load(path, BRACKETED, high_wages(10.0)[1])
    assert fit.converged and "transfer:level" in fit.summary()
    with pytest.raises(eq.InputError, match=r"outside the frontier.*Fit again"):
        fit.predict()


@pytest.mark.slow
def test_etu_with_wages_and_scales():
    model = eq.MatchingModel.linear(eq.ETU, alpha="safety", gamma="output", tau=3.0, scales=(1, 1))
    fit = eq.fit(model, simulated(under_etu, "paid", (0.5, 0.8), level=3.0))
    truth = {"alpha:safety": 0.5, "gamma:output": 1.0, "scale:x": 0.5, "scale:y": 0.8}
    within_errors(fit, truth | {"transfer:level": 3.0})


@pytest.mark.slow
@pytest.mark.parametrize("function", [eq.TU, lambda alpha, gamma: eq.LTU(alpha, gamma, 0.4)])
def test_merging_identical_people_changes_nothing(function):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 4, 60)
    y = np.clip(x + rng.integers(-2, 2, 60), 0, 3)
    table = pd.DataFrame({"x": x, "y": y, "worker": range(60), "job": range(60)})
    table["wage"] = 0.3 * x + 0.2 * y + 0.05 * x * y + rng.normal(0, 0.1, 60)
    model = eq.MatchingModel.linear(function, alpha="y", gamma="x + x:y", scales=(0.3, 0.3))
    options = {"transfer": "wage", "transfer_is": "paid", "shocks": "person"}
    merged, apart = (
        eq.fit(
            model,
            eq.MatchingData.from_couples(table, *traits, **options),
            method=eq.Nested(fixed=["scale:x"]),
        )
        for traits in (("x", "y"), (["x", "worker"], ["y", "job"]))
    )
    close(merged.params, apart.params, 1e-7)
    close(merged.se.fillna(0), apart.se.fillna(0), rtol=1e-5)
    close(merged.log_likelihood, apart.log_likelihood, 1e-8)


def test_scales_from_small_types_are_flagged():
    rng = np.random.default_rng(0)
    counts, wages = rng.poisson(20, (4, 4)), rng.normal(size=(4, 4))
    model = eq.MatchingModel.linear(eq.TU, phi="x:y", scales=(1, 1))
    for factor, flagged in ((1, True), (100, False)):
        data = eq.MatchingData.from_arrays(factor * counts, transfers=wages, transfer_is="paid")
        with pytest.warns(
            (UserWarning, RuntimeWarning)
        ) as caught:  # with no steps, it cannot converge
            eq.fit(model, data, method=eq.Nested(max_steps=0))
        assert any("bias the scales" in str(own.message) for own in caught) == flagged


def test_what_is_left_unsaid_or_cannot_be():
    counts, wages = [[30, 10], [10, 30]], [[0.1, 0.3], [-0.2, 0.0]]
    model = eq.MatchingModel.linear(eq.TU, phi="x:y")
    with pytest.warns(UserWarning, match='transfer_is="paid"'):
        unsaid = eq.fit(model, eq.MatchingData.from_arrays(counts, transfers=wages))
    halves = eq.MatchingData.from_arrays(counts, transfers=np.divide(wages, 2), transfer_is="paid")
    close(eq.fit(model, halves).params, unsaid.params * [1, 0.5], 1e-8)
    with pytest.raises(eq.InputError, match="Did you mean 'paid'"):
        eq.MatchingData.from_arrays(counts, transfers=wages, transfer_is="payed")
    with pytest.raises(eq.InputError, match="need transfer="):
        scaled = eq.MatchingModel.linear(eq.TU, phi="x:y", scales=(1, 1))
        eq.fit(scaled, eq.MatchingData.from_arrays(counts))

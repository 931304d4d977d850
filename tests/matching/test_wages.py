"""Gross and net wages, scales of shocks, and shocks attached to people. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import eqsolve as eq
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
    for own in zip(0.5 * safety, output):
        margins = rng.dirichlet(np.full(6, 8.0)), rng.dirichlet(np.full(5, 8.0))
        masses, gross = clearing_wages(*own, margins, kept, scales)
        counts.append(rng.poisson(200_000 * masses))
        wage = gross if observed == "paid" else kept(gross)
        wages.append(level + wage + rng.normal(0, 0.1, wage.shape))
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
    data = simulated(after_tax, "paid", (0.5, 0.8), level=3.0)
    fit = eq.fit(eq.MatchingModel(taxed, START, scales=(0.3, 0.3)), data)
    within_errors(fit, TRUTH | {"scale:x": 0.5, "scale:y": 0.8, "transfer:level": 3.0})
    table = fit.predict()
    close(table["received"] - 3, after_tax(table["paid"] - 3), 0.02)
    assert fit.theta["model"].keys() == START.keys() and fit.r_squared > 0.9


@pytest.mark.slow
def test_etu_with_wages_and_scales():
    def kept(wage):  # exp(u / 3) + exp(v / 3) = 2, in deviations from alpha and gamma
        return 3 * np.log(np.maximum(2 - np.exp(-wage / 3), 1e-9))

    model = eq.MatchingModel.linear(eq.ETU, alpha="safety", gamma="output", tau=3.0, scales=(1, 1))
    fit = eq.fit(model, simulated(kept, "paid", (0.5, 0.8), level=3.0))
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

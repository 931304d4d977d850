"""The trials' checks of first stages, moments, sensitivity and robust sets."""

import numpy as np
import scipy.linalg

from tests.trials import common
from tests.trials.common import agree, refused, same
from tests.trials.demand import reference_estimates as est
from tests.trials.demand import reference_instruments as iv
from tests.trials.demand import reference_model as ref
from tests.trials.demand import tables

CHECKS, checking = common.registry()


def excluded(t, side="demand"):
    return [name for name in t.world.products if name.startswith(f"{side}_instruments")]


def terms(t):
    """The names of the mean's endogenous and exogenous terms."""
    names = ref.of_kind("beta", t.params)
    return [k for k in names if "prices" in k], [k for k in names if "prices" not in k]


def matrix(t, names):
    return t.sample.matrix(names) if names else np.zeros((t.world.present.sum(), 0))


def matrices(t):
    """The endogenous terms, the excluded instruments, and the exogenous terms with any dummies."""
    endogenous, exogenous = terms(t)
    given = np.column_stack([matrix(t, exogenous), t.sample.dummies()])
    return matrix(t, endogenous), matrix(t, excluded(t)), given


@checking("first_stage")
def first_stage(t):
    if t.kind not in ("GMM", "constants"):
        with refused("first_stage", "no instruments"):
            t.fit.first_stage()
        return
    table, (x, z, w) = t.fit.first_stage(nonlinear=False), matrices(t)
    clusters = t.clusters if t.kind == "GMM" else None
    same("first_stage", sorted(table.index), sorted(terms(t)[0]))
    for k, name in enumerate(terms(t)[0]):
        wanted = iv.first_stage(x[:, k], z, w, clusters)
        wanted["conditional_F"] = iv.first_stage(x[:, k], z, w, clusters, np.delete(x, k, 1))["F"]
        agree("first_stage", table.loc[name, list(wanted)], list(wanted.values()))
    free = [label for label in t.theta if label not in t.held]
    if t.kind != "GMM" or t.family.survey or "cost:x" in t.params or not free:
        return
    table, slopes = t.fit.first_stage(nonlinear=True), est.slopes(t.sample.xi, t.params, free)
    for k, label in enumerate(free):
        others = np.column_stack([x, np.delete(slopes, k, 1)])
        wanted = [iv.first_stage(slopes[:, k], z, w, clusters, own)["F"] for own in (None, others)]
        rtol = 0.1 if t.d.rule == "default" else 1e-3
        agree("first_stage of theta", table.loc[label, ["F", "conditional_F"]], wanted, rtol)


@checking("moments", "sensitivity")
def moments(t):
    if t.kind != "GMM":
        for name in ("moments", "sensitivity"):
            with refused(name, "no moments"):
                getattr(t.fit, name)()
        return
    sample, rows, labels = t.sample, t.world.present.sum(), list(t.params)
    instruments, names = sample.instruments(t.params), [*excluded(t), *terms(t)[1]]
    if costs := ref.of_kind("cost", t.params):
        names += [*excluded(t, "supply"), *(f"cost:{name}" for name in costs)]
    names += list(tables.MOMENTS) * bool(t.family.survey)

    def by_row(params):
        errors = sample.xi, sample.omega
        return np.hstack([z * error(params)[:, None] for z, error in zip(instruments, errors)])

    def surveyed(params):
        if sample.survey is None:
            return np.zeros(0), np.zeros((0, 0))
        found, cov = est.survey_moments(t.model, params, t.world, sample.delta(params))
        return sample.survey[0] - found, cov / sample.survey[1]

    def values(params):
        return np.concatenate([by_row(params).mean(0), surveyed(params)[0]])

    found, rtol = t.fit.moments(), 0.02 if t.d.rule == "default" else 1e-5
    same("moments", sorted(found.values.index), sorted(names))
    totals = iv.by_unit(by_row(t.params) - by_row(t.params).mean(0), t.clusters)
    cov = scipy.linalg.block_diag(totals.T @ totals / rows, rows * surveyed(t.params)[1])
    sd, jacobian = np.sqrt(np.diag(cov)), est.slopes(values, t.params, labels)
    agree("moments values", found.values[names], values(t.params), 0, rtol * sd)
    agree("moments covariance", found.covariance.loc[names, names], cov, 0, rtol * np.outer(sd, sd))
    slack = rtol * sd[:, None] * np.abs(jacobian / sd[:, None]).max(0)
    agree("moments jacobian", found.jacobian.loc[names, labels], jacobian, 0, slack)
    objective = rows * found.values @ found.weights @ found.values
    agree("moments weights", objective, t.wanted.objective, 10 * rtol, rtol)
    # The reference's covariance is Λ S Λᵀ / N for its own Λ, which also solves Λ G = −I.
    table, free = t.fit.sensitivity()[names], t.wanted.free
    slopes, se = table.loc[free].to_numpy(), np.sqrt(np.diag(t.wanted.cov))
    loose = 0.1 if t.d.rule == "default" else 1e-3
    agree("sensitivity", slopes @ cov @ slopes.T / rows, t.wanted.cov, 0, loose * np.outer(se, se))
    identity = slopes @ jacobian[:, [labels.index(label) for label in free]]
    agree("sensitivity", identity * se / se[:, None], -np.eye(len(free)), 0, 10 * loose)
    assert not table.drop(free).to_numpy().any(), "sensitivity: a fixed parameter moves"


@checking("robust_set")
def robust_set(t):
    """Only linear models are inverted here. tests/demand/test_instruments.py has the others."""
    if t.kind != "GMM":
        with refused("robust_set", "no moments"):
            t.fit.robust_set(t.fit.params.index[0])
        return
    if t.theta or not terms(t)[0]:
        return
    (x, z, w), label, level = matrices(t), f"beta:{terms(t)[0][0]}", t.rng.choice([0.9, 0.95])
    if t.clusters is not None and len(np.unique(t.clusters)) <= z.shape[1]:
        with refused("robust_set", "more clusters"):
            t.fit.robust_set(label)
        return
    with common.only_warnings("The set is empty"):
        pieces = t.fit.robust_set(label, level)
    xi, centre, se = t.sample.xi(t.params), t.params[label], t.fit.se[label]
    critical = iv.critical_value(level, z.shape[1] - x.shape[1] + 1, w, t.clusters)

    def statistic(value):
        def turned(angle):
            error = np.cos(angle) * (xi - (value - centre) * x[:, 0]) + np.sin(angle) * x[:, -1]
            return iv.s_statistic([(error, z, w)], t.clusters)

        return turned(0) if x.shape[1] == 1 else iv.least(turned, np.linspace(-1.6, 1.6, 65))

    for end in pieces.to_numpy()[np.isfinite(pieces.to_numpy())]:
        agree("robust_set end", statistic(end), critical, 1e-5)
    for value in centre + se * np.array([-1e4, -6, -2, 0, 1, 3, 1e4]):
        agree("robust_set", iv.holds(pieces, value), statistic(value) <= critical, 0)

"""The models of the trials, each written twice: for eqsolve, and for the reference.

Compiling takes most of the time. So each model has one padded shape, for its trials to share their
programs, and only some models get the outputs that need further programs.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

import eqsolve as eq

linear = eq.MatchingModel.linear


@dataclasses.dataclass(frozen=True)
class Item:
    """`make(**options)` gives eqsolve's model, and `reference` more fields of the reference's."""

    name: str
    make: Callable
    truth: dict[str, float]
    utilities: Callable
    shape: tuple[int, int, int] = (3, 3, 4)
    reference: dict = dataclasses.field(default_factory=dict)
    rule: str = "Balanced"
    estimators: tuple[str, ...] = ("MLE",)
    absorb: tuple[tuple[str, ...], ...] = ((),)  # the choices
    couples: int = 0  # in each market, if the table has a row for each
    indexes_by_type: bool = False
    # Of "model errors", "first market", "bootstrap", "unequal totals", and the methods whose
    # intervals are checked: "predict" and "counterfactual".
    costly: tuple[str, ...] = ()
    share: int = 1  # of the trials


def joint(*terms, offset=False):
    """Half of the surplus for each side."""

    def utilities(params, column):
        phi = sum(params[f"phi:{term}"] * _term(term, column) for term in terms)
        phi = phi + column("u") * 0 + offset * column("exposure")
        return phi / 2, phi / 2

    return utilities


def separate(alpha, gamma):
    def utilities(params, column):
        return tuple(
            sum(params[f"{field}:{term}"] * _term(term, column) for term in terms)
            for field, terms in (("alpha", alpha), ("gamma", gamma))
        )

    return utilities


def _term(name, column):
    if name == "I(abs(s - t))":
        return np.abs(column("s") - column("t"))
    return np.prod([column(own) for own in name.split(":")], 0) if name != "Intercept" else 1.0


def _halfway(u, v):
    return (u + v) / 4 + (jnp.logaddexp(u, v) - jnp.log(2)) / 2


def _build(theta, cells):
    alpha = theta["taste"][cells["origin"]] * cells["u"]
    return eq.ITU(_halfway, alpha, jnp.exp(theta["log_gain"]) * cells["v"])


def _built(params, column):
    alpha = sum(params[f"taste[{k}]"] * (column("x") == k) for k in range(3)) * column("u")
    return alpha, np.exp(params["log_gain"]) * column("v")


SURPLUS = {"phi:u": 0.8, "phi:v": -0.5}
FLOWS = {"phi:u": 0.4, "phi:v": -0.3}
SIDES = {"alpha:u": 0.7, "gamma:v": -0.6}
NTU, ONE_MARKET = {"frontier": "NTU"}, (1, 3, 4)
WAGES = {"alpha:t": 0.3, "gamma:s": 0.5, "gamma:s:t": 1.2, "scale:x": 0.6, "scale:y": 0.5}

MENU = [
    Item(
        "TU",
        lambda **options: linear(eq.TU, phi="u + v", **options),
        SURPLUS,
        joint("u", "v"),
        estimators=("MLE", "MLE", "MLE", "MinimumDistance"),
        costly=("model errors", "first market", "unequal totals", "predict", "counterfactual"),
        share=4,
    ),
    Item(
        "TU in one market",
        lambda **options: linear(eq.TU, phi="u + v", **options),
        SURPLUS,
        joint("u", "v"),
        ONE_MARKET,
        costly=("model errors", "bootstrap"),
        share=2,
    ),
    Item(
        "gravity",
        lambda **options: linear(eq.NTU, phi="u + v", offset="exposure", **options),
        FLOWS,
        joint("u", "v", offset=True),
        reference=NTU,
        rule="Pin",
        absorb=((), (), ("pair",), ("regime",), ("pair", "regime")),
        costly=("model errors", "unequal totals", "counterfactual"),
        share=6,
    ),
    Item(
        "effects alone",
        lambda **options: linear(eq.TU, phi="0", offset="exposure", **options),
        {},
        joint(offset=True),
        absorb=((), ("pair",), ("regime",)),
    ),
    Item(
        "TU with singles, and one type on a side",
        lambda **options: linear(eq.TU, phi="u + v", **options),
        {"phi:Intercept": -0.5} | SURPLUS,
        joint("Intercept", "u", "v"),
        (3, 1, 4),
        {"singles": True},
        estimators=("GMM",),
        costly=("predict",),
        share=2,
    ),
    Item(
        "ETU with singles",
        lambda **options: linear(eq.ETU, alpha="u", gamma="0 + v", **options),
        {"alpha:Intercept": -0.3} | SIDES,
        separate(["Intercept", "u"], ["v"]),
        ONE_MARKET,
        {"frontier": "ETU", "singles": True},
        estimators=("MLE", "MLE", "MinimumDistance"),
        costly=("model errors", "predict"),
        share=2,
    ),
    Item(
        "ETU",
        lambda **options: linear(eq.ETU, alpha="u", gamma="v", **options),
        SIDES,
        separate(["u"], ["v"]),
        reference={"frontier": "ETU"},
        rule="Mean",
        costly=("counterfactual",),
        share=2,
    ),
    Item(
        "LTU with net wages",
        lambda **options: linear(eq.LTU, alpha="u", gamma="v", weight=0.3, **options),
        SIDES | {"transfer:sd": 0.2},
        separate(["u"], ["v"]),
        reference={"weight": 0.3, "transfer_is": "received"},
        rule="Pin",
        costly=("model errors", "counterfactual"),
        share=2,
    ),
    Item(
        "a frontier of one's own",
        lambda **options: eq.MatchingModel(
            _build, {"log_gain": 0.0, "taste": [0.5] * 3}, **options
        ),
        {"log_gain": -0.3, "taste[0]": 0.3, "taste[1]": 0.6, "taste[2]": 0.9},
        _built,
        reference={"frontier": "halfway"},
        indexes_by_type=True,
    ),
    Item(
        "couples",
        lambda **options: linear(eq.TU, phi="I(abs(s - t)) + s:t", **options),
        {"phi:I(abs(s - t))": -0.5, "phi:s:t": 0.5},
        joint("I(abs(s - t))", "s:t"),
        (2, 3, 4),
        couples=300,
        costly=("model errors", "first market", "predict"),
    ),
    Item(
        "couples' wedges in money, with shocks for each person",
        lambda **options: linear(eq.TU, alpha="t", gamma="s + s:t", scales=(0.5, 0.5), **options),
        WAGES | {"transfer:level": 1.0, "transfer:sd": 0.4},
        separate(["t"], ["s", "s:t"]),
        ONE_MARKET,
        {"transfer_is": "wedge", "by_person": True},
        couples=600,
        costly=("counterfactual",),
    ),
]

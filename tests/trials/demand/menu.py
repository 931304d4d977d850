"""The models that the trials draw from, each as the library takes it and as the reference does.

A compiled program is shared by all the trials of one family and shape, so the families are few.
The terms of the mean, the estimator, the ids and the new inputs cost no compilation, and vary.
"""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np

import eqsolve as eq
from tests.trials.demand import reference_model as ref

TASTE_FOR_X = {"truth": {"sigma:x": 0.9}, "random": ("x",)}
DEMOGRAPHICS = {
    "truth": {"sigma:x": 0.9, "pi:prices:income": 0.4},
    "random": ("prices", "x"),
    "rules": ("agents",),
    "prices": ("prices",),
}
PANEL = {"people": True, "products": False, "shapes": ("several", "several", "one market")}


@dataclasses.dataclass(frozen=True)
class Family:
    truth: dict  # the parameters beside the mean's
    random: tuple = ()
    lognormal: dict = dataclasses.field(default_factory=dict)
    rules: tuple = (None,)
    prices: tuple = ("prices", "prices", "log(prices)", "I(prices * (1 + tax))")  # in the mean
    shapes: tuple = ("several",)
    outside: tuple = (True,)
    estimators: tuple = ("GMM",)
    xi: bool = True
    people: bool = False  # whether the data are individual choices
    products: bool = True  # or else the choices hold everything, and the mean is product dummies
    survey: bool = False
    own: str | None = None  # the name of a user's `build`
    frequency: int = 2


COSTS = {"cost:Intercept": 0.0, "cost:x": 0.1, "cost:w": 0.3}
TRAVEL = {"individual:prices": -1.0, "individual:time": -0.7}
FAMILIES = {
    "logit": Family(
        {},
        shapes=("several", "several", "one good", "one market"),
        estimators=("GMM", "GMM", "MLE"),
        frequency=6,
    ),
    "nested": Family({"rho": 0.4}, estimators=("GMM", "MLE")),
    "nests": Family({"rho:0": 0.3, "rho:1": 0.5, "sigma:x": 0.9}, ("x",), rules=("product",)),
    "mixed": Family(
        **TASTE_FOR_X, rules=("product", "default"), estimators=("GMM", "GMM", "MLE"), frequency=4
    ),
    "no outside": Family(
        **TASTE_FOR_X, rules=("Sobol",), outside=(False,), estimators=("GMM", "MLE")
    ),
    "demographics": Family(**DEMOGRAPHICS, shapes=("several", "several", "one good"), frequency=3),
    "survey": Family(**DEMOGRAPHICS, survey=True),
    "lognormal": Family(
        {"sigma:prices": 0.3, "mu:prices": 1.0},
        ("prices",),
        {"prices": -1},
        rules=("product",),
        prices=(None,),
    ),
    "supply": Family({"sigma:x": 0.9} | COSTS, ("x",), rules=("product",), frequency=3),
    "income": Family({"money": 6.0}, rules=("agents",), prices=(None,), own="income"),
    "counts": Family(**TASTE_FOR_X, rules=("product",), xi=False, estimators=("MLE",), frequency=1),
    "conditional": Family(
        {"individual:time": -0.7}, outside=(True, False), xi=False, people=True, frequency=3
    ),
    "constants": Family({"individual:time": -0.7}, people=True),
    "panel": Family(
        TRAVEL | {"sigma:time": 1.0},
        ("time",),
        rules=("product", "default", "own draws"),
        outside=(False,),
        xi=False,
        frequency=3,
        **PANEL,
    ),
    "correlated": Family(
        {"individual:prices": -1.0, "individual:comfort": 0.5, "mu:time": 0.0}
        | {"sigma:time": 0.7, "sigma:comfort:time": 0.4, "sigma:comfort": 1.2},
        ("time", "comfort"),
        {"time": -1},
        rules=("product",),
        xi=False,
        frequency=1,
        **PANEL | {"shapes": ("several",)},
    ),
    "classes": Family(
        {"class1:prices": -0.8, "class1:time": -2.0, "class2:prices": -2.0, "class2:time": 0.3}
        | {"log_odds:class2": -0.2},
        ("prices", "time"),
        outside=(False,),
        xi=False,
        **PANEL | {"shapes": ("several",)},
    ),
    "random constant": Family(
        TRAVEL, rules=("product",), xi=False, frequency=1, **PANEL | {"shapes": ("several",)}
    ),
    "impatience": Family(
        {"individual": -1.0, "mean": -0.5, "spread": 0.8},
        rules=("product",),
        xi=False,
        own="impatience",
        frequency=1,
        **PANEL | {"shapes": ("several",)},
    ),
}
# Some draws of a family are turned into a variant of it, which has no frequency of its own.
VARIANTS = {"nested": "negative nesting", "impatience": "mistakes"}
FAMILIES["negative nesting"] = Family({"rho": -0.5}, estimators=("GMM", "MLE"), frequency=0)
FAMILIES["mistakes"] = dataclasses.replace(
    FAMILIES["impatience"],
    truth={"individual": -3.0, "mean": 0.0, "spread": 1.2, "mistakes": -1.5},
    frequency=0,
)
EXTRAS = {  # the mean's last term, by its label
    "gas": "gas",
    "I(gas == 1)": "I(gas == 1)",
    "C(gas)[T.1]": "C(gas)",
    "fuel[T.petrol]": "fuel",
    "I(gas * factor[0])": "I(gas * factor[0])",
    "prices:x": "prices:x",
}
PRICES = {"prices": -2.5, "log(prices)": -4.0, "I(prices * (1 + tax))": -2.2}


def pick(rng, options):
    return options[rng.integers(len(options))]


def draw_design(rng, name):
    """Every choice that a trial makes of its model, its estimator and its tables."""
    if np.random.Generator(rng.bit_generator.jumped()).random() < 0.4:  # `rng` does not advance
        name = VARIANTS.get(name, name)
    family = FAMILIES[name]
    d = types.SimpleNamespace(family=name)
    d.shape, d.outside = pick(rng, family.shapes), pick(rng, family.outside)
    d.rule, d.price = pick(rng, family.rules), pick(rng, family.prices)
    several, has_costs = d.shape == "several", "cost:x" in family.truth
    d.unequal = several and family.products and rng.random() < 0.5
    d.equal_prices = (
        several and d.outside and not (has_costs or family.people) and rng.random() < 0.2
    )
    d.extra = pick(rng, list(EXTRAS)[: None if d.price == "prices" else -1])
    d.log_costs = has_costs and rng.random() < 0.5
    d.estimator = "MLE" if family.people else pick(rng, family.estimators)
    d.steps = pick(rng, [1, 2, 2]) if d.estimator == "GMM" else None
    d.initial_update = d.estimator == "GMM" and (family.survey or rng.random() < 0.15)
    d.se = pick(rng, ["robust", "robust", "cluster", *["model"] * (d.estimator == "MLE")])
    if d.shape == "one market" and not family.people:
        d.se = "robust" if d.estimator == "GMM" else "model"
    d.product_ids = pick(rng, ["counted", "text", "sparse", *[None] * (not family.people)])
    d.absorb = ()
    if family.xi and d.outside and d.shape != "one market" and not family.people:
        options = [("quarter",), ("brand",), ("brand", "quarter"), ("product_ids",)]
        options = options[: 1 if d.shape == "one good" else 4 if d.product_ids else 3]
        d.absorb = pick(rng, options) if rng.random() < 0.4 else ()
    d.market_ids, d.firm_ids = (pick(rng, ["counted", "text", "sparse"]) for _ in range(2))
    d.shuffled = rng.random() < 0.5
    d.index = pick(rng, ["reset", "reset", "kept", "text", *["repeated"] * bool(d.product_ids)])
    d.owners = pick(rng, ["firm_ids"] * 4 + ["ownership0", "ownership1", "ownership_0"])
    d.agents_total = 0.95 if name == "demographics" and rng.random() < 0.3 else 1.0
    d.fixed = name in ("demographics", "nests", "correlated") and rng.random() < 0.2
    d.method = "MPEC" if name == "nested" and rng.random() < 0.3 else "Nested"
    d.second_start = name in ("mixed", "nested", "panel") and rng.random() < 0.2
    d.loaded = rng.random() < 0.25
    if family.people:
        d.people = pick(
            rng,
            ["distinct", *["within markets", "across markets"][: several * (1 + (not family.xi))]]
            + ["one occasion each"] * family.products,
        )
        d.agent_ids, d.choice_ids = (
            pick(rng, ["counted", "text", "sparse"]),
            pick(rng, ["all", "own"]),
        )
        d.sampling_weights = rng.random() < 0.3
        d.closed = pick(rng, [None, "no row", "availability"])
    return d


def dummies(names, first):
    """The terms of `C(product_ids)`, in sorted order, each with its slot."""
    slots = np.argsort(names.products[:4])
    return {f"C(product_ids)[{'T.' * first}{names.products[j]}]": j for j in slots[first:]}


def truth_of(d, names):
    """The true parameters, by label."""
    family = FAMILIES[d.family]
    theta = {
        f"rho:{names.nests[int(label[4:])]}" if label.startswith("rho:") else label: value
        for label, value in family.truth.items()
    }
    if d.family == "supply" and not d.log_costs:
        theta["cost:Intercept"] = 1.0
    if d.family == "random constant":
        theta[f"sigma:{next(iter(dummies(names, 0)))}"] = 1.5
    if not family.products:
        mean = {term: 0.2 * slot - 0.3 for term, slot in dummies(names, 1).items()}
        # If a good were chosen only by mistake, the estimate of its constant would not exist.
        level = 5.0 if d.family == "mistakes" else 0.8
        mean = ({"Intercept": level} if d.outside else {}) | mean
    else:
        level = {"log(prices)": 0.4, None: 1.0 if family.own else 2.6}.get(d.price, 2.4)
        level += 1.8 * family.people  # so that nearly always every good is chosen by someone
        mean = {"z": 0.3} if d.absorb or not d.outside else {"Intercept": level}
        mean |= {d.price: PRICES[d.price]} if d.price else {}
        mean |= {"x": 0.5, d.extra: 0.15 if d.extra == "prices:x" else 0.3}
    return {f"beta:{term}": value for term, value in mean.items()} | theta


def reference_model(d, names):
    family = FAMILIES[d.family]
    terms = {
        term: lambda columns, slot=slot: 1.0 * (columns["slot"] == slot)
        for first in (0, 1)
        for term, slot in ({} if family.products else dummies(names, first)).items()
    }
    random = tuple(dummies(names, 0)) if d.family == "random constant" else family.random
    shocked = [term for term in random if f"sigma:{term}" in truth_of(d, names)]

    def income(params, c):
        return params["money"] * np.log(1 - ref.FACTOR * c["prices"] / (8 + c["income"]))

    def impatience(params, c):
        dislike = np.exp(params["mean"] + params["spread"] * c["nodes0"])
        return params["individual"] * c["prices"] - ref.FACTOR * dislike * c["time"]

    own = {"income": income, "impatience": impatience}.get(family.own)
    nodes = {term: f"nodes{k}" for k, term in enumerate(shocked)}
    return ref.Model(random, nodes, family.lognormal, own, terms, d.absorb, d.log_costs)


def library_model(d, names, start):
    """The model, and a function that changes every variable that it has closed over."""
    family, factor, scale = FAMILIES[d.family], np.array([ref.FACTOR]), ref.FACTOR

    def tamper():
        nonlocal scale
        factor[0], scale = 0.4, 0.7

    def income(theta, market):
        def utility(delta, income):
            return delta + theta["money"] * jnp.log(1 - scale * market["prices"] / (8 + income))

        return eq.NARUM(utility, eq.Draws(market["income"], market["weights"]))

    def impatience(theta, market):
        def utility(delta, node):
            dislike = jnp.exp(theta["mean"] + theta["spread"] * node[0])
            return (
                delta
                + theta["individual"] * market["prices"]
                - factor[0] * dislike * market["time"]
            )

        demand = eq.NARUM(utility, eq.Draws(*market.nodes(1)))
        if "mistakes" in theta:
            return eq.with_mistakes(demand, jax.nn.sigmoid(theta["mistakes"]))
        return demand

    mean = "C(product_ids)"
    if family.products:
        first = "z" if "beta:z" in start else "1"
        mean = " + ".join(filter(None, [first, d.price, "x", EXTRAS[d.extra]]))
    options = {"xi": family.xi, "absorb": list(d.absorb) or None}
    if d.estimator == "MLE" and family.xi and not family.people:
        options["endogenous"] = ()
    if "cost:x" in start:
        options["supply"] = eq.Supply("1 + x + w", log=d.log_costs)
    if family.own:
        build = {"income": income, "impatience": impatience}[family.own]
        return eq.DemandModel(mean, build, {k: start[k] for k in family.truth}, **options), tamper
    if individual := ref.of_kind("individual", start):
        options["individual"] = " + ".join(["0", *individual])
    if rhos := [start[label] for label in sorted(start) if label.startswith("rho")]:
        options["rho"] = rhos if len(rhos) > 1 else rhos[0]
    random = " + ".join(["0", *(family.random or ["C(product_ids)"])])
    if d.family == "classes":
        return eq.DemandModel.latent_class_logit(mean, random=random, classes=2, **options), tamper
    if not ref.of_kind("sigma", start):
        return (eq.DemandModel.nested_logit if rhos else eq.DemandModel.logit)(
            mean, **options
        ), tamper
    if "pi:prices:income" in start:
        pi = {"prices": {"income": start["pi:prices:income"]}}
        options |= {"demographics": "0 + income", "pi": pi}
    sigma = matrices(d, names, start)["sigma"]
    options |= {"random": random, "sigma": sigma, "lognormal": family.lognormal}
    return eq.DemandModel.mixed_logit(mean, **options), tamper


def matrices(d, names, params):
    """The entries of `fit.theta` that the manual describes."""
    family, random = FAMILIES[d.family], reference_model(d, names).random
    if family.own:
        return {label: params[label] for label in family.truth}
    found = {}
    if ref.of_kind("sigma", params):
        labels = [[f"sigma:{a}" + f":{b}" * (a != b) for b in random] for a in random]
        found["sigma"] = np.array([[params.get(label, 0.0) for label in row] for row in labels])
    if ref.of_kind("pi", params):
        found["pi"] = np.array([[params.get(f"pi:{term}:income", 0.0)] for term in random])
    return found

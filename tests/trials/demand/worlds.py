"""Made-up markets for a design, with the shares or the choices that the reference gives them.

The unobserved qualities are small and the instruments strong, so that every fit should converge.
"""

import dataclasses

import numpy as np
import scipy.stats

import eqsolve as eq
from tests.trials.demand import reference_estimates as est
from tests.trials.demand import reference_model as ref
from tests.trials.demand.menu import FAMILIES

RESPONDENTS = 20_000


def size_of(d):
    """Markets and goods. There is one more slot than goods, for an entrant."""
    family = FAMILIES[d.family]
    if d.shape == "one market":
        return 1, 4 if family.people else 16
    return (8 if family.products else 3) if family.people else 40, 1 if d.shape == "one good" else 4


def rule_of(d, finer=1):
    """The rule of integration that the user gives, if any."""
    if d.rule == "product":
        return eq.GaussHermite((5 if d.family == "correlated" else 7) * finer)
    return eq.Sobol(16 * finer) if d.rule == "Sobol" else None


def consumers_of(d, model, person, rng, finer=1):
    dimensions, occasions = max(len(model.nodes), 1), len(person)
    if d.rule in ("agents", "own draws"):
        shape = person.max() + 1, 12
        weights = rng.uniform(0.5, 1.5, shape)
        if d.rule == "agents":
            weights[1::3, -3:] = 0  # so that markets differ in their number of agents
        weights *= d.agents_total / weights.sum(1, keepdims=True)
        nodes = scipy.stats.norm.ppf((np.arange(12) + rng.uniform(0.2, 0.8, shape)) / 12)
        income = rng.uniform(0, 1, shape) + rng.uniform(0, 1, (shape[0], 1))
        return {"weights": weights[person], "nodes0": nodes[person], "income": income[person]}
    nodes, weights = np.zeros((1, 1)), np.ones(1)
    if d.rule == "product":
        line, weights = np.polynomial.hermite_e.hermegauss(finer * (5 if dimensions > 1 else 7))
        grid = np.indices([len(line)] * dimensions).reshape(dimensions, -1).T
        nodes, weights = line[grid], weights[grid].prod(1)
    elif d.rule == "Sobol":
        nodes, weights = map(np.asarray, rule_of(d, finer).nodes(dimensions))
    elif d.rule == "default":  # the trapezoidal rule, which is exact here to many digits
        nodes = np.linspace(-6, 6, 49)[:, None]
        weights = np.exp(-(nodes[:, 0] ** 2) / 2)
    columns = {"weights": weights / weights.sum()} | {f"nodes{k}": v for k, v in enumerate(nodes.T)}
    return {name: np.tile(values, (occasions, 1)) for name, values in columns.items()}


def owners_of(d, firms):
    """With a matrix, firm 0 also has a stake in firm 1."""
    one, other = firms[:, :, None], firms[:, None, :]
    return (one == other) + 0.25 * (d.owners != "firm_ids") * (one == 0) * (other == 1)


def occasions_of(d, markets, rng):
    """Each occasion's market and person. All markets have as many occasions."""
    people = 20 if FAMILIES[d.family].products else 180 // markets
    counts = [rng.permutation(np.resize([2, 3, 4, 5, 6], people)) for _ in range(markets)]
    person = np.repeat(np.arange(markets * people), np.concatenate(counts))
    market = person // people
    if d.people == "one occasion each":
        return market, np.arange(len(market))
    return market, person % people if d.people == "across markets" else person


def draw_world(d, model, rng):
    family, (markets, goods) = FAMILIES[d.family], size_of(d)
    shape = markets, goods + 1
    slot = np.broadcast_to(np.arange(goods + 1), shape)
    present = slot < goods
    if d.unequal:  # the first market is always full, and with no outside good two firms remain
        dropped = rng.random(shape) < 0.25
        dropped[np.arange(markets), rng.choice([0, 2], markets)] = False
        dropped[:, [] if d.outside else [0, 2]] = dropped[0] = False
        present = present & ~dropped
    by_market = np.ones(shape[1])
    w = rng.uniform(-1, 1, (markets, 1) if d.equal_prices else shape) * by_market
    gas = np.zeros(shape)
    gas[present] = rng.permutation(np.arange(present.sum()) % 5 < 2)
    products = {
        "slot": slot,
        "product_ids": slot,
        "firm_ids": np.resize([0, 0, 1, 2], shape[1])[slot],
        "nesting_ids": rng.permuted(slot % 2, axis=1),
        "brand": (slot + np.arange(markets)[:, None] // 20) % 4,
        "quarter": np.arange(markets)[:, None] % 3 + 0 * slot,
        "sugar": np.sqrt(slot),
        "x": rng.uniform(-1, 1, shape) * (0.5 if family.people else 1.3),
        "z": rng.uniform(-1, 1, shape),
        "w": w,
        "gas": gas,
        "tax": rng.uniform(0, 0.2, (markets, 1)) * by_market,
        "prices": 1.8 + (0.2 if family.people else 0.4) * w,
    }
    market = person = np.arange(markets)
    sampling, available, personal = np.ones(markets), np.ones(shape, bool), {}
    if family.people:
        market, person = occasions_of(d, markets, rng)
        rows = len(market), shape[1]
        sampling = rng.uniform(0.5, 2, len(market))[person] ** d.sampling_weights
        available = (rng.random(rows) < 0.8) | (slot[0] % 2 == 0) | (d.closed is None)
        personal = {"time": rng.uniform(0, 2.5, rows), "comfort": rng.normal(size=rows)}
        if not family.products:
            personal["prices"] = rng.uniform(0.5, 2.5, rows)
            del products["prices"]
    consumers = consumers_of(d, model, person, rng)
    owners = owners_of(d, products["firm_ids"])
    return ref.World(
        present,
        products,
        owners,
        d.outside,
        market,
        person,
        sampling,
        available,
        personal,
        consumers,
    )


def draw_choices(model, truth, world, delta, rng):
    """Occasions × slots. Each person draws her tastes, or her class, once."""
    people, occasions = world.person.max() + 1, np.arange(len(world.person))
    nodes = {f"nodes{k}": rng.normal(size=(people, 1))[world.person] for k in range(2)}
    chances = ref.logit(model, truth, dataclasses.replace(world, consumers=nodes), delta)[0]
    weights = ref.class_weights(truth)
    chances = chances[occasions, rng.choice(len(weights), people, p=weights)[world.person]]
    choice = (chances.cumsum(1) < rng.random((len(occasions), 1))).sum(1)
    return choice[:, None] == np.arange(chances.shape[1])


def with_instruments(d, model, truth, world, quality, pinned):
    """Some functions of the traits, and δ's derivatives in θ in a world with no errors."""
    products = world.products
    columns = [products["w"], products["w"] * products["x"], products["x"] ** 2]
    theta = [label for label in truth if label.split(":")[0] not in (*est.LINEAR, "individual")]
    if theta:
        found = ref.shares(model, truth, world, ref.mean_utility(model, truth, world, quality))
        ideal = est.Sample(model, world, pinned, np.where(world.present, found, 1))
        columns += list(np.moveaxis(est.slopes(ideal.delta, truth, theta), -1, 0))
    named = {f"demand_instruments{k}": own for k, own in enumerate(columns)}
    if "cost:x" in truth:
        named |= {"supply_instruments0": columns[2], "supply_instruments1": products["gas"]}
    return world.but(**named)


def draw_sample(d, model, truth, world, pinned, rng):
    family, shape, products = FAMILIES[d.family], world.present.shape, world.products
    quality = np.zeros(shape)
    for name in d.absorb:
        level = {"log(prices)": 0.4, None: 1.0 if family.own else 2.6}.get(d.price, 2.4)
        quality += rng.normal(level / len(d.absorb), 0.2, shape[1] + 4)[products[name]]
    if family.xi and (d.estimator == "GMM" or family.people):
        world = with_instruments(d, model, truth, world, quality, pinned)
    xi = family.xi * rng.normal(0, 0.03, shape) * (1 + np.abs(products["z"]) * (d.se != "model"))
    if "cost:x" in truth:
        costs = model.linear("cost", truth, products) + rng.normal(0, 0.02, shape) + xi / 4
        costs = np.exp(costs) if d.log_costs else costs
        world = ref.bertrand(model, truth, world, quality + xi, costs)
    elif d.estimator == "GMM" and not d.equal_prices:
        world = world.but(prices=products["prices"] + xi + rng.normal(0, 0.03, shape))
    delta = ref.mean_utility(model, truth, world, quality + xi)
    if family.people:
        chosen = draw_choices(model, truth, world, delta, rng)
        found = np.where(world.present, world.average(chosen), 1) if family.xi else None
        return est.Sample(model, world, pinned, found, chosen)
    found = ref.shares(model, truth, world, delta)
    if not family.xi:
        size = rng.integers(300, 900, shape[0])
        counts = rng.multinomial(size, np.column_stack([found, 1 - found.sum(1)]))[:, :-1]
        return est.Sample(model, world, pinned, None, counts, size)
    sample = est.Sample(model, world, pinned, np.where(world.present, found, 1))
    if family.survey:
        moments, cov = est.survey_moments(model, truth, world, delta)
        sample.survey = rng.multivariate_normal(moments, cov / RESPONDENTS), RESPONDENTS
    return sample

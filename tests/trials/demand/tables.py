"""A world as the tables that a user would have: with her ids, her order of rows and her index."""

import dataclasses

import numpy as np
import pandas as pd

import eqsolve as eq
from tests.trials.demand.menu import FAMILIES
from tests.trials.demand.worlds import rule_of, size_of

MOMENTS = ["income", "income of a firm's buyers", "alike"]


def labels(kind, count, rng):
    """Sparse and text ids do not sort in the order of what they name."""
    if kind in ("counted", None):
        return np.arange(count)
    numbers = 1 + rng.choice(9 * count + 20, count, replace=False)
    return numbers if kind == "sparse" else np.array([f"n{number}" for number in numbers], object)


@dataclasses.dataclass
class Names:
    markets: np.ndarray
    products: np.ndarray
    firms: np.ndarray
    nests: np.ndarray
    people: np.ndarray

    @classmethod
    def draw(cls, d, rng):
        markets, goods = size_of(d)
        return cls(
            labels(d.market_ids, markets, rng),
            labels(d.product_ids, goods + 1, rng),
            labels(d.firm_ids, 4, rng),
            np.array(["cars", "vans"], object) if d.firm_ids == "text" else np.array([3, 7]),
            labels(getattr(d, "agent_ids", None), 1000, rng),
        )


def rows_of(mask, shuffled, rng):
    """The places where a mask is true, as a pair of index arrays in the order of a table's rows."""
    first, slot = np.nonzero(mask)
    order = rng.permutation(len(slot)) if shuffled else np.arange(len(slot))
    return first[order], slot[order]


def index_of(kind, rows):
    number = 100 * rows[0] + rows[1]
    forms = {"kept": number, "text": [f"row {n}" for n in number], "repeated": rows[1]}
    return pd.Index(forms[kind]) if kind in forms else pd.RangeIndex(len(number))


def clusters_of(d, world):
    """By market and slot, or by occasion. Under GMM some clusters are parts of a market."""
    if FAMILIES[d.family].people:
        return world.person // 2
    market = np.arange(len(world.present))[:, None] + 0 * world.present
    return 2 * market + world.products["slot"] % 2 if d.estimator == "GMM" else market // 2


def pinned_of(d, names, world, rows):
    """With no outside good, each market's first: by `product_ids`, or else by row."""
    rank = np.full(world.present.shape, np.inf)
    by_ids = np.argsort(np.argsort(names.products))[rows[1]]
    rank[rows] = by_ids if d.product_ids else np.arange(len(by_ids))
    return (rank == rank.min(1, keepdims=True)) & (not d.outside)


def products_frame(d, names, world, rows, **more):
    """`more` holds further columns by market and slot."""
    market, slot = rows
    products = {name: own[rows] for name, own in (world.products | more).items() if name != "slot"}
    frame = pd.DataFrame({"market_ids": names.markets[market]} | products)
    frame = frame.assign(
        product_ids=names.products[slot],
        firm_ids=names.firms[products["firm_ids"]],
        nesting_ids=names.nests[products["nesting_ids"]],
        brand=np.array(list("dbeac"))[products["brand"]],
        gas=products["gas"].astype(int),
        fuel=np.where(products["gas"], "petrol", "diesel"),
    )
    if d.owners != "firm_ids":
        matrix = np.full((len(frame), np.bincount(market).max()), np.nan)
        for row, (t, j) in enumerate(zip(*rows)):
            matrix[row, : np.sum(market == t)] = world.owners[t, j, slot[market == t]]
        stem, first = d.owners[:-1], int(d.owners[-1])
        frame = frame.assign(**{f"{stem}{first + k}": own for k, own in enumerate(matrix.T)})
    unused = ["product_ids"] * (not d.product_ids) + ["nesting_ids"] * ("nest" not in d.family)
    return frame.drop(columns=unused)


def person_ids(d, names, world):
    """Each occasion's `agent_ids`."""
    first = np.array([world.person[world.market == t].min() for t in range(len(world.present))])
    return names.people[world.person - first[world.market] * (d.people == "within markets")]


def choices_frame(d, names, world, rows, chosen=None):
    occasion, slot = rows
    numbers = np.arange(len(world.market))
    if d.choice_ids == "own":  # they restart for each person in each market
        key = world.market * 1000 + world.person
        numbers = numbers - np.maximum.accumulate(np.where(np.diff(key, prepend=-1), numbers, 0))
    columns = {
        "market_ids": names.markets[world.market[occasion]],
        "agent_ids": person_ids(d, names, world)[occasion],
        "choice_ids": numbers[occasion],
        "product_ids": names.products[slot],
    } | {name: own[rows] for name, own in world.personal.items()}
    if d.people == "one occasion each":
        del columns["choice_ids"]
    if chosen is not None:
        columns["chosen"] = chosen[rows]
    if d.sampling_weights:
        columns["weights"] = world.sampling[occasion]
    if d.closed == "availability":
        columns["availability"] = world.available[rows].astype(int)
    if d.se == "cluster":
        columns["clustering_ids"] = clusters_of(d, world)[occasion]
    return pd.DataFrame(columns, index_of(d.index, rows))


def listed_choices(d, world):
    """The mask of the rows in a table of choices."""
    return world.present[world.market] if d.closed == "availability" else world.open


def agents_of(d, names, world, rng, markets=None):
    """A table of agents, a rule or None."""
    if d.rule not in ("agents", "own draws"):
        return rule_of(d)
    _, first = np.unique(world.market * 1000 + world.person, return_index=True)
    listed = np.isin(np.arange(len(world.market)), first)
    listed &= markets is None or np.isin(world.market, markets)
    rows = rows_of(listed[:, None] & (world.consumers["weights"] > 0), False, rng)
    columns = {"market_ids": names.markets[world.market[rows[0]]]}
    columns |= {name: own[rows] for name, own in world.consumers.items()}
    if d.rule == "own draws":
        columns["agent_ids"] = person_ids(d, names, world)[rows[0]]
    frame = pd.DataFrame(columns)
    return frame.sample(frac=1, random_state=rng) if d.shuffled and d.rule == "agents" else frame


def survey_of(names, sample):
    if sample.survey is None:
        return ()
    firm = names.firms[0]

    def moments(answers):
        income, mean = answers["income"], answers.mean
        of_firm = mean(income, given=answers["firm_ids"] == firm)
        return dict(zip(MOMENTS, [mean(income), of_firm, mean(answers["x"] * answers.second["x"])]))

    observed, respondents = sample.survey
    observed = dict(zip(MOMENTS, observed))
    return eq.Survey(moments, observed, respondents, among=lambda answers: answers.inside)


def data_options(d):
    said = getattr(d, "people", None) in ("within markets", "across markets")
    return {"outside": d.outside} | ({"people": d.people} if said else {})

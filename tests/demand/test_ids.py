"""Who is one person, what a flag means, and how ids compare in a survey."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import eqsolve as eq
from tests.demand.test_new_inputs import FIRMS, TABLE
from tests.support import close

PERSON, TIME, GOOD = np.indices((40, 6, 3)).reshape(3, -1)
LOGIT = eq.DemandModel.logit("0", individual="0 + x", xi=False)


def panel():
    rng = np.random.default_rng(1)
    x = rng.normal(size=len(PERSON))
    utility = ((1 + rng.normal(size=40))[PERSON] * x + rng.gumbel(size=len(x))).reshape(-1, 3)
    ids = {"agent_ids": PERSON, "choice_ids": TIME, "product_ids": GOOD}
    return pd.DataFrame(ids).assign(x=x, chosen=(utility == utility.max(1)[:, None]).ravel())


PANEL = panel()


def data(choices, agents=None, **options):
    return eq.DemandData(None, agents, choices=choices, outside=False, **options)


def error_by_person(beta):
    """The sandwich, with the scores summed over each of the forty people."""
    x, chosen = (PANEL[name].to_numpy(float).reshape(40, 6, 3) for name in ("x", "chosen"))
    chances = np.exp(beta * x) / np.exp(beta * x).sum(2, keepdims=True)
    centred = x - (chances * x).sum(2, keepdims=True)
    return np.linalg.norm((chosen * centred).sum((1, 2))) / (chances * centred**2).sum()


CITIES = PANEL.assign(market_ids=PERSON // 10, agent_ids=PERSON % 10, choice_ids=6 * PERSON + TIME)
WAVES = PANEL.assign(market_ids=TIME // 3, choice_ids=TIME % 3)
WEEKS = PANEL.assign(market_ids=TIME).drop(columns="choice_ids")


@pytest.mark.parametrize(
    ("table", "people", "counts", "unsaid"),
    [
        (CITIES, "within markets", (10, 40), "across"),
        (WAVES, "across markets", (40, 80), "within"),
        (WEEKS, "across markets", (40, 240), "within"),
        (PANEL.assign(market_ids=TIME // 3), "across markets", (40, 80), "across"),
    ],
)
def test_ids_that_recur_across_markets(table, people, counts, unsaid):
    message = rf"\({counts[0]} people\).*\({counts[1]} people\). They are now read {unsaid}"
    with pytest.warns(UserWarning, match=message):
        data(table)
    fit = eq.fit(LOGIT, data(table, people=people))
    close(fit.se, error_by_person(fit.params.item()), rtol=1e-7)


def test_the_reading_of_people_carries_over_to_new_choices():
    table = CITIES.assign(weights=1 + PERSON)  # which would differ within an id across markets
    fit = eq.fit(LOGIT, data(table, people="within markets"))
    close(fit.probabilities(table.drop(columns="chosen")), fit.probabilities(), rtol=1e-12)
    with pytest.raises(eq.InputError, match="weight differs between her rows"):
        fit.probabilities(table.assign(weights=GOOD))


def test_bad_options_and_harmless_tables():
    data(PANEL.assign(market_ids=PERSON // 10, tags=[["a"]] * len(PANEL)))
    with pytest.raises(eq.InputError, match="Did you mean 'across markets'"):
        data(PANEL, people="across market")
    with pytest.raises(eq.InputError, match="individual choices"):
        eq.DemandData(TABLE, people="across markets")


def test_agents_that_name_the_people_but_are_not_their_own():
    agents = pd.DataFrame({"agent_ids": np.arange(40).repeat(2), "nodes0": [-1, 1] * 40})
    data(PANEL, agents.assign(weights=1 / 2))
    data(PANEL, agents.assign(weights=1 / 80, agent_ids=range(80)))
    with pytest.warns(UserWarning, match="weights that sum to one"):
        data(PANEL, agents.assign(weights=1 / 80))
    twice = pd.concat([agents.assign(market_ids=wave, weights=1 / 2) for wave in (0, 1)])
    data(WAVES, twice, people="across markets")
    with pytest.warns(UserWarning, match="other nodes in each"):
        data(WAVES, twice.assign(nodes0=np.arange(160.0)), people="across markets")


def test_flags_in_words_or_categories():
    is_open = PANEL["chosen"] | (np.arange(len(PANEL)) % 5 > 0)
    wanted, words = eq.fit(LOGIT, data(PANEL[is_open])).params, {True: "Yes", False: "no"}
    tagged = PANEL.assign(chosen=PANEL["chosen"].map(words), tags=[["a"]] * len(PANEL))
    for column in is_open.astype(int).astype("category"), is_open.map(words):
        fit = eq.fit(LOGIT, data(tagged.assign(availability=column)))
        close(fit.params, wanted, rtol=1e-12)
    with pytest.warns(UserWarning, match="no column 'availability'"):
        assert len(fit.probabilities(tagged)) == len(PANEL)
    with pytest.raises(eq.InputError, match=r"'availability' is blank or NaN in row 3 .*Put 1"):
        data(PANEL.assign(availability=(1.0 * is_open).mask(PANEL.index == 3)))
    with pytest.raises(eq.InputError, match="If it names the chosen good"):
        data(PANEL.assign(chosen="bus"))


def test_new_choices_may_change_a_trait_of_the_products():
    products = pd.DataFrame({"market_ids": 0, "product_ids": [0, 1, 2], "size": [1.0, 2, 4]})
    model = eq.DemandModel.logit("0 + size", individual="0 + x", xi=False)
    fit = eq.fit(model, eq.DemandData(products, choices=PANEL, outside=False))
    new = PANEL.assign(size=np.array([9.0, 2, 4])[GOOD])
    odds = np.exp(new[["size", "x"]] @ fit.params[["beta:size", "individual:x"]].to_numpy())
    wanted = odds / odds.groupby([PERSON, TIME]).transform("sum")
    close(fit.probabilities(new)["probability"], wanted, rtol=1e-10)
    with pytest.warns(UserWarning, match="'size' of the new choices differs"):
        fit.probabilities(new.assign(size=1.0 * PERSON))


AGENTS = pd.DataFrame({"market_ids": np.repeat(range(2000, 2030), 20), "weights": 0.05})
AGENTS["income"] = np.random.default_rng(0).normal(1, 0.5, 600)
NAMED = TABLE.assign(brand_ids=TABLE["firm_ids"].map({2: "b", 3: "c", 5: "a"}))


def surveyed(groups):
    def moments(answers):
        income = answers["income"]
        return {name: answers.mean(income, given=own(answers)) for name, own in groups.items()}

    model = eq.DemandModel.mixed_logit(
        "1 + prices + x", random="0 + prices", sigma=[0.0], demographics="0 + income", pi=[[0.3]]
    )
    survey = eq.Survey(moments, dict.fromkeys(groups, 1.1), 200)
    return eq.fit(model, eq.DemandData(NAMED, AGENTS, surveys=survey))


def test_ids_in_a_survey_compare_with_their_labels():
    fit = surveyed(
        {
            "firm": lambda a: a["firm_ids"] == 2,
            "text": lambda a: a["brand_ids"] == "a",
            "zero": lambda a: a["product_ids"] == 0,
            "late": lambda a: (a["market_ids"] > 2020) & (a.inside == 0),
            "loyal": lambda a: a["firm_ids"] == a.second["firm_ids"],
        }
    )
    income = AGENTS["income"].to_numpy().reshape(30, 20, 1)
    delta, prices = (own.to_numpy().reshape(30, 1, 5) for own in (fit.delta, TABLE["prices"]))
    odds = np.exp(delta + fit.params.iloc[-1] * income * prices)
    chances = odds / (1 + odds.sum(2, keepdims=True))
    late = (np.arange(30) > 20)[:, None, None] * (1 - chances.sum(2, keepdims=True))
    siblings = (FIRMS[:, None] == FIRMS) - np.eye(5)
    loyal = chances * (chances @ siblings) / (1 - chances)
    groups = chances * (FIRMS == 2), chances * (FIRMS == 5), chances[..., :1], late, loyal
    wanted = [(own * income).sum() / own.sum() for own in groups]
    close(fit.survey_moments()["predicted"], wanted, rtol=1e-9)


@pytest.mark.parametrize(
    ("group", "message"),
    [
        (lambda a: a["firm_ids"] == 1, "none of its labels"),
        (lambda a: jnp.isin(a["firm_ids"], jnp.array([2, 3])), "only be compared"),
        (lambda a: a["firm_ids"] - 2, "only be compared"),
    ],
)
def test_other_uses_of_ids_in_a_survey_are_refused(group, message):
    with pytest.raises(eq.InputError, match=message):
        surveyed({"group": group})

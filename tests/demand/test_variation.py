"""The compensating variation, against published integrals and simulated consumers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import eqsolve as eq
from eqsolve.demand.design import Specification
from eqsolve.demand.outputs.errors.statistics import Asked
from eqsolve.demand.outputs.known import Known
from eqsolve.demand.outputs.scenario import Scenario
from eqsolve.demand.outputs.variation.tables import Question, compensating_variation
from eqsolve.estimation.family import checked
from tests.support import close

CV = "compensating_variation"
DELTA, PRICES = np.array([0, 1, 2, 3.5]), np.array([0, 2, 4, 6.0])
DEARER, MIXED = np.array([0, 2, 5, 8.0]), np.array([0, 1, 4.5, 6])
X = np.array([0, 0.5, -0.4, 1.2])
OLD = pd.DataFrame(
    {"market_ids": 0, "product_ids": [1, 2, 3], "prices": PRICES[1:], "xi": DELTA[1:], "x": X[1:]}
).assign(income=10.0, nesting_ids=[0, 1, 1], shares=0.1)
# One price falls, one good improves and gets dearer, one leaves, and one enters.
NEW = pd.concat([OLD[:2], OLD[2:].assign(product_ids=4)], ignore_index=True).assign(
    prices=[1.0, 5.0, 3.0], xi=[1.0, 2.3, 0.8], x=[0.5, 0.1, 0.9], nesting_ids=[0, 1, 0]
)
INCOMES = np.array([7.0, 10.0, 20.0])
AGENTS = pd.DataFrame({"market_ids": 0, "income": INCOMES, "weights": [0.2, 0.3, 0.1]})


def valued(model, params, old, new, agents=None, income="income", interval=None, **options):
    """At given parameters, with the identity as their covariance, so that no fit is needed."""
    data = old if isinstance(old, eq.DemandData) else eq.DemandData(old, agents)
    with jax.enable_x64(True):
        specification = Specification.of(model._definition(), checked(data))
        known = Known(specification, np.array(params, float), np.eye(len(params)))
        scenarios = Scenario(known), Scenario(known, new)
        return compensating_variation(
            *scenarios, Question(income, **options), Asked(interval, None)
        )


def own(build):
    return eq.DemandModel("0", lambda theta, market: build(theta["a"], market), {"a": 4.0})


def spending(a, market):
    """With the income of a column of the products, which is zero for the outside good."""
    return a * jnp.log(market["income"][1] - market["prices"])


def logit(a, market):
    def utility(delta, income):
        return delta + a * jnp.log(income - market["prices"])

    return eq.NARUM(utility, eq.Draws(market["income"], market["weights"]))


def simulated(before, after):
    """Each consumer's variation, by bisection. `after(t)` gives her utilities with t less money."""
    level = np.nanmax(before, 1)
    low, high = np.full_like(level, -12.0), np.full_like(level, 12.0)
    for _ in range(26):
        middle = (low + high) / 2
        with np.errstate(all="ignore"):
            is_better = (after(np.sinh(middle)[:, None]) > level[:, None]).any(1)
        low, high = np.where(is_better, middle, low), np.where(is_better, high, middle)
    return np.sinh(low)


def agrees(found, draws, scale=1.0):
    assert abs(found - scale * draws.mean()) < 4 * scale * draws.std() / len(draws) ** 0.5


def by_scipy(before, after, edges):
    """Dagsvik and Karlström's integral for one consumer's logit, with jumps at the `edges`."""

    def above(t):
        with np.errstate(all="ignore"):
            now = np.nan_to_num(after(t), nan=-np.inf)
        return special.softmax(np.maximum(before, now))[now > before].sum() - (t < 0)

    edges = np.unique([0, *edges])
    return sum(integrate.quad(above, *ends, epsabs=1e-12)[0] for ends in itertools.pairwise(edges))


def with_logs(income, prices, a=4.0):
    before = DELTA + a * np.log(income - PRICES)
    return by_scipy(before, lambda t: DELTA + a * np.log(income - t - prices), PRICES - prices)


@pytest.fixture(scope="module")
def fit():
    """Ten markets with the reference's consumer, of which the first has its deltas."""
    rng = np.random.default_rng(0)
    deltas = DELTA + np.pad(rng.normal(0, 0.1, (9, 3)), ((1, 0), (1, 0)))
    shares = special.softmax(deltas + 4 * np.log(10 - PRICES), 1)
    products = pd.concat(
        OLD.drop(columns=["xi", "income"]).assign(market_ids=t, shares=row[1:], firm_ids=[0, 1, 2])
        for t, row in enumerate(shares)
    ).reset_index(drop=True)
    agents = pd.DataFrame({"market_ids": range(10), "income": 10.0, "weights": 1.0})
    model = eq.DemandModel("1 + x", lambda th, m: logit(th["a"], m), {"a": 4.0}, endogenous=())
    method = eq.Nested(fixed=["a"])
    return eq.fit(model, eq.DemandData(products, agents), method=method), products


@pytest.mark.parametrize(("prices", "wanted"), [(DEARER, -0.5466415854), (MIXED, 0.2425809773)])
def test_the_reference_values(fit, prices, wanted):
    fit, products = fit
    found = fit.compensating_variation(products.assign(prices=np.tile(prices[1:], 10)))
    assert found.name == CV and found.index.name == "market_ids"
    close(found[0], wanted, 1e-9)
    close(fit.compensating_variation(products), 0, 1e-12)


def test_agents_whose_weights_do_not_sum_to_one_and_their_groups():
    new, model = OLD.assign(prices=MIXED[1:]).drop(columns="income"), own(logit)
    old, weights = OLD.drop(columns="income"), AGENTS["weights"].to_numpy()

    def wanted(a):
        return np.array([with_logs(income, MIXED, a) for income in INCOMES])

    close(valued(model, [4], old, new, AGENTS), weights @ wanted(4), 1e-9)
    table = valued(model, [4], old, new, AGENTS, by="income", interval=0.95)
    assert table.index.tolist() == [(0, income) for income in INCOMES]
    close(table[["weight", CV]], np.column_stack([weights, wanted(4)]), 1e-9)
    close(table["se"], np.abs(wanted(4.001) - wanted(3.999)) / 0.002, 1e-7)
    # The middle agent straddles the median, with a third of her weight below it.
    thirds = valued(model, [4], old, new, AGENTS, by="income", quantiles=2)
    close(thirds[CV], np.array([[2, 1, 0], [0, 2, 1]]) @ wanted(4) / 3, 1e-9)
    close(thirds["weight"], 0.3, 1e-12)


def test_a_good_that_becomes_unaffordable_and_a_gift_of_income():
    old, model, prices = OLD.drop(columns="income"), own(logit), np.array([0, 2, 4, 12.0])
    wanted = AGENTS["weights"] @ np.array([with_logs(income, prices) for income in INCOMES])
    close(valued(model, [4], old, old.assign(prices=prices[1:]), AGENTS), wanted, 1e-9)
    richer = eq.DemandData(old, AGENTS.assign(income=INCOMES + 1.5))
    close(valued(model, [4], old, richer, AGENTS), 0.6 * 1.5, 1e-10)


def test_agents_are_paired_by_ids_and_grouped_as_they_were():
    old, model = OLD.drop(columns="income"), own(logit)
    nameless = AGENTS.assign(weights=1 / 3)
    agents = nameless.assign(agent_ids=["a", "b", "c"])

    def gains(fitted, new, **options):
        return valued(model, [4], old, eq.DemandData(old, new), fitted, by="income", **options)

    # Someone whose income alone changes gains just that much.
    for gifts in [0, 12.0, 0], [13.0, 0, -13], [1.0, 1, 1]:
        table = gains(agents, agents.assign(income=INCOMES + gifts).iloc[[2, 0, 1]])
        assert table.index.tolist() == [(0, income) for income in INCOMES]
        close(table[CV], gifts, 1e-9)
    overtaking = INCOMES + np.array([15.0, 0, 0])
    close(gains(agents, agents.assign(income=overtaking), quantiles=3)[CV], [15, 0, 0], 1e-9)
    with pytest.warns(UserWarning, match="by their order, although they rank differently"):
        close(gains(nameless, nameless.assign(income=overtaking))[CV], [15, 0, 0], 1e-9)
    for fitted, new in (nameless, nameless[::-1]), (agents, agents.assign(agent_ids=[*"abz"])):
        with pytest.raises(eq.InputError, match="cannot be paired"):
            gains(fitted, new)


@pytest.mark.parametrize("panels", [16, 48])
def test_independent_shocks_with_the_agents_incomes(panels):
    def build(a, market):
        def utility(delta, shock, income):
            return delta + a * jnp.log(income - market["prices"]) + shock

        shocks = eq.Independent("gumbel", market["income"], market["weights"], panels=panels)
        return eq.NARUM(utility, shocks)

    old = OLD.drop(columns="income")
    found = valued(own(build), [4], old, old.assign(prices=MIXED[1:]), AGENTS, by="income")
    close(found[CV], [with_logs(income, MIXED) for income in INCOMES], 1e-5)


@pytest.mark.parametrize("a", [4.0, 1.3])
def test_an_exit_has_a_heavy_tail(a):
    old, agents = OLD.drop(columns="income"), AGENTS[1:2].assign(weights=1.0)
    odds = np.exp(DELTA) * (10 - PRICES) ** a

    def stays_worse(log_gift):
        others = np.exp(DELTA[:3]) @ (10 + np.expm1(log_gift) - PRICES[:3]) ** a
        return np.exp(log_gift) * odds[3] / (odds[3] + others)

    wanted = -integrate.quad(stays_worse, 0, 120, epsabs=1e-12, limit=200)[0]
    close(valued(own(logit), [a], old, old[:2], agents), wanted, 0, 1e-8)
    with pytest.raises(eq.InputError, match="no finite sum of money makes up"):
        valued(own(logit), [0.9], old, old[:2], agents)


def both_sides(utility):
    """The utilities before, and after as a function of the sum taken, over the five goods."""

    def side(table, taken):
        goods = table.set_index("product_ids").reindex(range(5))
        goods.loc[0] = 0
        delta, x, prices = (goods[name].to_numpy() for name in ("xi", "x", "prices"))
        return utility(delta, x, 10 - taken - prices)

    return side(OLD, 0), lambda taken: side(NEW, taken)


def nested_errors(rng, count, rho=0.6):
    """Goods 1 and 4 share a nest, and so do 2 and 3. A positive stable draw ties each nest."""
    angle, exponential, s = (
        rng.uniform(0, np.pi, (count, 2)),
        rng.exponential(size=(count, 2)),
        1 - rho,
    )
    stable = np.sin(s * angle) / np.sin(angle) ** (1 / s)
    stable *= (np.sin(rho * angle) / exponential) ** (rho / s)
    errors = rng.gumbel(size=(count, 5))
    errors[:, 1:] = s * (errors[:, 1:] + np.log(stable)[:, [0, 1, 1, 0]])
    return errors


def narum(utility, shocks):
    def build(a, market):
        left = market["income"][1] - market["prices"]
        return eq.NARUM(lambda delta, *e: utility(jnp, a, delta, market["x"], left, *e), shocks)

    return own(build)


def scaled_shocks(xp, a, delta, x, left, shock):
    return (1 + delta) * xp.exp(shock / 3) + a * (xp.log(left) + left / 9)


def two_tastes(xp, a, delta, x, left, shock, taste):
    return delta + x * taste - shock * (2 + x) + a * xp.log(left)


def bridge(xp, a, delta, x, left, shock):
    return delta * xp.exp(shock) + a * (xp.log(left) + left / 9)


def additive(xp, a, delta, x, left, errors):
    return delta + errors + a * xp.log(left)


def pure(a, market):
    """The taste for money is lognormal, and that for x is normal."""
    left = market["income"][1] - market["prices"]
    nodes, weights = eq.GaussHermite(64).nodes(1)
    traits = jnp.column_stack([a * (jnp.log(left) + left / 9), market["x"]])
    return eq.PureCharacteristics(traits, nodes, weights, dist="lognormal")


COUNT, TASTES = 100_000, np.array([-1.0, 0.5])
SLOW = pytest.mark.slow
MAPS = {
    "mixed": (
        own(lambda a, m: eq.MixedLogit(spending(a, m) + TASTES[:, None] * m["x"])),
        lambda rng: (rng.choice(TASTES, (COUNT, 1)), rng.gumbel(size=(COUNT, 5))),
        lambda xp, a, delta, x, left, taste, e: additive(xp, a, delta, x, left, e + taste * x),
    ),
    "nested": (
        own(lambda a, m: eq.NestedLogit(m["nesting_ids"], 0.6, spending(a, m)[None])),
        lambda rng: (nested_errors(rng, COUNT),),
        additive,
    ),
    "shared": (narum(bridge, eq.Shared()), lambda rng: (rng.normal(size=(COUNT, 1)),), bridge),
    "independent": (
        narum(scaled_shocks, eq.Independent("normal")),
        lambda rng: (rng.normal(size=(COUNT, 5)),),
        scaled_shocks,
    ),
    "uniform": (
        narum(two_tastes, eq.Independent("uniform", TASTES)),
        lambda rng: (rng.random((COUNT, 5)), rng.choice(TASTES, (COUNT, 1))),
        two_tastes,
    ),
    "pure": (
        own(pure),
        lambda rng: (rng.lognormal(size=(COUNT, 1)), rng.normal(size=(COUNT, 1))),
        lambda xp, a, delta, x, left, money, taste: (
            delta + x * taste + a * money * (xp.log(left) + left / 9)
        ),
    ),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[SLOW] * (name in ("mixed", "uniform", "pure"))) for name in MAPS],
)
def test_each_kind_of_map_agrees_with_simulated_consumers(name):
    model, draw, utility = MAPS[name]
    shocks = draw(np.random.default_rng(0))
    draws = simulated(*both_sides(lambda *goods: utility(np, 4.0, *goods, *shocks)))
    found = valued(model, [4], OLD, NEW).iloc[0]
    agrees(found, draws)
    if name == "shared":
        halves = valued(model, [4], OLD, NEW, by="shock", quantiles=2)[CV]
        agrees(halves.iloc[1], draws[shocks[0][:, 0] > 0])
        close(halves.mean(), found, 1e-8)


@SLOW
@pytest.mark.parametrize("name", MAPS)
def test_the_derivative_under_each_kind_of_map(name):
    model = MAPS[name][0]
    up, down = (valued(model, [4 + h], OLD, NEW).iloc[0] for h in (1e-3, -1e-3))
    se = valued(model, [4], OLD, NEW, interval=0.9)["se"].iloc[0]
    close(se, abs(up - down) / 2e-3, 0, 2e-3 if name == "pure" else 1e-4)


@SLOW
def test_independent_gumbel_shocks_give_the_logits_integral():
    model = narum(additive, eq.Independent("gumbel"))
    close(valued(model, [4], OLD, OLD.assign(prices=DEARER[1:])), -0.5466415854, 1e-7)


def probit(**arguments):
    """With no outside good, so that the formula gives the level of every utility."""
    return eq.DemandModel(
        "0 + log(income - prices)",
        lambda theta, market: eq.Probit(**{k: f(market) for k, f in arguments.items()}),
        {},
    )


def inside_only(table):
    return eq.DemandData(table.assign(shares=1 / len(table)), outside=False)


@SLOW
def test_a_probit_whose_loadings_change():
    rng = np.random.default_rng(0)
    taste, errors = rng.normal(size=(COUNT, 1)), 0.7 * rng.normal(size=(COUNT, 5))
    errors[:, 0] = -np.inf
    sides = both_sides(lambda delta, x, left: delta + x * taste + errors + 4 * np.log(left))
    model = probit(
        loadings=lambda m: m["x"], scale=lambda m: 0.7, rule=lambda m: eq.GaussHermite(9)
    )
    agrees(valued(model, [4], inside_only(OLD), NEW).iloc[0], simulated(*sides))


@SLOW
def test_a_probit_with_any_covariance():
    def cov(market):
        return jnp.exp(-jnp.abs(market["x"][:, None] - market["x"]))

    errors = np.random.default_rng(0).multivariate_normal(np.zeros(3), cov({"x": X[1:]}), COUNT)
    before = DELTA[1:] + errors + 4 * np.log(10 - PRICES[1:])
    draws = simulated(
        before, lambda t: DELTA[1:3] + errors[:, :2] + 4 * np.log(10 - t - MIXED[1:3])
    )
    model, old = probit(cov=cov), inside_only(OLD)
    agrees(valued(model, [4], old, OLD[:2].assign(prices=MIXED[1:3])).iloc[0], draws)
    with pytest.raises(eq.InputError, match="cannot both enter and leave"):
        valued(model, [4], old, NEW.assign(x=[0.5, -0.4, 0.9]))


@SLOW
def test_income_as_a_node_and_its_quantiles():
    """The README's utility, in which a price hurts less the richer the buyer is."""

    def build(a, market):
        def utility(delta, shock):
            return delta - a * jnp.log1p(market["prices"] / (10 * jnp.exp(shock[0])))

        return eq.NARUM(utility, eq.Draws(*market.nodes(1)))

    def at_quantile(level):
        income = 10 * np.exp(stats.norm.ppf(level))
        before = DELTA - 4 * np.log1p(PRICES / income)
        edges = np.maximum(PRICES - DEARER, -income)
        return by_scipy(before, lambda t: DELTA - 4 * np.log1p((DEARER + t) / income), edges)

    model, new = own(build), OLD.assign(prices=DEARER[1:])
    with pytest.raises(eq.InputError, match=r"reads no column 'income'.*income=None"):
        valued(model, [4], OLD, new)
    halves = valued(model, [4], OLD, new, income=None, by="nodes0", quantiles=2)
    bands = [(0, 0.5), (0.5, 1)]
    wanted = [2 * integrate.quad(at_quantile, *band, epsabs=1e-6)[0] for band in bands]
    close(halves[CV], wanted, 1e-5)
    close(valued(model, [4], OLD, new, income=None), np.mean(wanted), 1e-5)


def test_a_formula_gives_the_outside_good_no_utility_of_money():
    model, new = eq.DemandModel.logit("0 + log(1 - prices / income)"), OLD.assign(prices=DEARER[1:])
    with pytest.raises(eq.InputError, match=r"No sum of money compensates.*income=None"):
        valued(model, [4], OLD, new)
    close(valued(model, [4], OLD, new, income=None), -0.5466415854, 1e-9)
    with pytest.raises(eq.InputError, match=r"outside good's in log\(prices\)"):
        valued(eq.DemandModel.logit("0 + log(prices)"), [-4], OLD, new, income=None)


def test_with_no_outside_good_a_ratio_to_income_is_a_taste_and_not_money():
    old, new = inside_only(OLD), OLD.assign(prices=DEARER[1:])
    levels = [special.logsumexp(t["xi"] - t["prices"] / 2) for t in (OLD, new)]
    found = valued(eq.DemandModel.logit("0 + I(prices / income)"), [-5], old, new)
    close(found, 2 * (levels[1] - levels[0]), 1e-12)
    with pytest.raises(eq.InputError, match="only shifts tastes"):
        valued(eq.DemandModel.logit("0 + log(1 - prices / income)"), [4], old, new)


@pytest.mark.parametrize(
    ("utility", "income", "message"),
    [
        (lambda y, p, m: jnp.log(1 - p / y), "income", "No sum of money compensates"),
        (lambda y, p, m: jnp.log(y - p) / m["income"].mean(), "income", "other agents'"),
        (lambda y, p, m: jnp.log(y) - p**2 / y - p, None, "income less price alone"),
        (lambda y, p, m: jnp.log(y - p) + jnp.log(m["x"] + 0.1), "income", "NaN, however much"),
        (lambda y, p, m: (3 * m["x"] - 1) * p / 8, None, "does not rise with a fall in all prices"),
        (lambda y, p, m: -9 / (y - p), "income", "no finite sum"),
        (lambda y, p, m: jnp.log(y - p), "incme", "does not read a column 'incme'.*income"),
    ],
)
def test_refusals(utility, income, message):
    def build(a, market):
        def whole(delta, y):
            return delta + a * utility(y, market["prices"], market)

        return eq.NARUM(whole, eq.Draws(market["income"], market["weights"]))

    old = OLD.drop(columns="income")
    with pytest.raises(eq.InputError, match=message):
        valued(own(build), [4], old, old[:2], AGENTS, income)


def test_no_income_effects_give_the_change_in_surplus():
    def linear(a, market):
        # Income is in thousands, and prices are in units.
        return eq.MixedLogit(a / 8 * (1000 * market["income"][:, None] - market["prices"]))

    old, new = (table.drop(columns="income") for table in (OLD, NEW))
    levels = [special.logsumexp(np.append(0, t["xi"] - t["prices"] / 2)) for t in (OLD, NEW)]
    wanted, agents = 2 * (levels[1] - levels[0]), AGENTS.assign(income=INCOMES / 1000)
    close(valued(own(linear), [4], old, new, agents), wanted / 1000, 0, 1e-9)
    close(valued(eq.DemandModel.logit("0 + prices"), [-0.5], old, new), wanted, 1e-12)


def test_individual_choices_with_income_in_a_formula():
    rng = np.random.default_rng(0)
    income, prices = rng.uniform(9, 20, (200, 1)), rng.uniform(1, 7, (200, 3))
    utilities = 5 * np.log(income - prices) + np.array([0, 0.5, 1])
    chosen = (utilities + rng.gumbel(size=(200, 3))).argmax(1)[:, None] == np.arange(3)
    columns = {"agent_ids": np.arange(200)[:, None], "product_ids": np.arange(3), "chosen": chosen}
    columns |= {"income": income, "prices": prices, "is_rich": income > 14, "availability": 1}
    table = pd.DataFrame({k: np.broadcast_to(v, (200, 3)).ravel() for k, v in columns.items()})
    model = eq.DemandModel.logit("C(product_ids)", individual="log(income - prices)", xi=False)
    fit = eq.fit(model, eq.DemandData(choices=table, outside=False))
    new = table.assign(prices=table["prices"] + 1.5 * (table["product_ids"] == 2))
    new["availability"] = 1 - ((new["product_ids"] == 0) & (new["agent_ids"] % 2 == 0))

    def each(params):
        """The integral for everyone at once, with gifts u in the variable u / (1 + u)."""
        delta, a = np.append(0, params[:2]), params[2]
        before = delta + a * np.log(income - prices)
        is_open = new["availability"].to_numpy().reshape(200, 3) == 1
        points, weights = np.polynomial.legendre.leggauss(60)
        total = 0
        for low, high in [(0, 0.6), (0.6, 1)]:
            for z, w in zip(low + (high - low) * (1 + points) / 2, weights * (high - low) / 2):
                after = delta + a * np.log(income + z / (1 - z) - prices - [0, 0, 1.5])
                after = np.where(is_open, after, -np.inf)
                chances = special.softmax(np.maximum(before, after), 1)
                total -= w / (1 - z) ** 2 * (chances * (before > after)).sum(1)
        return np.array([total[(income[:, 0] > 14) == rich].mean() for rich in (False, True)])

    def gap(after):
        return after[CV][1] - after[CV][0]

    shuffled, params = new.sample(frac=1, random_state=0), fit.params.to_numpy()
    close(fit.compensating_variation(shuffled, by="is_rich")[CV], each(params), 1e-7)
    found = fit.compensating_variation(shuffled, "income", 0.95, by="is_rich", statistic=gap)
    slopes = np.array([np.diff(each(params + h) - each(params - h))[0] for h in 1e-5 * np.eye(3)])
    close(found["se"], np.sqrt(slopes @ fit.cov.to_numpy() @ slopes) / 2e-5, 0, 1e-5)
    with pytest.raises(eq.InputError, match="differs between a person's goods"):
        fit.compensating_variation(new, by="prices")


def test_a_merger_with_a_tax_counts_the_error_in_its_prices():
    """The slopes in the parameters are compared with whole fits at other values of them."""
    rng = np.random.default_rng(0)
    products = pd.DataFrame({"market_ids": np.repeat(range(20), 3), "firm_ids": [0, 1, 2] * 20})
    products["prices"] = rng.uniform(2, 4, 60)
    products = products.drop(index=[5, 8]).assign(product_ids=lambda t: t["firm_ids"])
    products["shares"] = np.exp(0.5 - 0.9 * products["prices"] + rng.normal(0, 0.1, 58))
    products["demand_instruments0"] = products["prices"]
    agents = pd.concat([AGENTS.assign(market_ids=t, weights=1 / 3) for t in range(20)])

    def build(theta, market):
        def utility(delta, income):
            return delta + theta["a"] * jnp.log(income - market["prices"])

        return eq.NARUM(utility, eq.Draws(market["income"], market["weights"]))

    model, data = eq.DemandModel("1", build, {"a": 9.0}), eq.DemandData(products, agents)
    fit = eq.fit(model, data, estimator=eq.GMM(steps=1))
    merged = products[:8].assign(firm_ids=lambda t: t["firm_ids"] // 2, unit_tax=0.2)
    after = fit.equilibrium(merged, interval=0.95, by="income")
    names = [CV, *(f"{CV}:{income}" for income in INCOMES)]
    at_prices = fit.compensating_variation(products[:8].assign(prices=after["prices"]), by="income")
    found = after.groupby("market_ids").first()
    close(found[names[1:]], at_prices[CV].unstack(), 1e-12)
    close(found[CV], found[names[1:]].mean(axis=1), 1e-12)

    def at(a):
        method, estimator = eq.Nested(fixed=["a"]), eq.GMM(steps=1)
        held = eq.fit(model, data, estimator=estimator, method=method, init={"a": a})
        return held.equilibrium(merged, by="income")[names].to_numpy()

    slopes = (at(fit.params["a"] + 1e-3) - at(fit.params["a"] - 1e-3)) / 2e-3
    wanted = np.abs(slopes) * fit.cov.loc["a", "a"] ** 0.5
    close(after[[f"{name}_se" for name in names]], wanted, 0, 1e-5)
    with pytest.raises(eq.InputError, match="does not read a column 'wage'"):
        fit.equilibrium(merged, income="wage")


def test_groups_with_no_income_effects_where_income_shifts_tastes():
    model = eq.DemandModel.mixed_logit(
        "0", random="0 + prices", sigma=[0], demographics="0 + I(1 / income)", pi=[[-5]]
    )
    old, new = (table.drop(columns="income") for table in (OLD, NEW))
    slopes = 5 / INCOMES[:, None]
    levels = [
        np.logaddexp(0, special.logsumexp(t["xi"].values - slopes * t["prices"].values, 1))
        for t in (OLD, NEW)
    ]
    wanted = (levels[1] - levels[0]) / slopes[:, 0]
    close(valued(model, [-5], old, new, AGENTS, by="income")[CV], wanted, 1e-12)
    close(valued(model, [-5], old, new, AGENTS), AGENTS["weights"] @ wanted, 1e-12)


def test_maps_that_do_not_fix_a_consumers_utilities():
    def nested(a, market):
        return eq.NestedLogit(market["nesting_ids"], 0.6, spending(a, market)[None])

    with pytest.raises(eq.InputError, match="how a consumer's errors after the change"):
        valued(own(nested), [4], OLD, OLD.assign(nesting_ids=[0, 0, 1]))
    careless = own(lambda a, market: eq.with_mistakes(nested(a, market), 0.05))
    with pytest.raises(eq.InputError, match="choose at random"):
        valued(careless, [4], OLD, NEW)
    with pytest.raises(eq.InputError, match="Markets 7 are not in the fit"):
        valued(own(nested), [4], OLD, OLD.assign(market_ids=7))


@SLOW
def test_an_income_that_is_a_node_can_be_named_by_a_column_of_zeros():
    def build(a, market):
        def utility(delta, node):
            return delta + a * jnp.log(9 + jnp.exp(node[0]) + market["gift"] - market["prices"])

        return eq.NARUM(utility, eq.Draws(*market.nodes(1)))

    rule, old = eq.GaussHermite(5), OLD.assign(gift=0.0)
    nodes, weights = rule.nodes(1)
    wanted = weights @ [with_logs(9 + np.exp(node), MIXED) for node in nodes[:, 0]]
    close(valued(own(build), [4], old, old.assign(prices=MIXED[1:]), rule, "gift"), wanted, 1e-9)


@SLOW
def test_classes_of_people_of_whom_some_are_left_with_no_good():
    people = pd.DataFrame({"agent_ids": range(4), "age": [20, 20, 60, 60]})
    choices = people.merge(OLD[["product_ids", "prices"]], how="cross").assign(availability=1)
    choices["chosen"] = choices["product_ids"] == choices["agent_ids"]
    new = choices.assign(availability=1 * (choices["agent_ids"] != 3))
    model = eq.DemandModel.latent_class_logit("0", random="0 + prices", classes=2, xi=False)
    data, params = eq.DemandData(choices=choices), [-0.2, -0.5, np.log(3)]
    losses = np.array([-special.logsumexp(-a * PRICES) / a for a in (0.2, 0.5)])
    table = valued(model, params, data, new, by="class")
    close(table, np.column_stack([[0.25, 0.75], losses / 4]), 1e-12)
    close(valued(model, params, data, new, by="age")[CV], [0, losses @ [0.25, 0.75] / 2], 1e-12)
    with pytest.warns(UserWarning, match="lack 1 occasion"):
        valued(model, params, data, new[3:], by="class")


@SLOW
@pytest.mark.parametrize("term", ["prices", "log(1 - prices / 30)"])
def test_a_formulas_merger_from_other_owners(term):
    """The error is compared with the slope of mergers that are simulated at given parameters."""
    rng = np.random.default_rng(0)
    products = pd.DataFrame({"market_ids": np.repeat(range(20), 3), "product_ids": [0, 1, 2] * 20})
    products["prices"] = rng.uniform(2, 4, 60)
    products["shares"] = np.exp(0.5 - 0.9 * products["prices"] + rng.normal(0, 0.1, 60))
    agents = pd.DataFrame({"market_ids": range(20), "weights": 1.0, "region": "north"})
    model = eq.DemandModel.logit(f"1 + {term}", endogenous=())
    fit = eq.fit(model, eq.DemandData(products, agents))
    before = products[6:12].assign(firm_ids=lambda t: t["product_ids"])[::-1]
    merged = before.assign(firm_ids=before["firm_ids"] // 2).sort_index()[1:]
    after = fit.equilibrium(merged, interval=0.9, before=before, income=None, by="region")
    close(after[f"{CV}:north"], after[CV], 1e-14)
    at_prices = fit.compensating_variation(merged.assign(prices=after["prices"]), None)
    close(after.groupby("market_ids")[CV].first(), at_prices, 1e-10)

    def at(slope):
        terms = products.eval(term)
        odds = products["shares"] / (1 - products.groupby("market_ids")["shares"].transform("sum"))
        known = products.assign(xi=np.log(odds) - slope * terms)
        rows, shares = known[9:12].assign(firm_ids=[0, 0, 1]), products["shares"][9:12]
        rates = (slope if term == "prices" else -slope / (30 - rows["prices"])) + 0 * shares
        costs = rows["prices"] + 1 / (rates * (1 - shares))
        alone = eq.DemandModel.logit(f"0 + {term}")
        moved = alone.simulate(rows.assign(costs=costs), {fit.params.index[1]: slope})
        return valued(alone, [slope], rows, moved.set_axis(rows.index), income=None).iloc[0]

    slope, se = fit.params.iloc[1], fit.cov.iloc[1, 1] ** 0.5
    wanted = abs(at(1.0001 * slope) - at(0.9999 * slope)) / abs(2e-4 * slope) * se
    close(after[f"{CV}_se"].iloc[-1], wanted, 0, 1e-5)

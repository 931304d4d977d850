"""Real tables: any library, order, dtype or spelling gives the same fit, or a clear error."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import eqsolve as eq
from eqsolve.tables.formulas.design import design_of
from eqsolve.tables.formulas.syntax import Formula
from eqsolve.tables.table import Table
from tests.support import SMALL_RULE, close

RNG = np.random.default_rng(0)
PRODUCTS = pd.DataFrame(
    {"market_ids": np.repeat(["m1", "m10", "m2"], 6), "product_ids": list("abcdef") * 3}
)
PRODUCTS = PRODUCTS.assign(
    shares=RNG.uniform(0.02, 0.15, 18),
    prices=RNG.uniform(1, 2, 18),
    size=RNG.integers(100, 120, 18),
    kind=RNG.choice(["hot", "cold"], 18),
    demand_instruments1=RNG.normal(size=18),
    demand_instruments3=RNG.normal(size=18),
)
LOGIT = eq.DemandModel.logit("1 + prices + I(size**2) + kind")
CELLS = pd.MultiIndex.from_product(
    [["m1", "m10"], ["UK", "US", "FR"], [1, 2, 10]], names=["market", "é x", "年"]
).to_frame(index=False)
CELLS = CELLS.assign(count=RNG.poisson(20, 18), **{"größe m²": RNG.normal(size=18)})
TU = eq.MatchingModel.linear(eq.TU, phi="`größe m²`")


def fit_cells(table, model=TU, **options):
    return eq.fit(model, eq.MatchingData(table, "é x", "年", "count", market="market", **options))


def with_dates(table):
    dates = dict(
        zip(["m1", "m10", "m2"], pd.to_datetime(["2003-01-01", "2001-01-01", "2002-01-01"]))
    )
    return table.assign(**{table.columns[0]: table.iloc[:, 0].map(dates)})


def categorical(table):
    texts = [name for name in table if pd.api.types.is_string_dtype(table[name])]
    return table.assign(
        **{
            name: pd.Categorical(table[name], ["unused", *table[name].unique()[::-1]])
            for name in texts
        }
    )


FORMS = {
    "polars": pl.from_pandas,
    "arrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
    "records": lambda table: table.to_records(index=False),
    "nullable": lambda table: table.convert_dtypes(),
    "arrow dtypes": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda table: table.astype(object),
    "small integers": lambda table: table.astype(dict.fromkeys(table.select_dtypes(int), "int8")),
    "categorical": categorical,
    "dates": with_dates,
    "repeated index": lambda table: table.set_axis(["row"] * len(table)),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_the_form_of_a_table_does_not_matter(form):
    order = np.random.default_rng(1).permutation(18)
    wanted, found = (
        eq.fit(LOGIT, eq.DemandData(t)) for t in (PRODUCTS, form(PRODUCTS.iloc[order]))
    )
    close(found.to_frame(), wanted.to_frame(), rtol=1e-8)
    close(found.xi, wanted.xi.iloc[order], 1e-10)
    wanted, found = fit_cells(CELLS), fit_cells(form(CELLS.iloc[order]))
    close(found.to_frame(), wanted.to_frame(), rtol=1e-8)
    close(found.predict()["predicted"], wanted.predict()["predicted"].iloc[order], 1e-7)


def test_the_users_frame_is_neither_changed_nor_followed():
    table = PRODUCTS.copy()
    data = eq.DemandData(table)
    before = eq.fit(LOGIT, data).params
    pd.testing.assert_frame_equal(table, PRODUCTS)
    table.loc[:, "prices"] *= 2
    close(eq.fit(LOGIT, data).params, before)


def test_values_are_never_evaluated():
    table = PRODUCTS.assign(kind=PRODUCTS["kind"].replace("hot", "z{1/0}`+exit()"))
    assert "beta:kind[T.z{1/0}`+exit()]" in eq.fit(LOGIT, eq.DemandData(table)).params


def changed(table, column, row, value):
    values = table[column].astype(object)
    values[row] = value
    return table.assign(**{column: values})


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            changed(PRODUCTS, "shares", 7, 0),
            r"zero .* row 7 \(market_ids=m10, product_ids=b\).*drop",
        ),
        (changed(PRODUCTS, "shares", 7, 0.99), r"markets m10 \(1\..*outside good"),
        (PRODUCTS.assign(shares=100 * PRODUCTS["shares"]), "percent"),
        (changed(PRODUCTS, "prices", 3, np.nan), r"'prices' is NaN .* row 3 \(market_ids=m1"),
        (changed(PRODUCTS, "prices", 3, "1,5"), "'prices' .* '1,5'"),
        (PRODUCTS.assign(size=[f"{k}%" for k in range(18)]), "'size' .* '0%'"),
        (changed(PRODUCTS, "kind", 3, None), "'kind' is blank"),
        (changed(PRODUCTS, "market_ids", 0, "M1 "), "'M1 ' and 'm1'"),
        (PRODUCTS.assign(market_ids=[1, "1"] * 9, product_ids=range(18)), "1 and '1'"),
        (changed(PRODUCTS, "product_ids", 0, "b"), "repeated"),
        (PRODUCTS.rename(columns={"prices": "Price"}), "Did you mean 'Price'"),
        (PRODUCTS.assign(demand_instruments3=0), "demand_instruments3 are all zero"),
        (
            PRODUCTS.assign(demand_instruments3=2 * PRODUCTS["demand_instruments1"]),
            "demand_instruments1, demand_instruments3 are collinear",
        ),
        (PRODUCTS.iloc[:, :-2], "fewer moments"),
        (PRODUCTS.iloc[:0], "no rows"),
        ("products.csv", "read the file first"),
    ],
)
def test_bad_products(table, message):
    with pytest.raises(eq.InputError, match=message):
        eq.fit(LOGIT, eq.DemandData(table))


def test_one_instrument_cannot_serve_price_and_sigma():
    model = eq.DemandModel.mixed_logit("1 + prices", random="0 + prices", sigma=[1.0])
    with pytest.raises(eq.InputError, match=r"fewer moments \(2\)"):
        eq.fit(model, eq.DemandData(PRODUCTS.iloc[:, :-1]))


@pytest.mark.parametrize("formula", ["prices**2", "prices^2", "I(size^2)", "(prices - size)**2"])
def test_powers_in_formulas(formula):
    with pytest.raises(eq.InputError, match=r"I\(x\*\*2\)"):
        eq.fit(eq.DemandModel.logit(formula), eq.DemandData(PRODUCTS))


def test_all_problems_come_at_once():
    table = changed(changed(PRODUCTS, "shares", 0, -1), "product_ids", 8, None)
    with pytest.raises(eq.InputError, match="3 problems"):
        eq.DemandData(table, pd.DataFrame({"market_ids": ["m1", "m10", "m2"], "weight": 1}))
    with pytest.raises(eq.InputError, match=r"(?s)2 problems.*'cuont'.*'count'"):
        fit_cells(CELLS, eq.MatchingModel.linear(eq.ETU, alpha="cuont", gamma="markte"))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (CELLS.drop(index=4), {}, r"1 cells have no row.*é x=US, 年=2\) in market m1.*absent="),
        (CELLS.drop(index=4), {"absent": "zero"}, 'NaN .* added by absent="zero"'),
        (pd.concat([CELLS, CELLS.iloc[:1]]), {}, r"repeated in rows 0 \(market=m1, é x=UK, 年=1\)"),
        (changed(CELLS, "é x", 0, "uk "), {}, "'uk ' and 'UK'"),
        (changed(CELLS, "count", 2, -1), {}, "negative in row 2"),
        (changed(CELLS, "count", 2, None), {}, "NaN .* row 2"),
        (changed(CELLS, "年", 2, None), {}, "singles=True"),
        (CELLS, {"singles": True}, "No row counts the singles"),
        (CELLS, {"absent": "zeros"}, "Did you mean 'zero'"),
    ],
)
def test_bad_cells(table, options, message):
    with pytest.raises(eq.InputError, match=message):
        fit_cells(table, **options)


def test_a_type_missing_from_one_market_is_an_empty_type():
    gone = (CELLS["market"] == "m10") & (CELLS["é x"] == "US")
    close(
        fit_cells(CELLS[~gone]).to_frame(),
        fit_cells(CELLS.assign(count=CELLS["count"] * ~gone)).to_frame(),
        rtol=1e-8,
    )


def test_failed_markets_give_one_message_in_the_users_labels():
    table = CELLS[(CELLS["é x"] == "FR") == (CELLS["年"] == 10)]
    with pytest.raises(
        eq.InputError, match=r"2 of 2 markets .* m1, m10.*x types \[FR\] with y types \[10\]"
    ):
        fit_cells(
            table,
            eq.MatchingModel.linear(eq.ETU, alpha="`größe m²`", gamma=0.0),
            absent="impossible",
        )


@SMALL_RULE
def test_memory_grows_in_step_with_the_data():
    rng = np.random.default_rng(0)
    for markets, goods in ((15_000, 5), (1, 5000)):
        x, z = rng.normal(size=(2, markets, goods))
        nodes, weights = eq.GaussHermite(5).nodes(1)
        odds = np.exp(x - 8 + 0.01 * z + 0.5 * nodes[..., None] * x)
        shares = np.tensordot(weights, odds / (1 + odds.sum(2, keepdims=True)), 1)
        data = eq.DemandData.from_arrays(
            shares, {"x": x}, instruments=x**2, agents=eq.GaussHermite(5)
        )
        fit = eq.fit(eq.DemandModel.mixed_logit("1 + x", random="0 + x", sigma=[0.3]), data)
        close(fit.params, [-8, 1, 0.5], 0.01)


def test_too_many_couples_are_refused_at_once():
    traits = np.arange(200_000.0)
    with pytest.raises(eq.InputError, match=r"GB of memory.*Round the traits"):
        eq.MatchingData.from_couples(pd.DataFrame({"his": traits, "hers": traits}), "his", "hers")


@pytest.mark.parametrize("absorbs_intercept", [False, True])
@pytest.mark.parametrize(
    "text", ["1", "0 + prices", "shares + log(prices) + `a b`", "np.exp(prices) + I(size**2)"]
)
def test_plain_columns_are_those_that_formulaic_encodes(text, absorbs_intercept):
    table = Table(PRODUCTS.assign(**{"a b": np.arange(18.0)}), "products")
    design = design_of(Formula.parse(text), table, absorbs_intercept)
    assert design.encoding is None
    assert design.names == list(design.spec.column_names)[absorbs_intercept:]
    rows = np.arange(3, 9)
    close(design.on(table.take(rows)).values, design.values[rows], 1e-15)

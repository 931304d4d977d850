"""`rival_instruments`: instruments from the traits of the other products in a market."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.demand.inputs.products import read_products
from eqsolve.runtime.errors import check_choice
from eqsolve.runtime.hosts import sum_by
from eqsolve.tables.formulas.design import design_of
from eqsolve.tables.formulas.syntax import Formula, Scope
from eqsolve.tables.layout import Members
from eqsolve.tables.table import joint_codes


def rival_instruments(
    products: Any, formula: str, kind: str = "sums", *, interact: bool = False
) -> pd.DataFrame:
    """Sums over the same firm's other products, and then over its rivals', in each market.

    The columns are `demand_instruments0`, ..., with the products' index, ready for `.join`.

    Args:
        products: A frame with `market_ids`, `firm_ids` and the traits.
        formula: Of exogenous traits. For "local" and "quadratic", an intercept is left out.
        kind: "sums" of the terms (Berry, Levinsohn and Pakes 1995); or, after Gandhi and Houde
            (2019), "local" for the number of products within one standard deviation of the
            differences, and "quadratic" for the squared differences.
        interact: For the last two, multiply by the difference in each term too.
    """
    check_choice("kind", kind, ("sums", "local", "quadratic"))
    check_choice("interact", interact, (False,) if kind == "sums" else (False, True))
    found = read_products(products, outside=True)
    table, markets = found.table, found.markets.codes
    firms = table.labels("firm_ids").codes
    design = design_of(Formula.parse(formula, Scope.of_caller(formula)), table)
    firm, x = joint_codes(markets, firms), design.values
    if kind == "sums":
        own, everyone = (sum_by(codes, x, codes.max() + 1)[codes] for codes in (firm, markets))
        values = np.hstack([own - x, everyone - own])
    else:
        x = x[:, [name != "Intercept" for name in design.names]]
        values = _differentiation(x, found.goods, firm, (kind, interact))
    names = [f"demand_instruments{k}" for k in range(values.shape[1])]
    return pd.DataFrame(values, table.index, names)


def _differentiation(
    x: np.ndarray, goods: Members, firm: np.ndarray, how: tuple[str, bool]
) -> np.ndarray:
    """Gandhi and Houde's instruments: sums over the firm's other goods k, then over rivals'.

    With d = x_j − x_k, the terms for good j are d² if "quadratic", and 1[|d| < spread] if "local".
    The spread is the standard deviation of d over all pairs of goods that share a market. `how` is
    the kind, and whether to interact. Interactions are d_a d_b, or 1[|d_a| < spread_a] d_b, for the
    pairs of traits a and b.
    """
    (kind, interact), count = how, x.shape[1]
    # In a market of n goods, Σ_jk (x_j − x_k)² = 2 n Σ_j (x_j − mean)².
    centred = x - (sum_by(goods.market, x, len(goods.sizes)) / goods.sizes[:, None])[goods.market]
    pairs = max(goods.sizes @ (goods.sizes - 1), 1)
    spread = np.sqrt(2 * goods.sizes[goods.market] @ centred**2 / pairs)
    first, second = np.arange(count), np.arange(count)
    if interact:
        ordered = itertools.product(range(count), repeat=2)
        first, second = np.array([(j, k) for j, k in ordered if kind == "local" or j <= k]).T
    totals, slots = (
        np.zeros((2, len(x), len(first))),
        goods.slots(np.arange(len(goods.sizes)), goods.sizes.max()),
    )
    for others in (column[goods.market] for column in slots.T):
        gaps = x - x[others]
        if kind == "quadratic":
            terms = gaps[:, first] * gaps[:, second]
        else:
            terms = (np.abs(gaps) < spread)[:, first] * (gaps[:, second] if interact else 1.0)
        is_other, is_own = (others >= 0) & (others != np.arange(len(x))), firm[others] == firm
        totals += np.stack([is_other & is_own, is_other & ~is_own])[..., None] * terms
    return np.hstack(list(totals))

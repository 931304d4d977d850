"""What new data seem to say, and the model does not hear, or takes in another sense."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from eqsolve.demand.inputs.choices import OCCASION_KEYS, Choices
from eqsolve.demand.inputs.layout import Key
from eqsolve.demand.inputs.pairing import Pairing, matching_rows
from eqsolve.demand.inputs.purchases import Purchases
from eqsolve.runtime.errors import listing, warn
from eqsolve.tables.layout import gather
from eqsolve.tables.table import plain_spelling


def overlooked(fitted: Purchases, new: Purchases, read: set[Key], has_xi: bool) -> Iterator[str]:
    """A warning for each such thing. `read` has the columns that the model reads."""
    table, names = new.products.table, {name for _, name in read}
    pairing = new.products.paired_with(fitted.products)
    added = [name for name in table.frame.columns if name not in fitted.products.table]
    # Nests that the fitted table lacked are just another unused column, as in a wider table.
    has_new_nests = "nesting_ids" not in added and pairing.changed("nesting_ids").any()
    if has_new_nests and "nesting_ids" not in names:
        yield "Column 'nesting_ids' of the new products is not used, since the model has no nests."
    if not has_xi and "xi" not in names and ("xi" in added or pairing.changed("xi").any()):
        yield "Column 'xi' of the new products is not used, since the model has xi=False."
    of_agents = {name for source, name in read if source in ("agents", "pairs")}
    stems = {_stem(name): name for name in [*names, "firm_ids"]}
    for name in added:
        if name in of_agents:
            yield (
                f"Column {name!r} of the new products is not used, since the model reads it from "
                "the agents. Pass a DemandData with the new agents."
            )
        elif stems.get(_stem(name), name) != name and name not in names:
            meant = stems[_stem(name)]
            yield f"Column {name!r} of the new products is not used. Did you mean {meant!r}?"
    of_products = {name for source, name in read if source == "products"}
    for name in sorted(of_products | ({"xi"} - names if has_xi else set()), key=str):
        if not (new.choices and fitted.choices and new.has_separate_values(name)):
            continue
        if not fitted.has_separate_values(name) or new.choices.has_changed(name, fitted.choices):
            yield (
                f"Column {name!r} of the new choices differs from the products', and the model "
                "reads the products' own values of it. Give it one value for each product."
            )
    reads_nodes = any(source == "nodes" for source, _ in read)
    if reads_nodes and fitted.agents is not None and new.consumers is None:
        yield (
            "The fitted agents do not cover the new data, which have none of their own, so the "
            "nodes come from the default rule. Pass agents, or a rule, to DemandData."
        )
    if fitted.choices is not None and new.choices is not None:
        yield from _lost_from_choices(fitted.choices, new.choices)
    yield from _by_product_columns(
        fitted, new, {name for source, name in read if source == "pairs"}
    )


def warn_if_owners_are_traits(
    pairing: Pairing, of_what: str, among: np.ndarray | bool = True
) -> None:
    """For a model in which `firm_ids` moves utility or costs, besides naming the owners."""
    if (moved := pairing.changed("firm_ids") & among).any():
        warn(
            f"Column 'firm_ids' has changed in {pairing.new.rows(moved)}, and the model of "
            f"{of_what} reads it. So those products take on their new firm's effect on {of_what}, "
            "and the result of a merger depends on which label is kept. To change the owners only, "
            "leave firm_ids as fitted and give columns ownership0, ownership1, ... Or fit with a "
            "copy of the column in the model, such as C(brand), and change that or leave it."
        )


def _lost_from_choices(fitted: Choices, new: Choices) -> Iterator[str]:
    """Columns that gave the fitted choices their structure, and whose absence changes it."""
    keys = [key for key in OCCASION_KEYS if key in fitted.own and key in new.own]
    if len(fitted.closed) and not {"available", "availability"} & set(new.own):
        ids = [*keys, "product_ids"]
        was_closed = matching_rows(fitted.closed, new.own, ids) >= 0
        if (was_closed := was_closed & (matching_rows(fitted.own, new.own, ids) < 0)).any():
            yield (
                f"The new choices have no column 'availability', so {new.table.rows(was_closed)}, "
                "which were not available in the fit, now are. Add the column, with 1 in those "
                "rows if that is meant."
            )
    if "choice_ids" in fitted.own and "choice_ids" not in new.own:
        # A person who has all her fitted rows, from several occasions, now faces them at once.
        occasions, before, after = (
            np.bincount(matching_rows(new.who, own, keys) + 1, minlength=len(new.who) + 1)[1:]
            for own in (fitted.without_idle().who, fitted.own, new.own)
        )
        if np.any((occasions > 1) & (before == after)):
            yield (
                "The new choices have no column 'choice_ids', so the goods of all a person's "
                "occasions form one choice set. Add the column."
            )
    if fitted.names_markets and not new.names_markets:
        homes = fitted.who.loc[fitted.who["agent_ids"].isin(new.who["agent_ids"]), "market_ids"]
        if homes.nunique() > 1:
            yield (
                "The new choices have no column 'market_ids', so all their people are taken to be "
                "in one market, named 0, although the fit has them in several. Add the column."
            )


def _by_product_columns(fitted: Purchases, new: Purchases, names: set[Any]) -> Iterator[str]:
    """New agents' columns such as `distance0`, ... are read by the place of each new product."""
    agents = new.agents
    if agents is None or agents.are_fitted or fitted.agents is None:
        return
    if fitted.agents.is_by_product("availability") and not agents.is_by_product("availability"):
        yield (
            "The fitted agents have columns availability0, ..., but the new ones do not, so every "
            "good is open to everyone. Add the columns, with ones if that is meant."
        )
    markets, home = new.products.markets.names, agents.members.market
    earlier = fitted.products.markets.names.get_indexer(markets)
    now, before = new.products.goods.sizes, gather(fitted.products.goods.sizes, earlier)
    for name in sorted(filter(agents.is_by_product, names)):
        is_left_over = np.zeros(len(agents.table), bool)
        for place in range(now.min(), before.max()):
            if (column := f"{name}{place}") in agents.table and agents.table.is_numeric(column):
                has_value = np.nan_to_num(agents.table.numbers(column, False)) != 0
                is_left_over |= has_value & ((now <= place) & (place < before))[home]
        if is_left_over.any():
            yield (
                f"Markets {listing(markets[np.unique(home[is_left_over])])} have fewer products "
                f"than in the fit, but the agents still have a value of {name} beyond them. "
                f"Columns {name}0, {name}1, ... are read in the order of the new rows, so they may "
                "now describe other products. Renumber them and blank the rest, or pass the new "
                "products as a frame, which keeps each one's fitted column."
            )
        elif (is_stale := _left_in_fitted_order(fitted, new, name)).any():
            yield (
                f"The products in {new.products.table.rows(is_stale)} have other places among "
                f"their markets' rows than in the fit, but the agents' values of {name} have not "
                f"moved with them. Columns {name}0, {name}1, ... are read in the order of the new "
                "rows, so they now describe other products. Renumber them, or pass the new "
                "products as a frame, which keeps each one's fitted column."
            )


def _left_in_fitted_order(fitted: Purchases, new: Purchases, name: Any) -> np.ndarray:
    """The new rows that have moved, and now read the column of the product that had their place.

    A few columns may be alike by chance, so this must be true of half or more of the moved rows.
    """
    products, rows = new.products, new.products.paired_with(fitted.products).rows
    market, old_market = products.markets.codes, fitted.products.markets.codes[rows]
    now, before = products.places, fitted.products.places[rows]
    is_stale = np.zeros(len(rows), bool)
    at = np.flatnonzero((rows >= 0) & (now != before))
    if not at.size:
        return is_stale
    count = max(now.max(), before.max()) + 1
    for old, given in zip(_summaries(fitted, name, count), _summaries(new, name, count)):
        own, other = old[old_market[at], before[at]], old[old_market[at], now[at]]
        differs = np.isfinite(other) & ~np.isclose(own, other, 1e-6, 0)
        stayed = differs & np.isclose(given[market[at], now[at]], other, 1e-6, 0)
        is_stale[at] |= stayed & (2 * stayed.sum() >= differs.sum())
    return is_stale


def _summaries(data: Purchases, name: Any, count: int) -> np.ndarray:
    """Two numbers by which to know each of the agents' columns again, as 2 × markets × columns.

    The first is blind to the agents' order, and the second to a change of scale.
    """
    assert data.agents is not None
    table, members = data.agents.table, data.agents.members
    found = np.full((2, len(members.sizes), count), np.nan)
    for place in range(count):
        if (column := f"{name}{place}") in table and table.is_numeric(column):
            values = table.numbers(column, False)
            size = np.sqrt(np.bincount(members.market, values**2))
            pattern = np.bincount(members.market, values * np.sqrt(2 + members.position))
            found[:, :, place] = size, pattern / np.where(size > 0, size, 1)
    return found


def _stem(name: Any) -> str:
    """The same for `price` and `Prices`."""
    return plain_spelling(name).removesuffix("s")

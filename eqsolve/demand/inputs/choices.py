"""`Choices`: one row for each occasion of choice and each good that is open on it.

An occasion on which no good is open is called idle. It has no row, but its person still belongs to
her market, and takes the outside good for certain.
"""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from eqsolve.demand.inputs.pairing import KEYS, are_equal, matching_rows, rows_by_ids
from eqsolve.demand.inputs.products import RESERVED, Products
from eqsolve.runtime.errors import InputError, listing, warn
from eqsolve.tables.layout import Members, gather
from eqsolve.tables.markets import positions_in
from eqsolve.tables.table import Labels, Table, first_rows, joint_codes, plain_spelling, repeats

_RESERVED = f"{RESERVED}|(agent|choice)_ids|chosen|weights|availab(le|ility)"
_PERSONAL = "(agent|choice|clustering)_ids|chosen|weights|availab(le|ility)"
OCCASION_KEYS = ["market_ids", "agent_ids", "choice_ids"]
_OF_PEOPLE = ["weights", "clustering_ids"]
ACROSS, WITHIN = "across markets", "within markets"
_TRUTHS = dict.fromkeys(("1", "1.0", "true", "yes"), 1.0)
_TRUTHS |= dict.fromkeys(("0", "0.0", "false", "no"), 0.0)
_NO_OUTSIDE = "In {} market nobody chose the outside good. Pass outside=False if there is none."


@dataclasses.dataclass(frozen=True, eq=False)
class Choices:
    """`table` also holds the products' columns, for formulas that mix the two.

    Idle occasions are numbered after the others, and so are the people who have no other kind.
    """

    table: Table
    own: pd.DataFrame  # the columns that came with the choices
    product: np.ndarray  # by row, as are the next two
    occasion: np.ndarray
    chosen: np.ndarray
    first_row: np.ndarray  # by occasion, as are the next four; an idle one borrows another's
    who: pd.DataFrame  # its ids, and its person's weight and cluster as they were given
    occasions: Members  # of the markets
    person: np.ndarray
    weights: np.ndarray | None  # scaled to average one
    reading: str | None  # the option `people`, if the user gave it
    person_keys: list[str]  # the columns that say who is one person
    names_markets: bool  # whether the user gave market_ids
    closed: pd.DataFrame  # the rows that are not available
    stranded: (
        pd.DataFrame
    )  # the ids of idle occasions that are left out for want of an outside good

    @property
    def is_idle(self) -> np.ndarray:
        return np.arange(len(self.person)) > self.occasion.max()

    def without_idle(self) -> "Choices":
        if (kept := ~self.is_idle).all():
            return self
        return dataclasses.replace(
            self,
            first_row=self.first_row[kept],
            who=self.who[kept],
            occasions=Members.of(self.occasions.market[kept], len(self.occasions.sizes)),
            person=self.person[kept],
            weights=None if self.weights is None else _scaled(self.weights[kept]),
        )

    @property
    def people(self) -> int:
        return int(self.person.max()) + 1

    @property
    def is_panel(self) -> bool:
        return self.people < len(self.person)

    @property
    def spans_markets(self) -> bool:
        """Whether anyone chooses in several."""
        return bool(self.varies_within_people(self.occasions.market).any())

    def varies_within_occasions(self, by_row: np.ndarray) -> np.ndarray:
        return by_row != by_row[self.first_row][self.occasion]

    def varies_within_people(self, by_occasion: np.ndarray) -> np.ndarray:
        return by_occasion != by_occasion[first_rows(self.person)][self.person]

    def traits(self, name: Any, fitted: "Choices | None" = None) -> pd.Series:
        """By occasion, one of the people's own columns.

        An idle occasion's is in its closed rows, or else in the `fitted` choices, or else blank.
        """
        found = self.table[name].iloc[self.first_row].reset_index(drop=True).rename(name)
        if not self.is_idle.any():
            return found
        values, sources = found.to_numpy(object, copy=True), []
        values[self.is_idle] = None
        if (column := self.table.resolved(name)) in self.closed:
            filled = self.closed.dropna(subset=[column])
            sources.append((filled, filled[column]))
        if fitted is not None and fitted.table.resolved(name) in fitted.own:
            sources.append((fitted.who, fitted.traits(name)))
        for ids, known in sources:
            rows = matching_occasions(ids, self.who)
            is_found = pd.isna(values) & (rows >= 0)
            values[is_found] = known.to_numpy(object)[rows[is_found]]
        dtype = found.dtype if isinstance(found.dtype, pd.CategoricalDtype) else None
        return pd.Series(values, name=name, dtype=dtype).infer_objects()

    def has_changed(self, name: Any, fitted: "Choices") -> bool:
        """Whether some row that both tables have holds another value of a column of both."""
        if self is fitted or name not in self.table or name not in fitted.table:
            return False
        keys = [
            key for key in (*OCCASION_KEYS, "product_ids") if key in self.own and key in fitted.own
        ]
        rows = matching_rows(fitted.own, self.own, keys)
        return not _same(fitted.table[name].iloc[rows[rows >= 0]], self.table[name][rows >= 0])

    def is_reweighted(self, fitted: "Choices") -> bool:
        """Whether the occasions that both have count in other proportions within some market."""
        if self.weights is None and fitted.weights is None:
            return False
        rows = matching_occasions(fitted.who, self.who)
        market = self.occasions.market[rows >= 0]
        old, new = (
            np.ones(len(own.who)) if own.weights is None else own.weights for own in (fitted, self)
        )
        old, new = old[rows[rows >= 0]], new[rows >= 0]
        old, new = old * np.bincount(market, new)[market], new * np.bincount(market, old)[market]
        return not np.allclose(old, new, 1e-6, 0)

    def clusters(self) -> Labels:
        """Each occasion's."""
        codes, names = self.table.labels("clustering_ids")
        varies = self.varies_within_people(codes[self.first_row])[self.occasion]
        fault, remedy = "clustering_ids varies within a person", "Put each in one cluster."
        self.table.flag(varies | self.varies_within_occasions(codes), fault, remedy)
        self.table.finish()
        if not self.is_idle.any():
            return Labels(codes[self.first_row], names)
        occasions = _table_of_occasions(self.who)
        clusters = occasions.labels("clustering_ids")
        occasions.finish()
        return clusters

    def person_names(self) -> pd.Index:
        """With the market too, where the same id stands for different people."""
        rows = self.who.iloc[first_rows(self.person)]
        if rows["agent_ids"].is_unique:
            return pd.Index(rows["agent_ids"])
        return pd.MultiIndex.from_frame(rows[["market_ids", "agent_ids"]])

    def warn_if_people_are_unclear(self) -> None:
        """Whether an id that recurs across markets is one person cannot be told from the table."""
        if self.reading is not None or len(self.occasions.sizes) == 1:
            return
        agents = pd.factorize(self.who["agent_ids"])[0]
        counts = {ACROSS: agents.max() + 1}
        counts[WITHIN] = joint_codes(self.occasions.market, agents).max() + 1
        if counts[ACROSS] != counts[WITHIN]:
            taken = ACROSS if self.people == counts[ACROSS] else WITHIN
            warn(
                "Some agent_ids recur in several markets, which matters for tastes and standard "
                f'errors. Pass people="{ACROSS}" to DemandData if an id is the same person '
                f'everywhere ({counts[ACROSS]:,} people), or people="{WITHIN}" if each market '
                f"numbers its own ({counts[WITHIN]:,} people). They are now read {taken}."
            )

    def among(self, fitted: Products, products: Products) -> "Choices":
        """The same people, facing those of their goods that `products` still has."""
        if any(key not in products.table for key in KEYS):
            raise InputError("The new products need market_ids and product_ids.")
        rows = rows_by_ids(products.table, fitted.table)[self.product]
        is_entrant = rows_by_ids(fitted.table, products.table) < 0
        remedy = "Pass new choices, with a row for it on each occasion on which it is offered."
        products.table.flag(is_entrant, "No row of the fitted choices offers the product", remedy)
        products.table.finish()
        own = self.own.set_axis(self.table.index)[rows >= 0]
        before, after = self.product[rows >= 0], rows[rows >= 0]
        withheld = {}
        for name in own.columns.intersection(products.table.frame.columns).difference(
            list(KEYS), sort=False
        ):
            new = products.table[name].iloc[after]
            old = fitted.table[name].iloc[before] if name in fitted.table else None
            if _same(new, own[name]) or (old is not None and _same(new, old)):
                continue
            if old is not None and _same(old, own[name]):  # a mere copy, which follows the original
                own = own.drop(columns=name)
                continue
            withheld[name] = (
                f"Column {name!r} has changed in the new products, but the choices have their own "
                "values of it. Pass a DemandData in which both tables have the change."
            )
        found = read_choices(own, products, self.reading, fitted=self, staying=self.who)
        found.table.withheld = withheld
        return found.weighted_like(self)

    def unoffered(self, products: Products) -> np.ndarray:
        """By product row, whether it is open to nobody."""
        return np.bincount(self.product, minlength=len(products.table)) == 0

    def weighted_like(self, fitted: "Choices") -> "Choices":
        """If these choices have no weights of their own, each person keeps her fitted one."""
        if fitted.weights is None or self.weights is not None:
            return self
        if "weights" in self.own:
            raise InputError("A person's weight differs between her rows. Give each one weight.")
        weights = _fitted_weights(self, fitted)
        if (is_new := np.isnan(weights)).any():
            warn(
                "The fit is weighted, but the new choices have no column 'weights'. People keep "
                f"their fitted weights, and on {named_occasions(self.who[is_new])} those who were "
                "not in the fit get the mean weight. Add the column."
            )
        return _weighted(self, np.where(is_new, fitted.who["weights"].mean(), weights))

    def refuse_stranded(self, fitted: "Choices") -> None:
        """With no outside good, new data must leave a good to everyone who had one in the fit."""
        if self.stranded.empty:
            return
        if (is_new := matching_occasions(fitted.stranded, self.stranded) < 0).any():
            raise InputError(
                f"No good is available on {named_occasions(self.stranded[is_new])}, and there is "
                "no outside good. Leave each person a good, or pass new choices without her rows."
            )


def matching_occasions(source: pd.DataFrame, target: pd.DataFrame) -> np.ndarray:
    """For each row of `target`, the first of `source` with the same occasion's ids, or -1."""
    keys = [key for key in OCCASION_KEYS if key in source and key in target]
    return matching_rows(source, target, keys)


def named_occasions(ids: pd.DataFrame) -> str:
    """Their number, and the ids of the first few."""
    shown = ids.filter(OCCASION_KEYS).head(3).to_dict("records")
    names = "; ".join(", ".join(f"{key}={value}" for key, value in own.items()) for own in shown)
    return f"{len(ids):,} occasion{'s' * (len(ids) > 1)} ({names}{'; ...' * (len(ids) > 3)})"


def _table_of_occasions(who: pd.DataFrame) -> Table:
    table = Table(who, "the occasions of choice")
    table.keys = list(OCCASION_KEYS)
    return table


def _scaled(weights: np.ndarray) -> np.ndarray:
    return weights / (weights.mean() or 1)


def _same(first: pd.Series, second: pd.Series) -> bool:
    return bool(are_equal(first, second).all())


def products_in(frame: Any, observed: bool = True) -> pd.DataFrame:
    """The products that the choices speak of, with each column that is constant within them."""
    table = _available_rows(_table(frame, observed))[0]
    if "market_ids" not in table:
        table.frame["market_ids"] = 0
    product = joint_codes(*(table.labels(key).codes + 1 for key in KEYS))
    table.finish()
    first, constant = first_rows(product), []
    for name, column in table.frame.items():
        if not re.fullmatch(_PERSONAL, str(name)):
            try:
                codes = pd.factorize(column)[0]
            except TypeError:  # lists or dicts, which no model reads
                continue
            constant += [name] * np.array_equal(codes, codes[first][product])
    return table.frame[constant].iloc[first].reset_index(drop=True)


def are_choices(frame: Any) -> bool:
    return "agent_ids" in _table(frame)


def _table(frame: Any, observed: bool = True) -> Table:
    table = Table(frame, "the choices", _RESERVED)
    if not observed:
        table.frame["chosen"] = 0
    return table


def read_choices(
    frame: Any,
    products: Products,
    people: str | None,
    fitted: Choices | None = None,
    staying: pd.DataFrame | None = None,
) -> Choices:
    """New choices are read as the `fitted` ones were, and what was chosen does not matter.

    The occasions in `staying` remain in their markets even if the frame has no row for them.
    """
    observed = fitted is None
    table, closed = _available_rows(_table(frame, observed))
    if products.ids is None:
        raise InputError("With choices=, the products need a product_ids column.")
    products.name_the_market_in(table)
    if not (names_markets := "market_ids" in closed):
        closed = closed.assign(market_ids=products.markets.names[0])
    own = table.frame.copy()
    markets = positions_in(products.markets.names, table, "market_ids", "the products")
    ids = positions_in(products.ids.names, table, "product_ids", "the products")
    agents, chosen = table.labels("agent_ids").codes, table.numbers("chosen")
    times = table.labels("choice_ids").codes if "choice_ids" in table else None
    table.flag(~np.isin(chosen, (0, 1)), "chosen is not 0 or 1", "Mark the choice by 1.")
    table.finish()
    known = pd.Index(products.markets.codes * len(products.ids.names) + products.ids.codes)
    product = known.get_indexer(markets * len(products.ids.names) + ids)
    table.flag(product < 0, "The product is not in that market", "Add it to the products.")
    table.finish()
    occasion, person, person_keys = _occasions(markets, agents, times, people)
    first_row = first_rows(occasion)
    occasions = Members.of(markets[first_row], len(products.markets.names))
    who = own.filter(OCCASION_KEYS + _OF_PEOPLE).iloc[first_row].reset_index(drop=True)
    choices = Choices(
        table=table,
        own=own,
        product=product,
        occasion=occasion,
        chosen=chosen,
        first_row=first_row,
        who=who,
        occasions=occasions,
        person=person[first_row],
        weights=None,
        reading=people,
        person_keys=person_keys,
        names_markets=names_markets,
        closed=closed,
        stranded=who[:0],
    )
    choices = dataclasses.replace(choices, weights=_weights(choices, fitted))
    for name, column in products.table.frame.items():
        if name not in table and name != "clustering_ids":
            table.frame[name] = column.array[product]
    remedy = "Keep one; or tell a person's several occasions apart by choice_ids."
    table.flag(repeats(joint_codes(occasion, product)), "A row is repeated", remedy)
    if observed:
        _check(choices, products)
    elif (empty := products.markets.names[occasions.sizes == 0]).size:
        table.problems.append(f"Nobody chooses in markets {listing(empty)}. Drop their products.")
    table.problems += products.table.problems
    table.finish()
    idle = _idle_among(closed if staying is None else staying, choices, products)
    if not products.outside:
        choices = dataclasses.replace(choices, stranded=idle)
    elif len(idle):
        choices = _with_idle(choices, idle, products, fitted)
    return choices


def _idle_among(rows: pd.DataFrame, choices: Choices, products: Products) -> pd.DataFrame:
    """One row for each occasion, in the products' markets, that only `rows` has."""
    keys = [key for key in OCCASION_KEYS if key in choices.who]
    rows = rows.filter(OCCASION_KEYS + _OF_PEOPLE)
    if len(rows):
        rows = rows[rows["market_ids"].isin(products.markets.names)].dropna(subset=keys)
        rows = rows[matching_rows(choices.who, rows, keys) < 0]
    return rows.groupby(keys, observed=True, as_index=False).first() if len(rows) else rows


def _with_idle(
    choices: Choices, idle: pd.DataFrame, products: Products, fitted: Choices | None
) -> Choices:
    count = len(choices.person)
    who = pd.concat([choices.who, idle.reindex(columns=choices.who.columns)], ignore_index=True)
    table = _table_of_occasions(who)
    codes = {key: table.labels(key).codes for key in OCCASION_KEYS if key in who}
    table.finish()
    ids = joint_codes(*(codes[key] for key in choices.person_keys))
    person = joint_codes(~np.isin(ids, ids[:count]) * 1, ids)
    # Rows that are not available may be blank, so a person's other rows speak for her.
    for name in who.columns.intersection(_OF_PEOPLE):
        who[name] = who[name].groupby(person).transform("first")
    # Each market lists its occasions in the order of their ids, whichever of them are idle.
    markets = products.markets.names.get_indexer(who["market_ids"])
    occasions = Members.of(markets, len(products.markets.names), joint_codes(*codes.values()))
    first_row = np.append(choices.first_row, np.full(len(idle), choices.first_row[0]))
    found = dataclasses.replace(
        choices, first_row=first_row, who=who, occasions=occasions, person=person
    )
    if choices.weights is None:
        return found
    table = _table_of_occasions(who)
    weights = table.numbers("weights", False)
    table.flag(weights < 0, "Column 'weights' is negative", "Weights are zero or more.")
    table.finish()
    if fitted is not None and fitted.weights is not None:
        weights = np.where(np.isfinite(weights), weights, _fitted_weights(found, fitted))
    if (is_blank := ~np.isfinite(weights)).any():
        warn(
            f"No good is available on {named_occasions(who[is_blank])} whose weights are blank, "
            "so those people do not count in shares or surplus. Fill in their weights."
        )
    return _weighted(found, np.where(is_blank, 0, weights))


def _weighted(choices: Choices, weights: np.ndarray) -> Choices:
    who = choices.who.assign(weights=weights)
    return dataclasses.replace(choices, who=who, weights=_scaled(weights))


def _fitted_weights(choices: Choices, fitted: Choices) -> np.ndarray:
    """For each occasion, the weight that its person was given in the fit, or NaN."""
    keys = fitted.person_keys if len(fitted.occasions.sizes) > 1 else ["agent_ids"]
    rows = matching_rows(fitted.who, choices.who, keys)
    return gather(fitted.who["weights"].to_numpy(float), rows, np.nan)


def _occasions(
    markets: np.ndarray, agents: np.ndarray, times: np.ndarray | None, people: str | None
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Each row's occasion and person, and the columns that name a person.

    An occasion always lies in one market.
    """
    local = joint_codes(markets, agents)
    occasion = local if times is None else joint_codes(local, times)
    if people is None:
        never_recur = times is not None and joint_codes(agents, times).max() == occasion.max()
        people = ACROSS if never_recur else WITHIN
    if people == ACROSS:
        return occasion, joint_codes(agents), ["agent_ids"]
    return occasion, local, ["market_ids", "agent_ids"]


def _as_flags(column: pd.Series) -> np.ndarray | None:
    """Ones and zeros, with NaN for blanks, if the column holds only those, or yes and no."""
    try:
        codes, names = pd.factorize(column)
    except TypeError:  # lists or dicts
        return None
    flags = [(_TRUTHS | {"": np.nan}).get(plain_spelling(name)) for name in names[:100]]
    return None if None in flags or len(names) > 100 else np.array([*flags, np.nan])[codes]


def _available_rows(table: Table) -> tuple[Table, pd.DataFrame]:
    """The rows that are available, and those that are marked as not.

    A column of that name with other values than yes and no is a trait. If the model does not read
    it, the fit warns.
    """
    table.keys = ["market_ids", "agent_ids", "choice_ids", "product_ids"]
    if "chosen" in table and not table.is_numeric("chosen"):
        if (flags := _as_flags(table["chosen"])) is None:
            raise InputError(
                "Column 'chosen' of the choices must be 1 or 0, True or False, or yes or no, but "
                f"holds {listing(map(repr, table['chosen'].astype(str).unique()), 4)}. If it names "
                'the chosen good, use table["chosen"] == table["product_ids"] in its place.'
            )
        table.frame["chosen"] = flags
    whole, kept = table.frame, np.arange(len(table))
    for name in ("available", "availability"):
        if name not in table or (flags := _as_flags(table[name])) is None:
            continue
        remedy = "Put 1 where the good was open to the person, and 0 where it was not."
        table.flag(np.isnan(flags), f"Column {name!r} is blank or NaN", remedy)
        taken = (flags == 0) & ("chosen" in table and table.numbers("chosen", flags == 0) == 1)
        table.flag(taken, f"A good with {name} = 0 is chosen", "Correct one of the two.")
        table.finish()
        if not flags.any():
            raise InputError(f"Column {name!r} is 0 in every row. Leave some good open to someone.")
        if not table.is_numeric(name):
            table.frame[name] = flags
        table, kept = table.take(np.flatnonzero(flags)), kept[flags != 0]
    return table, whole.drop(index=kept)


def _weights(choices: Choices, fitted: Choices | None) -> np.ndarray | None:
    """A column of that name which varies within an occasion is a trait, and no sampling weight.

    If the model does not read such a trait, the fit warns. In new choices the column means what it
    meant in the fitted ones.
    """
    table = choices.table
    was_there = fitted is not None and "weights" in fitted.own
    if "weights" not in table or (was_there and fitted is not None and fitted.weights is None):
        return None
    weights = table.numbers("weights")
    if (varies := choices.varies_within_occasions(weights)).any():
        fault = "A person's weight differs between her rows"
        table.flag(varies & (fitted is not None), fault, "Give each person one weight.")
        return None
    table.flag(weights < 0, "Column 'weights' is negative", "Weights are zero or more.")
    weights = weights[choices.first_row]
    table.flag(
        choices.varies_within_people(weights)[choices.occasion],
        "A person's weight differs between her occasions",
        "Give each person one weight.",
    )
    return _scaled(weights)


def _check(choices: Choices, products: Products) -> None:
    unseen = choices.unoffered(products)
    remedy = "Add people who face it, or drop it."
    products.table.flag(unseen, "The product is open to nobody in the choices", remedy)
    picks = np.bincount(choices.occasion, choices.chosen)
    wrong = picks > 1 if products.outside else picks != 1
    remedy = "On each occasion she chooses one good, or none if there is an outside good."
    choices.table.flag(wrong[choices.occasion], "A person has the wrong number of choices", remedy)
    if products.outside and products.shares is None and picks.all():
        choices.table.problems.append(_NO_OUTSIDE.format("every"))


def refuse_empty_cells(choices: Choices, products: Products) -> None:
    """The sample's own shares can be inverted only if every good was chosen."""
    choices = choices.without_idle()
    weights = np.ones(len(choices.person)) if choices.weights is None else choices.weights
    bought = choices.chosen * weights[choices.occasion]
    sales = np.bincount(choices.product, bought, len(products.table))
    remedy = "Drop it, give market shares, or fit with xi=False."
    products.table.flag(sales == 0, "Nobody chose the product", remedy)
    stayed_out = np.bincount(choices.occasion, choices.chosen) == 0
    if products.outside and not np.bincount(choices.occasions.market, stayed_out * weights).all():
        products.table.problems.append(_NO_OUTSIDE.format("some"))
    products.table.finish()

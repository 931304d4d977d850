"""What new data seem to say, and the model does not hear."""

from collections.abc import Iterator
from typing import Any

from eqsolve.demand.inputs.layout import Key
from eqsolve.demand.inputs.purchases import Purchases
from eqsolve.tables.table import plain_spelling


def overlooked(fitted: Purchases, new: Purchases, read: set[Key], has_xi: bool) -> Iterator[str]:
    """A warning for each such thing. `read` has the columns that the model reads."""
    table, names = new.products.table, {name for _, name in read}
    pairing = new.products.paired_with(fitted.products)
    added = [name for name in table.frame.columns if name not in fitted.products.table]
    reasons = {"nesting_ids": "the model has no nests", "xi": "the model has xi=False"}
    for name in ["nesting_ids", *["xi"] * (not has_xi)]:
        if name in table and name not in names and (name in added or pairing.changed(name).any()):
            yield f"Column {name!r} of the new products is not used, since {reasons[name]}."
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
    for name in sorted((name for source, name in read if source == "products"), key=str):
        if new.has_separate_values(name) and not fitted.has_separate_values(name):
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


def _stem(name: Any) -> str:
    """The same for `price` and `Prices`."""
    return plain_spelling(name).removesuffix("s")

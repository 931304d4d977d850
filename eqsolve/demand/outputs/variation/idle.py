"""The traits of people on occasions when no good is open to them.

Such an occasion has no row, and is laid out with another person's values. No choice depends on
them, but with income effects her utility of the outside good does.
"""

import numpy as np
import pandas as pd

from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.estimators.equations import Observed
from eqsolve.demand.inputs.choices import named_occasions
from eqsolve.demand.outputs.variation.transfers import Terms
from eqsolve.runtime.errors import InputError
from eqsolve.tables.layout import gather

_PRICE_OUT = "Or leave each of them one good, at a price so high that nobody would take it."


def with_own_traits(
    specification: Specification, block: DemandBlock, slots: np.ndarray, terms: Terms | None = None
) -> Observed:
    """Some markets of a block. `terms` are the formulas that a sum of money moves."""
    market, choices = block.market(slots), specification.data.choices
    if choices is None:
        return market
    occasions = block.layout.occasions[slots]
    if not (is_idle := gather(choices.is_idle, occasions)).any():
        return market
    idle, columns = occasions[is_idle], dict(market.columns)
    for k, (source, name) in enumerate(block.keys):
        if k in (terms or {}) and specification.source((source, name)) == "choices":
            raise InputError(
                f"No good is available on {named_occasions(choices.who.iloc[idle])}, so the "
                f"formula cannot say what money is worth there. Write it in build. {_PRICE_OUT}"
            )
        if source != "choices" or not specification.is_personal(name):
            continue
        traits = choices.traits(name, specification.fitted_choices).iloc[idle]
        if name in specification.ids:
            values = specification.ids[name].get_indexer(traits)
            is_unknown = values < 0
        else:
            values = pd.to_numeric(traits, errors="coerce").to_numpy(float, na_value=np.nan)
            is_unknown = ~np.isfinite(values)
        if is_unknown.any():
            raise InputError(
                f"No good is available on {named_occasions(choices.who.iloc[idle[is_unknown]])} "
                f"whose {name!r} is not known. Fill it in, in the rows that are not available. "
                f"{_PRICE_OUT}"
            )
        columns[k] = np.array(columns[k])
        columns[k][is_idle] = values[:, None]
    return market._replace(columns=columns)

"""Cautions about a fit: what the user seems to have meant, and what an estimate implies."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.regression import excluded_instruments
from eqsolve.demand.inputs.layout import Key
from eqsolve.runtime.errors import Unsaid, listing


def unused_columns(specification: Specification, keys: Sequence[Key]) -> Iterator[str]:
    """A caution for each column that looks like instruments, weights or availability but is unused.

    `keys` are the columns that `build` reads.
    """
    data, definition = specification.data, specification.definition
    used = {name for _, name in keys}.union(
        *(design.columns for design in specification.designs.values())
    )
    used |= {*definition.absorb, definition.offset, *excluded_instruments(specification)}
    if names := [n for n in data.products.table.matching("^(?!supply).*instrum") if n not in used]:
        yield (
            f"Columns {listing(names)} of the products are not used. If they are instruments, name "
            "them demand_instruments0, demand_instruments1, ..."
        )
    if data.agents and "availability" not in used:
        names = [name for name in data.agents.table.matching("^availab") if name not in used]
        if names:
            yield (
                f"Columns {listing(names)} of the agents are not used. They apply, as "
                "availability0, ..., to random coefficients; your own build can read "
                "market['availability']."
            )
    if data.choices is None:
        return
    of_products = {name for source, name in keys if source == "products"} | {definition.offset}
    for part, design in specification.designs.items():
        of_products |= design.columns if specification.parts[part].source == "products" else set()
    for name in sorted(filter(data.has_separate_values, of_products), key=str):
        yield (
            f"Column {name!r} differs between the choices and the products, and the model's first "
            "formula, offset or link reads the products' values. For what each person faced, put "
            "it in individual=. If both are meant, give them different names."
        )
    own = data.choices.own
    used |= set() if data.choices.weights is None else {"weights"}
    # Rows that are not available have been left out.
    used |= {n for n in ("available", "availability") if n in own and (own[n] == 1).all()}
    for name in data.choices.table.matching("^(sampl(e|ing)_?)?weights?$|^avail"):
        if name in own and name not in used:
            yield (
                f"Column {name!r} of the choices is not used. Sampling weights go in `weights`, "
                "the same in all of a person's rows; `availability` is 0 or 1."
            )


def negative_rho(lowest: np.ndarray) -> str | None:
    """What it means that a nesting parameter is negative, given each fit's lowest; or else None.

    For goods j and k of one nest g, ∂P_j / ∂V_k = −P_j P_k (1 + ρ / ((1 − ρ) P_g)). Utility
    maximisation needs this not to be positive, and so needs P_g ≥ −ρ / (1 − ρ).
    """
    if not (is_negative := lowest < 0).any():
        return None
    rho = lowest.min()
    where = f" in {is_negative.sum():,} of {len(lowest):,} fits" * (len(lowest) > 1)
    return (
        f"rho is negative{where}, as low as {rho:.3g} (a dissimilarity of {1 - rho:.3g}), so the "
        "model is not consistent with utility maximisation at all values of the utilities. For a "
        f"consumer who chooses that nest with a probability below {-rho / (1 - rho):.2f}, its "
        "goods are complements. Surplus is still the area under the demand curves, but need not be "
        "anyone's expected utility."
    )


def doubts_of_exogeneity(specification: Specification, is_linear_ols: bool) -> Iterator[str]:
    """A caution if the user left `endogenous=` at its default, and seems to have meant another."""
    if not any(isinstance(name, Unsaid) for name in specification.definition.endogenous):
        return
    columns = sorted(specification.mean.columns - {"prices"}, key=str)
    if priced := [n for n in columns if re.search(r"price|^(l|ln|log)?_?p$", str(n), re.I)]:
        yield (
            f"The terms in {listing(map(repr, priced))} are taken as exogenous, since by default "
            f"only a column named prices is not. Pass endogenous={priced!r}, or endogenous=() if "
            "nothing is endogenous."
        )
    elif is_linear_ols and excluded_instruments(specification):
        yield (
            "The data have instruments, but no term of the mean is taken as endogenous. Name the "
            "columns that are with endogenous=, or pass endogenous=() if none is."
        )

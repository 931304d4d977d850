"""A matching model on some of its markets, in which each parameter keeps its meaning."""

import dataclasses

import numpy as np

from eqsolve.matching.design import LinearSpecification, Specification
from eqsolve.matching.inputs.parts import matches_in
from eqsolve.matching.terms import CellTerms
from eqsolve.tables.parts import design_in


def in_markets(specification: Specification, is_kept: np.ndarray) -> Specification:
    """The specification on the markets in a mask, as if the data had no others."""
    whole = specification.data
    is_here = is_kept[whole.markets.codes]
    data = matches_in(whole, np.flatnonzero(is_here))
    if not isinstance(specification, LinearSpecification) or whole.by_couple or whole.grid:
        return specification.on(data)
    # Taking the rows of each matrix is quicker than evaluating its formula again.
    cells, terms = np.flatnonzero(is_here[whole.couples]), dict(specification.terms)
    position = np.cumsum(data.couples) - 1 if data.singles else None
    for field, own in specification.terms.items():
        assert isinstance(own, CellTerms)
        design = design_in(own.design, cells)
        terms[field] = CellTerms(design, position, list(design.values.T))
    return dataclasses.replace(specification, data=data, terms=terms)

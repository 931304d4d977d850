"""Some rows of checked tables, and of the matrices that formulas made of them."""

import dataclasses

import numpy as np

from eqsolve.tables.formulas.design import Design
from eqsolve.tables.table import Labels


def labels_in(labels: Labels, rows: np.ndarray) -> Labels:
    """The labels of these rows, numbered again in the same order. A blank stays -1."""
    codes = labels.codes[rows]
    used = np.unique(codes[codes >= 0])
    return Labels(np.where(codes < 0, -1, np.searchsorted(used, codes)), labels.names[used])


def design_in(design: Design, rows: np.ndarray) -> Design:
    """These rows of the matrix, with the levels and the transformations of the whole table."""
    inputs = {use: own.iloc[rows].reset_index(drop=True) for use, own in design.inputs.items()}
    # A term such as I(x - x.mean()) must stay tied to the whole table, so that new data refuse it.
    is_by_row = all(factor.is_plainly_by_row for factor in design.factors)
    fitted = None if is_by_row else design.fitted or design
    return dataclasses.replace(design, values=design.values[rows], inputs=inputs, fitted=fitted)

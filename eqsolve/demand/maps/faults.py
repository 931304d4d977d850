"""Messages for the faults that several maps share. Each names the goods and gives a remedy."""

from typing import Any

import numpy as np

from eqsolve.runtime.errors import listing

FEWEST_NODES = 2.0  # a share that rests on fewer effective nodes draws a warning


def too_few_nodes(goods: str) -> str:
    """The warning that the shares of the named goods each rest on about one node."""
    return (
        f"The nodes are too few for the smallest shares: each of {goods} is won at about one "
        "node, so its delta is a matter of chance. Pass a finer rule, such as "
        "rule=eq.Sobol(32768), or pool the smallest goods."
    )


def nonfinite_faults(name: str, by_good: np.ndarray, available: np.ndarray) -> list[str]:
    """A message if an available good has a value that is not finite. Goods are in rows."""
    finite = np.isfinite(by_good).reshape(len(available), -1).all(1)
    if (bad := np.flatnonzero(available & ~finite)).size:
        return [f"{name} is NaN or infinite for goods {listing(bad)}. Give finite values."]
    return []


def tie_faults(tied: Any, remedy: str) -> list[str]:
    """A message if `tied` lists any pair of goods that consumers cannot tell apart."""
    pairs = [f"{j} and {k}" for j, k in tied]
    if not pairs:
        return []
    return [
        f"Goods {listing(pairs)} are tied: all consumers rank them alike, so their shares jump "
        f"and cannot be inverted. Merge them into one good, or {remedy}."
    ]

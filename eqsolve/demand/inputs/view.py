"""One market's columns, as a user's `build` sees them."""

from collections.abc import Callable
from typing import Any

import jax

from eqsolve.demand.inputs.layout import Key, Layout


class MarketView:
    """One market's columns, as `build` sees them."""

    def __init__(self, read: Callable[[Key], jax.Array], layout: Layout) -> None:
        self._read, self._layout = read, layout
        self.goods = layout.goods

    def __getitem__(self, name: Any) -> jax.Array:
        return self._read(self._layout.key(name))

    def nodes(self, dimensions: int) -> tuple[jax.Array, jax.Array]:
        """The nodes (consumers × dimensions) and weights, from the agents or from the rule."""
        return self._read(("nodes", dimensions)), self._read(("weights", dimensions))


def read_key(market: MarketView, key: Key) -> jax.Array:
    """For the library's own models, which also read their formulas' matrices."""
    return market._read(key)

"""One market's columns, as a user's `build` sees them."""

from collections.abc import Callable
from typing import Any

import jax

from eqsolve.demand.inputs.layout import Key, Layout
from eqsolve.runtime.errors import InputError


class MarketView:
    """One market's columns, as `build` sees them; or, if `is_for_link`, as `link` does."""

    def __init__(
        self, read: Callable[[Key], jax.Array], layout: Layout, is_for_link: bool = False
    ) -> None:
        self._read, self._layout, self._is_for_link = read, layout, is_for_link
        self.goods = layout.goods

    def __getitem__(self, name: Any) -> jax.Array:
        key, table = self._layout.key(name), self._layout.data.products.table
        if self._is_for_link and key[0] == "choices":
            if name not in table:
                raise InputError(
                    f"The link is about the products, but {name!r} varies between people. Read it "
                    "in build, or give it one value for each product."
                )
            key = "products", table.resolved(name)
        return self._read(key)

    def nodes(self, dimensions: int) -> tuple[jax.Array, jax.Array]:
        """The nodes (consumers × dimensions) and weights, from the agents or from the rule."""
        return self._read(("nodes", dimensions)), self._read(("weights", dimensions))


def read_key(market: MarketView, key: Key) -> jax.Array:
    """For the library's own models, which also read their formulas' matrices."""
    return market._read(key)

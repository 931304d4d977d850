"""Whether the pairs that may match link the whole market, and can carry its margins."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool
from scipy import sparse

from eqsolve.matching.equilibrium.margins import Columns, Rows
from eqsolve.matching.functions.base import Pairs
from eqsolve.runtime.arrays import default_tolerance
from eqsolve.runtime.control import when


def is_connected(pairs: Pairs, active: Bool[Array, "n"]) -> Bool[Array, ""]:
    """Whether every type that has a partner is linked to every other."""

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        wider = (pairs & (pairs & carry[0][:, None]).any(0)).any(1)
        return wider, jnp.any(wider != carry[0])

    def search(_: Array) -> Array:
        wanted = pairs.any(1)
        first = jnp.arange(len(pairs)) == jnp.argmax(wanted)
        reached, _ = jax.lax.while_loop(lambda carry: carry[1], spread, (first, jnp.array(True)))
        return jnp.all(reached == wanted)

    rows, columns = active[: len(pairs)], active[len(pairs) :]
    complete = jnp.all(pairs == (rows[:, None] & columns))
    return when(~complete, search, complete)


def overloaded(pairs: Pairs, n: Rows, m: Columns, priority: Rows) -> Bool[Array, ""]:
    """Whether, for some k, the k rows of highest priority have more mass than their partners."""
    order = jnp.argsort(-priority)
    ranked = pairs[order]
    first_partner = jnp.where(ranked.any(0), jnp.argmax(ranked, 0), len(n))
    capacity = jnp.zeros_like(n).at[first_partner].add(m, mode="drop").cumsum()
    return jnp.any(n[order].cumsum() > capacity * (1 + 2 * default_tolerance()))


def blocks(pairs: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rows and the columns of each group of linked types."""
    links = sparse.csr_array(pairs)
    _, labels = sparse.csgraph.connected_components(
        sparse.block_array([[None, links], [links.T, None]])
    )
    rows, columns = labels[: len(pairs)], labels[len(pairs) :]
    return [
        (np.flatnonzero(rows == label), np.flatnonzero(columns == label))
        for label in np.unique(rows[pairs.any(1)])
    ]


def unplaceable(pairs: np.ndarray, n: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Rows whose mass exceeds that of all their partners (Hall's condition); empty if none do."""
    if (alone := np.flatnonzero((n > 0) & ~pairs.any(1))).size:
        return alone
    # They are the rows on the source's side of a minimum cut. SciPy's flows are 32-bit integers.
    unit = 2**29
    supply, room = np.floor(n / n.sum() * unit), np.ceil(m / m.sum() * unit)
    rows, columns = pairs.shape
    x, y = np.nonzero(pairs)
    source, sink = rows + columns, rows + columns + 1
    tails = np.concatenate([np.full(rows, source), x, rows + np.arange(columns)])
    heads = np.concatenate([np.arange(rows), rows + y, np.full(columns, sink)])
    capacities = np.concatenate([supply, np.full(len(x), 2 * unit), room]).astype(np.int32)
    graph = sparse.csr_array((capacities, (tails, heads)), shape=(sink + 1, sink + 1))
    spare = (graph - sparse.csgraph.maximum_flow(graph, source, sink).flow) > 0
    reached = sparse.csgraph.breadth_first_order(spare, source, return_predecessors=False)
    return np.sort(reached[reached < rows])

"""Which estimates exist when log masses are linear, from the design and the empty cells alone.

Types are the nodes of a graph, and cells its edges. The likelihood has no maximum if some change z
in the log masses is zero on every cell with matches, and negative on some empty cells but positive
on none. Those cells are *separated* (Correia, Guimarães and Zylkin 2019, "Verifying the existence
of maximum likelihood estimates for generalized linear models"). Without them, a change that is zero
everywhere shows the parameters that are not identified.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import sparse

from eqsolve.runtime.hosts import sum_by
from eqsolve.tables.table import rounding_of

_NEGLIGIBLE = 1e-6  # a parameter's part in a direction, with columns scaled to one length
_LARGEST_PROGRAM = 2e6  # coefficients; a larger linear program could take longer than the fit


class Graph(NamedTuple):
    """By edge. If `anchored`, singles fix every type's effect, and the nodes play no part."""

    x: np.ndarray
    y: np.ndarray
    matched: np.ndarray
    anchored: bool = False

    def take(self, edges: np.ndarray) -> "Graph":
        _, nodes = np.unique([self.x[edges], self.y[edges]], return_inverse=True)
        return Graph(*nodes.reshape(2, -1), self.matched[edges], self.anchored)  # type: ignore[call-arg]

    @property
    def nodes(self) -> int:
        return int(max(self.x.max(), self.y.max())) + 1


def _links(
    tails: np.ndarray, heads: np.ndarray, nodes: int, values: np.ndarray
) -> sparse.csr_array:
    return sparse.csr_array((values, (tails, heads)), shape=(nodes, nodes))


def separated_by_effects(graph: Graph) -> np.ndarray:
    """The empty cells that the margins leave no room for: those on no cycle of possible moves."""
    x, y, matched, _ = graph
    tails, heads = np.append(x, y[matched]), np.append(y, x[matched])
    links = _links(tails, heads, graph.nodes, np.ones(len(tails), bool))
    _, component = sparse.csgraph.connected_components(links, connection="strong")
    return component[x] != component[y]


def _net_of_effects(
    graph: Graph, design: np.ndarray, spanning: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The design less the effects that make it zero on a forest of the `spanning` edges.

    Unlike a regression, this takes sums alone. Each node's component comes back too.
    """
    nodes, edges = graph.nodes, np.flatnonzero(spanning)
    if graph.anchored:
        return design, np.zeros(nodes, int)
    links = _links(graph.x[edges], graph.y[edges], nodes + 1, edges + 1)
    component = sparse.csgraph.connected_components(links, directed=False)[1][:-1]
    # One more node, linked to a root in each component, lets one search cover them all.
    roots = np.unique(component, return_index=True)[1]
    rooted = links + _links(np.full(len(roots), nodes), roots, nodes + 1, np.ones(len(roots), int))
    parent = sparse.csgraph.breadth_first_order(rooted, nodes, directed=False)[1]
    parent[nodes] = nodes
    children = np.flatnonzero(parent != nodes)
    effect = np.zeros((nodes + 1, design.shape[1]))
    if children.size:
        as_x, as_y = links[children, parent[children]], links[parent[children], children]
        effect[children] = design[as_x + as_y - 1] * np.where(as_x > 0, 1, -1)[:, None]
    while (parent != nodes).any():  # each round doubles the length of the path that is summed
        effect, parent = effect + effect[parent], parent[parent]
    return design - effect[graph.x] + effect[graph.y], component


def doubtful_groups(graph: Graph, design: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """False for each group whose matched cells plainly identify every column."""
    net = _net_of_effects(graph, design, graph.matched)[0] * graph.matched[:, None]
    if count == 1:
        gram = (net.T @ net)[None]
    else:
        gram = np.stack([sum_by(groups, net * column[:, None], count) for column in net.T], 1)
    lengths = np.sqrt(sum_by(groups, design**2, count))
    lengths[lengths == 0] = 1
    return np.linalg.eigvalsh(gram / lengths[:, None] / lengths[..., None])[:, 0] < 1e-10


class _Directions(NamedTuple):
    """A basis of the changes in θ that some cells do not see, each with its own pivot."""

    basis: np.ndarray
    pivots: np.ndarray

    @property
    def moving(self) -> np.ndarray:
        return np.count_nonzero(self.basis, axis=1) > 0


def _unseen(net: np.ndarray, rounding: np.ndarray) -> _Directions:
    size = len(rounding)
    # A cycle sums a few rounded entries.
    triangle = np.linalg.qr(np.vstack([net / (3 * rounding), np.zeros((size, size))]), mode="r")
    _, singular, vectors = np.linalg.svd(triangle)
    basis = vectors[singular < 1].T / rounding[:, None]
    if not basis.size:
        return _Directions(basis, np.zeros(0, int))
    basis = np.linalg.qr(basis)[0]
    pivots = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
    basis = basis @ np.linalg.inv(basis[pivots])
    return _Directions(np.where(np.abs(basis) > _NEGLIGIBLE, basis, 0), pivots)


class Verdict(NamedTuple):
    separated: np.ndarray  # by edge
    redundant: np.ndarray  # by column, as are the next two
    arbitrary: np.ndarray
    drift: np.ndarray
    decided: bool


def examine(graph: Graph, design: np.ndarray) -> Verdict:
    """For a graph with no cell that the effects separate by themselves."""
    rounding, lengths = rounding_of(design), np.linalg.norm(design, axis=0)
    design, size = design / np.where(lengths > 0, lengths, 1), design.shape[1]

    def unseen_by(edges: np.ndarray) -> _Directions:
        return _unseen(_net_of_effects(graph, design, edges)[0][edges], rounding)

    separated, drift, decided = np.zeros(len(design), bool), np.zeros(size), True
    flat = before = unseen_by(~separated)
    kept = np.delete(np.arange(size), before.pivots)
    if kept.size and not graph.matched.all():
        found = _recession(graph, design[:, kept], rounding[kept])
        decided = found is not None
        if found is not None and found[0].any():
            separated, drift[kept] = found
            flat = unseen_by(~separated)
    drift = np.where(flat.moving & ~before.moving, np.sign(drift), 0)
    return Verdict(separated, np.isin(np.arange(size), flat.pivots), flat.moving, drift, decided)


def _recession(
    graph: Graph, design: np.ndarray, rounding: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The separated cells, and a direction of θ that empties them. None if it cannot be told.

    The linear program maximises Σ t subject to z + t ≤ 0 and 0 ≤ t ≤ 1 on the empty cells.
    """
    net, component = _net_of_effects(graph, design, graph.matched)
    basis = _unseen(net[graph.matched], rounding).basis
    separated, empty = np.zeros(len(net), bool), np.flatnonzero(~graph.matched)
    if not basis.size:
        return separated, np.zeros(len(rounding))
    changes = net[empty] @ basis
    changes[np.abs(changes) < 10 * (rounding * np.abs(design).max(0)) @ np.abs(basis)] = 0
    of_x, of_y = component[graph.x[empty]], component[graph.y[empty]]
    movable = changes.any(1) | (of_x != of_y)
    changes, empty, of_x, of_y = (values[movable] for values in (changes, empty, of_x, of_y))
    if not empty.size:
        return separated, np.zeros(len(rounding))
    if np.count_nonzero(changes) > _LARGEST_PROGRAM:
        return None
    scale = np.where(changes.any(0), np.abs(changes).max(0), 1)
    levels = sparse.eye_array(component.max() + 1, format="csr")
    parts = [sparse.csr_array(changes / scale), levels[of_y] - levels[of_x]]
    free = basis.shape[1] + levels.shape[0]
    solved = scipy.optimize.linprog(
        np.append(np.zeros(free), -np.ones(len(empty))),
        A_ub=sparse.hstack([*parts, sparse.eye_array(len(empty))]),
        b_ub=np.zeros(len(empty)),
        # With no bound, a long enough step would turn rounding into separation.
        bounds=[(-1e6, 1e6)] * free + [(0, 1)] * len(empty),
    )
    if not solved.success:
        return None
    separated[empty] = solved.x[free:] > 1e-2
    return separated, basis @ (solved.x[: basis.shape[1]] / scale)

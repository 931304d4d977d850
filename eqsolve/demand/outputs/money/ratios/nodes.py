"""What a model's nodes stand for: standard normal tastes, or just the agents that are listed."""

import itertools
from typing import NamedTuple

import numpy as np

from eqsolve.demand.design import Specification
from eqsolve.demand.estimators.blocks import DemandBlock
from eqsolve.demand.inputs.agents import Agents
from eqsolve.demand.inputs.layout import Key
from eqsolve.runtime.errors import InputError, listing, warn
from eqsolve.tables.table import first_rows, joint_codes


class Nodes(NamedTuple):
    dimensions: int  # of `market.nodes`
    are_normal: bool  # if not, each agent keeps the nodes of her row
    by_agent: bool  # whether agents differ in more than their normal nodes


def is_of_agents(specification: Specification, key: Key) -> bool:
    """Whether the column has an axis of the agents in a table."""
    sources = "agents", "pairs", "nodes", "weights"
    return specification.data.agents is not None and specification.source(key) in sources


def nodes_of(specification: Specification, block: DemandBlock) -> Nodes:
    counts = {count for source, count in block.keys if source in ("nodes", "shifts") and count}
    if len(counts) > 1:
        raise InputError(
            f"build asks for nodes in {listing(sorted(counts))} dimensions, so it is not known "
            "which tastes belong to one person. Call market.nodes once, with all the dimensions."
        )
    dimensions, agents = max(counts, default=0), specification.data.agents
    if agents is None:
        return Nodes(dimensions, True, False)
    traits = {name for source, name in block.keys if source == "agents"} - {"weights"}
    for name, part in specification.parts.items():
        traits |= set(specification.designs[name].columns if part.source == "agents" else ())
    has_pairs = any(specification.source(key) == "pairs" for key in block.keys)
    are_normal = not dimensions or _are_standard_normal(agents, dimensions, traits)
    if not are_normal or traits & set(agents.node_columns):
        warn(
            "The agents' nodes are taken as the whole population, so the quantiles are only as "
            "fine as their table. They are not recognisably independent standard normal draws, or "
            "build reads them as plain columns. If the tastes are normal, read them by "
            "market.nodes, and fit with more draws or with a rule such as eq.Sobol(1024)."
        )
    nodes = Nodes(dimensions, are_normal, bool(traits) or has_pairs or not are_normal)
    if nodes.by_agent and (agents.weights < 0).any():
        raise InputError(
            "Some agents have negative weights, so they are no distribution and have no quantiles. "
            "Fit with agents whose weights are positive."
        )
    return nodes


def _are_standard_normal(agents: Agents, dimensions: int, traits: set[str]) -> bool:
    """Whether the nodes could be independent of each other and of the agents' traits, and N(0, 1).

    Their characteristic function E exp(i a·ν) is compared with exp(−|a|² / 2) at a few a. It is
    bounded, so one threshold serves for random draws and for the nodes of a quadrature rule.
    """
    table, weights = agents.table, agents.weights / agents.weights.sum()
    nodes = np.column_stack([table.numbers(name) for name in agents.node_columns[:dimensions]])
    # Draws that are repeated, as in every market, are no further evidence.
    draws = joint_codes(*(np.unique(own, return_inverse=True)[1] for own in nodes.T))
    masses, axes = np.bincount(draws, weights), np.eye(dimensions)
    tolerance = min(3.5 * np.sqrt(masses @ masses), 0.2)
    pairs = [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    distinct = nodes[first_rows(draws)]
    gaps = [
        masses @ np.exp(1j * distinct @ a) - np.exp(-a @ a / 2)
        for a in [*axes / 2, *axes, *axes * 2, *(own / 2 for own in pairs)]
    ]
    for name in traits:
        if name in table and table.is_numeric(name):
            values = table.numbers(name, False)
            is_high = values > np.median(values)
            gaps += list(2 * weights * (is_high - weights @ is_high) @ np.sin(nodes))
    return bool(np.abs(gaps).max() <= tolerance)

"""Why a matching market has no equilibrium, in words. Runs on concrete values after a failure."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqsolve.core.equilibrium import End, Explanations
from eqsolve.core.normalizations import Pin
from eqsolve.core.probes.slopes import Subject, refuse_bad_slopes
from eqsolve.core.problem import Problem
from eqsolve.matching.equilibrium.support import blocks, unplaceable
from eqsolve.matching.equilibrium.system import Market
from eqsolve.matching.functions.base import Cells
from eqsolve.runtime.arrays import rounding_gap
from eqsolve.runtime.errors import InputError, NoEquilibriumError, listing, raise_problems

Labels = tuple[Sequence[Any], Sequence[Any]]  # the names of the types of each side


def explain(problem: Problem, labels: Labels | None = None) -> None:
    """Raise if a market's inputs, or its function's slopes, show why it failed in a fit."""
    _explain_inputs(problem, labels)
    _explain_slopes(problem, [], labels)


def _log_masses(market: Market, effects: Float[Array, "2 X Y"]) -> Cells:
    pairs = market.pairs
    return jnp.where(pairs, market.function.restricted(pairs).log_mass(*effects), 0)


def matching_subject(market: Market, labels: Labels | None = None) -> Subject:
    """The log masses as a function of each cell's own `a` and `b`, so that faults have cells."""
    x_names, y_names = labels or tuple(map(range, market.shape))

    def in_cells(where: np.ndarray) -> str:
        return "in cells " + listing(f"({x_names[x]}, {y_names[y]})" for x, y in where)

    return Subject("the matching function", _log_masses, market, in_cells, axes=2)


def _explain_slopes(problem: Problem, ends: list[np.ndarray], labels: Labels | None) -> None:
    market = problem.system
    assert isinstance(market, Market)
    if not market.function.is_built_in:
        points = [np.array(market.effects(jnp.asarray(p))) for p in (problem.begin(None).p, *ends)]
        refuse_bad_slopes(matching_subject(market, labels), points)


def _explain_end(problem: Problem, end: End) -> None:
    if end.may_be_slopes:
        _explain_slopes(problem, [end.p], None)


def _explain_inputs(problem: Problem, labels: Labels | None = None) -> None:
    market = problem.system
    assert isinstance(market, Market)
    n, m, pairs = np.asarray(market.n), np.asarray(market.m), np.asarray(market.pairs)
    x_names, y_names = labels or (range(len(n)), range(len(m)))

    def named(side: str, types: np.ndarray) -> str:
        names = x_names if side == "x" else y_names
        return f"{side} types [{listing(names[index] for index in types)}]"

    problems = [
        f"{name} is negative or not finite for {named(side, bad)}. Masses are numbers >= 0."
        for name, side, masses in (("n", "x", n), ("m", "y", m))
        if (bad := np.flatnonzero(~(np.isfinite(masses) & (masses >= 0)))).size
    ]
    if not problems and not market.singles:
        if not (n.sum() and m.sum()):
            problems.append("One side of the market is empty. Give some type a positive mass.")
        elif abs(np.log(n.sum() / m.sum())) > rounding_gap():
            problems.append(
                f"n sums to {n.sum():.10g} but m sums to {m.sum():.10g}, and under full assignment "
                "the totals must be equal. Rescale one side, or pass singles=True to let agents "
                "stay unmatched."
            )
    rule = problem.normalization
    if isinstance(rule, Pin) and np.concatenate([n, m])[rule.index] == 0:
        problems.append(f"{rule} pins a type with no mass. Pin another, or use eq.Balanced().")
    raise_problems(problems + market.function.faults(pairs))
    if market.singles or pairs[np.ix_(n > 0, m > 0)].all():
        return

    for side, other, links, own, rest in (("x", "y", pairs, n, m), ("y", "x", pairs.T, m, n)):
        if (stuck := unplaceable(links, own, rest)).size:
            partners = np.flatnonzero(links[stuck].any(0))
            raise NoEquilibriumError(
                f"The allowed pairs cannot carry the margins: {named(side, stuck)} have mass "
                f"{own[stuck].sum():.10g}, but can match only {named(other, partners)}, with mass "
                f"{rest[partners].sum():.10g}. Allow more pairs, or pass singles=True."
            )
    if not market.invariant and len(parts := blocks(pairs)) > 1:
        names = listing(
            f"({named('x', rows)} with {named('y', columns)})" for rows, columns in parts
        )
        raise InputError(
            f"The market splits into {len(parts)} blocks with no allowed pair between them: "
            f"{names}. With {market.function.name} each block needs a normalization of "
            "its own, so solve them as separate markets."
        )


EXPLANATIONS = Explanations(_explain_inputs, _explain_end)

"""Which rule integrates a model's tastes, and each person's own draws."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, UInt32

from eqsolve.demand.inputs.choices import Choices
from eqsolve.demand.inputs.purchases import Purchases
from eqsolve.demand.maps.quadrature import GaussHermite, Rule, Sobol, Trapezoid
from eqsolve.runtime.arrays import working_dtype
from eqsolve.runtime.errors import InputError
from eqsolve.runtime.hosts import pooled_hosts
from eqsolve.tables.table import first_rows

_BITS = 23  # in a uniform draw, which float32 then holds exactly
_KINDS = {kind.__name__: kind for kind in (GaussHermite, Sobol, Trapezoid)}


def default_rule(dimensions: int) -> Rule:
    """For a smooth integrand: a product rule while it is affordable."""
    return GaussHermite((31, 31, 15, 9)[dimensions]) if dimensions <= 3 else Sobol(1024)


def panel_rule(dimensions: int, occasions: int) -> Rule:
    """For the likelihood of many choices by one person, which is a narrow peak in her tastes.

    Gauss–Hermite nodes spread outwards as they grow in number, and step over such a peak. The
    trapezoid's error falls exponentially once its spacing is below the peak's width (Trefethen and
    Weideman 2014). In more dimensions each person has her own draws, so that the errors of
    different people cancel (Train 2009, section 10.5).
    """
    if dimensions > 2:
        return Sobol(1024, by_person=True)
    # The peak narrows with the root of the number of choices.
    sizes = (24, 32, 64) if dimensions == 2 else (64, 128, 256)
    return Trapezoid(sizes[(occasions > 8) + (occasions > 32)])


class Integration(NamedTuple):
    """The source of `market.nodes(dimensions)`, when the data have no table of agents."""

    given: Rule | None
    occasions: int  # the most that any one person has
    # By dimension, a rule that takes the place of the given or the default one.
    replaced: tuple[tuple[int, Rule], ...] = ()
    # Whether a map with a rule of its own, such as the probit, uses a finer one.
    refines_maps: bool = False

    @classmethod
    def of(cls, data: Purchases) -> "Integration":
        occasions = 1 if data.choices is None else int(np.bincount(data.choices.person).max())
        return cls(None, max(pooled_hosts().each(occasions))).on(data)

    @property
    def is_panel(self) -> bool:
        return self.occasions > 1

    def on(self, data: Purchases) -> "Integration":
        """New data keep the fitted rule, unless they name another."""
        if data.rule is None or data.rule == self.given:
            return self
        if data.rule.is_personal and data.choices is None:
            raise InputError("by_person=True needs individual choices. Leave it out.")
        return Integration(data.rule, self.occasions)

    def rule(self, dimensions: int) -> Rule:
        if rule := dict(self.replaced).get(dimensions) or self.given:
            return rule
        return panel_rule(dimensions, self.occasions) if self.is_panel else default_rule(dimensions)

    def with_rules(self, rules: Mapping[int, Rule], refines_maps: bool = False) -> "Integration":
        return self._replace(replaced=tuple(sorted(rules.items())), refines_maps=refines_maps)

    def saved(self, dimensions: Iterable[int]) -> list[Any]:
        """The defaults that are in use, as plain values."""
        rules = {} if self.given else {count: self.rule(count) for count in dimensions}
        return [[k, type(rule).__name__, dataclasses.asdict(rule)] for k, rule in rules.items()]

    def as_saved(self, saved: list[Any] | None) -> "Integration":
        """A file with no rules is from a release that had no separate default for panels."""
        if saved is None:
            return self._replace(occasions=1)
        return self.with_rules({k: _KINDS[kind](**fields) for k, kind, fields in saved})


def digital_shifts(choices: Choices, rule: Sobol, dimensions: int) -> UInt32[np.ndarray, "T D"]:
    """For each occasion, random bits that depend only on its person's id and the rule's seed.

    A person therefore has the same draws in any order of the rows, and in any part of the table.
    """
    ids = choices.own["agent_ids"].iloc[choices.first_row[first_rows(choices.person)]]
    texts = [str(own).removesuffix(".0") for own in ids]
    keys = pd.util.hash_array(np.array(texts, object))
    streams = np.random.default_rng(rule.seed).integers(2**64, size=dimensions, dtype=np.uint64)
    bits = pd.util.hash_array((keys[:, None] ^ streams).ravel()) >> np.uint64(64 - _BITS)
    return bits.astype(np.uint32).reshape(-1, dimensions)[choices.person]


def personal_nodes(rule: Sobol, shift: UInt32[Array, "D"]) -> Float[Array, "I D"]:
    """One person's normal nodes: the rule's points, with the bits in her `shift` flipped.

    Flipping bits keeps the balance of Sobol points, and makes each of them uniform (L'Ecuyer and
    Lemieux 2002). The nodes are made as they are needed, so memory does not grow with the people.
    """
    points = (rule.points(len(shift)) * 2**_BITS).astype(np.uint32)
    return jax.scipy.special.ndtri(((shift ^ points).astype(working_dtype()) + 0.5) / 2**_BITS)


def equal_weights(rule: Sobol) -> Float[Array, "I"]:
    return jnp.full(rule.size, 1 / rule.size, working_dtype())

"""The part of each random coefficient that the model's other formulas hold.

The direction of a random term may have a fixed coefficient too, under any coding: in the mean, in
`individual=`, in the offset or in absorbed effects. The fixed terms are therefore compared with
the random ones by their values in the rows of the choices, and never by their names.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from eqsolve.demand.design import Specification
from eqsolve.demand.inputs.choices import Choices
from eqsolve.runtime.errors import listing, warn
from eqsolve.runtime.hosts import sum_by
from eqsolve.tables.formulas.spans import combinations, is_constant_within, is_spanned

_EFFECTS = "absorbed effects"


class _Term(NamedTuple):
    """A part of utility that is the same for every draw of tastes."""

    name: str
    values: np.ndarray  # by row of the choices
    coefficient: float
    variables: set[Any]


def fixed_parts(
    specification: Specification,
    params: Mapping[str, float],
    qualities: tuple[np.ndarray, np.ndarray] | None,
) -> Float[np.ndarray, "people K"]:
    """What to add to each person's tastes. `qualities` is delta and xi, if the fit has xi."""
    choices, design = specification.data.choices, specification.designs["random"]
    assert choices is not None
    random = _by_choice(specification, "random")
    terms = _fixed_terms(specification, params, qualities)
    fixed = np.column_stack([random[:, :0], *(term.values for term in terms)])
    is_used, loadings = _loadings(fixed, random, choices, specification.data.products.outside)
    if specification.definition.link is not None:  # under which the mean is not added to utility
        is_used &= np.array([term.name.startswith("individual:") for term in terms], bool)
    parts = np.zeros((choices.people, len(design.names)))
    for term, own, used in zip(terms, loadings.T, is_used):
        parts += np.where(used & (own != 0), own * term.coefficient, 0)
    left_out = _unmatched(random, fixed, is_used)
    if not any(used and term.name == _EFFECTS for term, used in zip(terms, is_used)):
        for name in specification.definition.absorb:
            groups = specification.data.products.table.labels(name).codes[choices.product]
            left_out |= is_constant_within(random, groups)
    for term in (term for term, used in zip(terms, is_used) if not used):
        for k, variables in enumerate(design.variables):
            if not _is_interaction(term, variables, random[:, k], choices):
                continue
            if (multiples := _multiples(term.values, random[:, k], choices)) is not None:
                parts[:, k] += term.coefficient * multiples
                break
            left_out[k] |= bool(variables)
    if left_out.any():
        warn(
            f"The tastes for {listing(np.array(design.names)[left_out])} leave out a fixed part of "
            "the coefficient. Other terms, absorbed effects or a link hold it, in a form that "
            "cannot be assigned to the random terms. Differences between people's tastes are not "
            "affected, unless such a term has a trait of theirs. So compare these tastes between "
            "people, and do not rely on their levels."
        )
    return parts


def _by_choice(specification: Specification, part: str) -> np.ndarray:
    choices, values = specification.data.choices, specification.designs[part].values
    assert choices is not None
    return values if specification.parts[part].source == "choices" else values[choices.product]


def _fixed_terms(
    specification: Specification,
    params: Mapping[str, float],
    qualities: tuple[np.ndarray, np.ndarray] | None,
) -> list[_Term]:
    definition, choices, terms = specification.definition, specification.data.choices, list[_Term]()
    assert choices is not None
    for part, prefix in ("mean", "beta"), ("individual", "individual"):
        if (design := specification.designs.get(part)) is not None:
            labels = [f"{prefix}:{name}" for name in design.names]
            columns = _by_choice(specification, part).T
            terms += map(_Term, labels, columns, map(params.__getitem__, labels), design.variables)
    if definition.offset is not None:
        offset = specification.data.products.table.numbers(definition.offset)[choices.product]
        terms.append(_Term("offset", offset, 1.0, {definition.offset}))
    if qualities is not None and definition.link is None:
        delta, xi = (own[choices.product] for own in qualities)
        of_mean = [term for term in terms if not term.name.startswith("individual:")]
        effects = delta - xi - sum(term.coefficient * term.values for term in of_mean)
        if np.abs(effects).max() > 1e-9 * (1 + np.abs(delta).max()):
            terms.append(_Term(_EFFECTS, effects, 1.0, set()))
        # Random terms that give each product a constant of its own take in its xi too.
        if is_spanned(np.sin(1.0 + choices.product)[:, None], _by_choice(specification, "random")):
            terms.append(_Term("xi", xi, 1.0, set()))
    return terms


def _loadings(
    fixed: np.ndarray, random: np.ndarray, choices: Choices, outside: bool
) -> tuple[Bool[np.ndarray, "F"], Float[np.ndarray, "K F"]]:
    """Which fixed terms are combinations of the random ones, and in what amounts.

    A term may differ from such a combination by a constant, as a centred one does. With no outside
    good it may differ by a constant for each occasion, which no choice depends on.
    """
    is_used, loadings = combinations(fixed, random)
    # If the random terms are collinear, a fixed term belongs to the one that it equals.
    for f in np.flatnonzero(is_used):
        if (same := np.flatnonzero((random == fixed[:, [f]]).all(0))).size:
            loadings[:, f] = np.arange(random.shape[1]) == same[0]
    for groups in [np.zeros(len(fixed), int)] + [choices.occasion] * (not outside):
        if is_used.all():
            break
        targets, columns = _centred(fixed, groups), _centred(random, groups)
        # A full set of dummies is collinear once centred. In reverse, the first is the base.
        is_found, found = combinations(targets, columns[:, ::-1])
        # Beside one good's dummy, the other's is that good's own constant, and no recoding.
        is_new = is_found & ~is_used & ~is_spanned(targets, targets[:, is_used])
        loadings[:, is_new], is_used = found[::-1, is_new], is_used | is_new
    return is_used, loadings


def _centred(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    sizes = np.bincount(groups)
    centred = values - (sum_by(groups, values, len(sizes)) / sizes[:, None])[groups]
    return centred * ~is_constant_within(values, groups)


def _unmatched(random: np.ndarray, fixed: np.ndarray, is_used: np.ndarray) -> Bool[np.ndarray, "K"]:
    """The random terms that the fixed terms span, but not those alone that were used."""
    ones, is_constant = np.ones(len(random)), (random == random[0]).all(0)
    is_held, is_matched = (
        np.where(is_constant, is_spanned(random, own), is_spanned(random, own, ones))
        for own in (fixed, fixed[:, is_used])
    )
    return is_held & ~is_matched


def _is_interaction(term: _Term, variables: set[Any], random: np.ndarray, choices: Choices) -> bool:
    """Whether the term has the random term's variables, and otherwise only traits of the person."""
    person, traits = choices.person[choices.occasion], term.variables - variables
    if not (traits and variables <= term.variables and term.values[random != 0].any()):
        return False
    # With one row a person, a trait of the good cannot be told from one of hers.
    return len(person) > choices.people and all(
        is_constant_within(choices.table.labels(name).codes, person) for name in traits
    )


def _multiples(values: np.ndarray, random: np.ndarray, choices: Choices) -> np.ndarray | None:
    """By person, if the values are multiples of the random term; NaN if hers are all zero."""
    person = choices.person[choices.occasion]
    with np.errstate(invalid="ignore"):
        multiples = np.bincount(person, values * random) / np.bincount(person, random**2)
    gaps = values - np.nan_to_num(multiples)[person] * random
    return multiples if np.abs(gaps).max() <= 1e-6 * np.abs(values).max() else None

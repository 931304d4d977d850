"""A `Record` as the contents of a file."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from eqsolve.estimation.checksums import Checksums
from eqsolve.estimation.estimate import Attempt, Route
from eqsolve.estimation.parameters import Parameters
from eqsolve.estimation.results.record import Findings, Record


def _plain(tree: Any) -> Any:
    """A pytree of any other class becomes a dict of its arrays, by their paths."""
    if type(tree) is dict:
        return {key: _plain(own) for key, own in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)(map(_plain, tree))
    if tree is None or isinstance(tree, bool | str):
        return tree
    if eqx.is_array(tree):
        return np.asarray(tree) if eqx.is_inexact_array(tree) else None
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
        if eqx.is_inexact_array(leaf)
    }


def _structure(parameters: Parameters) -> dict[str, Any]:
    """θ with zeros for its estimated entries, and where those are among all the entries."""
    size = len(parameters.labels)
    zeros, numbered = (
        _plain(parameters.tree(own)) for own in (np.zeros(size), 1.0 + np.arange(size))
    )
    numbers = Parameters(numbered).start - Parameters(zeros).start
    places = np.flatnonzero(numbers)[np.argsort(numbers[numbers != 0])]
    return {"tree": zeros, "places": dict(zip(parameters.labels, places.tolist()))}


def contents_of(record: Record) -> dict[str, Any]:
    fields = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    return fields | {
        "parameters": _structure(record.parameters),
        "route": record.route._asdict(),
        "attempts": [attempt._asdict() for attempt in record.attempts],
        "findings": record.findings and record.findings._asdict(),
        "sums": record.sums and record.sums.contents(),
    }


def record_from(contents: dict[str, Any]) -> Record:
    structure, findings = contents["parameters"], contents["findings"]
    fields: Any = contents | {
        "parameters": Parameters(structure["tree"], structure["places"]),
        "route": Route(**contents["route"]),
        "attempts": [Attempt(**attempt) for attempt in contents["attempts"]],
        "findings": findings and Findings(**findings),
        "sums": contents["sums"] and Checksums.from_contents(contents["sums"]),
    }
    return Record(**fields)

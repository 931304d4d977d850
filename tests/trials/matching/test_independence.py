"""The references are worth something only while they share no code with the library."""

import ast
import pathlib

import pytest


@pytest.mark.parametrize("name", ["equilibrium.py", "estimation.py", "trade.py"])
def test_a_reference_imports_only_numpy_and_its_kin(name):
    nodes = list(ast.walk(ast.parse(pathlib.Path(__file__).with_name(name).read_text())))
    modules = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    allowed = {"collections", "dataclasses", "itertools", "numpy", "pandas", "scipy"}
    assert {module.partition(".")[0] for module in modules} <= allowed

"""The rules of docs/architecture.md."""

import ast
import graphlib
import re

import pytest

import eqsolve as eq
from tests.support import ROOT

PACKAGE = ROOT / "eqsolve"
BELOW = {"runtime": set(), "core": {"runtime"}}
BELOW |= {layer: set(BELOW) for layer in ("tables", "estimation")}
BELOW |= {family: set(BELOW) for family in ("matching", "demand")}
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """Wherever they stand: also inside functions, and under `TYPE_CHECKING`."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, module
            found |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return found & set(TREES)


@pytest.mark.parametrize("layer", BELOW)
def test_imports_point_one_way(layer):
    modules = [module for module in TREES if module.startswith(f"eqsolve.{layer}.")]
    layers = {[*name.split("."), "top"][1] for module in modules for name in imports(module)}
    assert layers and layers <= BELOW[layer] | {layer}


def test_no_ring_of_imports():
    graph = {module: imports(module) for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_folder_is_crowded():
    for init in PACKAGE.rglob("__init__.py"):
        assert len(list(init.parent.glob("[!_]*.py"))) <= 12, init.parent


def test_no_module_reads_anothers_private_attributes():
    of_named_tuples = {"_replace", "_make", "_asdict", "_fields"}
    for module, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {
            node.target.id
            for node in nodes
            if isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name)
        }
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        read = {
            node.attr for node in attributes if ast.unparse(node.value) not in ("self", "super()")
        }
        read |= {
            alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names
        }
        private = {name for name in read if name.startswith("_") and not name.startswith("__")}
        assert private <= own | of_named_tuples, module


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(
        r"^::: eqsolve\.(\w+)$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE
    )
    assert sorted(listed) == sorted(eq.__all__)

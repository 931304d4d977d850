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
BELOW |= {family: set(BELOW) for family in ("matching", "demand", "systems")}
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
TREES = {module: ast.parse(path.read_text()) for module, path in PATHS.items()}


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


def code_of(module):
    """Its source with no comment and no docstring, and with each imported name written in full."""
    code = re.sub(r'(?s)""".*?"""|# [^\n]*', "", PATHS[module].read_text())
    groups = re.findall(r"from (\S+) import (\([^)]*\)|.*)", code)
    imported = [f"{home}.{name}" for home, names in groups for name in re.findall(r"\w+", names)]
    return "\n".join([code, *imported])


CODE = {module.removeprefix("eqsolve."): code_of(module) for module in TREES}
# What JAX does not promise to keep, and all the files that use it. `jax.core.Tracer` is documented.
UNSTABLE = {
    r"jax\.extend": """
        runtime.compilation.compiled runtime.compilation.native runtime.compilation.programs
    """,
    r"jax\.interpreters": """
        runtime.compilation.native runtime.compilation.programs
    """,
    r"jax\.core\b(?!\.Tracer)": """
        runtime.compilation.compiled runtime.compilation.native runtime.compilation.programs
    """,
    r"jax\.experimental|jax\.(new_ref|Ref)\b": """
        runtime.compilation.executables runtime.compilation.references runtime.hosts
    """,
    r"(import|from) jaxlib|jaxlib\.|jax\.lib\b": """
        runtime.compilation.executables
    """,
    # Private modules, and the private state of tracers, of rules and of jitted functions.
    r'jax\._[a-z]|[."](_trace|primal|call_wrapped|__getstate__|_HashableCallableShim)\b': """
        runtime.compilation.attempts runtime.compilation.fingerprints runtime.snapshots.copies
        runtime.snapshots.stand_ins
    """,
    # The insides of a jaxpr, and of JAX's configuration.
    r"\.(jaxpr|eqns|aval)\b|jax\.config\.values": """
        demand.inputs.positions runtime.compilation.compiled runtime.compilation.executables
        runtime.compilation.fingerprints runtime.compilation.native runtime.compilation.options
        runtime.compilation.programs runtime.special.entries
        runtime.special.rewriting runtime.tracing
    """,
    # XLA's options and attributes.
    '"xla_': """
        runtime.compilation.native runtime.compilation.options
    """,
}


@pytest.mark.parametrize("interface", UNSTABLE)
def test_the_list_of_unstable_interfaces_is_true(interface):
    users = {module for module, code in CODE.items() if re.search(interface, code)}
    assert users == set(UNSTABLE[interface].split())


HARDWARE = re.compile(
    r"""\b(default_backend|(local_)?device_count|is_one_cpu|jax\.(local_)?devices
    |natively|runs_natively|spare_columns|Effort|effort_for|hasty
    |runtime\.\w+\.is_(tiny|small|huge)|(policy|batching)\.is_(tiny|small|huge)
    |jax(lib)?\.(__version__|__version_info__|version)|compilation\.(native|options))\b""",
    re.VERBOSE,
)


@pytest.mark.parametrize("layer", ["core", "matching", "demand", "systems"])
def test_the_mathematics_knows_no_hardware(layer):
    modules = [module for module in CODE if module.partition(".")[0] == layer]
    found = {(module, name[0]) for module in modules for name in HARDWARE.finditer(CODE[module])}
    assert modules
    assert not found


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(
        r"^::: eqsolve\.(\w+)$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE
    )
    assert sorted(listed) == sorted(eq.__all__)

import re

import pytest

from tests.support import ROOT

BELOW = {"runtime": set(), "core": {"runtime"}}
BELOW |= {layer: set(BELOW) for layer in ("tables", "estimation")}
BELOW |= {family: set(BELOW) for family in ("matching", "demand")}


@pytest.mark.parametrize("package", BELOW)
def test_imports_point_one_way(package):
    sources = "".join(path.read_text() for path in (ROOT / "eqsolve" / package).rglob("*.py"))
    imported = set(re.findall(r"(?:from|import) eqsolve\.?(\w*)", sources))
    assert imported and imported <= BELOW[package] | {package}

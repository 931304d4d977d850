"""Every public name and argument of a release is still there.

`python -m tests.test_released_api > tests/released_api.json` records them, at a release.
"""

import dataclasses
import enum
import functools
import inspect
import json
import pathlib
import re

import pytest

import eqsolve as eq

RECORD = pathlib.Path(__file__).with_name("released_api.json")
# Of the classes that the library also uses inside, the members that the manual names.
MANUAL = {
    eq.Logit: ["shares", "integration_error"],
    eq.Sobol: ["nodes"],
    eq.GaussHermite: ["nodes"],
}


def arguments(function):
    found = []
    for own in inspect.signature(function).parameters.values():
        default = (
            None if own.default is own.empty else re.sub(r"\(.+\)", "(...)", repr(own.default))
        )
        found.append([own.name, own.kind.name, default])
    return found


def members(owner, names=None):
    """Methods with their arguments, and other members with None."""
    found = {}
    for name in names or dir(owner):
        if not name.startswith("_"):
            member = inspect.getattr_static(owner, name)
            is_method = inspect.isfunction(member) or isinstance(member, classmethod)
            found[name] = arguments(getattr(owner, name)) if is_method else None
    return found


@functools.cache
def surface():
    found = {}
    for name in eq.__all__:
        item = getattr(eq, name)
        if inspect.isclass(item) and issubclass(item, enum.Enum):
            found[name] = {f"{member.name}={member.value}": None for member in item}
        elif inspect.isclass(item) and issubclass(item, Exception):
            found[name] = {base.__name__: None for base in item.__mro__}
        else:
            found[name] = {"()": arguments(item.__init__ if inspect.isclass(item) else item)}
        if name.endswith(("Data", "Model")) or item in MANUAL:
            found[name] |= members(item, MANUAL.get(item))
        if dataclasses.is_dataclass(item):
            found[name] |= {f.name: None for f in dataclasses.fields(item) if f.name[0] != "_"}
    counts, same = [[30, 10], [10, 30]], {"same": [[1, 0], [0, 1]]}
    matching = eq.MatchingModel.linear(eq.TU, phi="same"), eq.MatchingData.from_arrays(counts, same)
    shares = eq.DemandData.from_arrays([[0.1, 0.2], [0.3, 0.1]])
    results = [
        eq.match(eq.TU(0.0), [1, 1], [1, 1]),
        eq.invert(eq.Logit(), [0.5, 0.5]),
        eq.solve(lambda p: p - p[::-1], [-1, 1]),
        eq.diagnose(eq.Logit(), [0.5, 0.5]),
        eq.identify(eq.TU, counts),
        fit := eq.fit(*matching),
        fit.bootstrap(2),
        fit.wald_test("phi:same"),
        eq.fit_each(*matching),
        eq.objective(*matching),
        eq.fit(eq.DemandModel.logit("1"), shares),
    ]
    return found | {f"a {type(result).__name__}": members(result) for result in results}


@pytest.mark.parametrize("owner", json.loads(RECORD.read_text() or "{}"))
def test_nothing_released_is_missing(owner):
    now = dict(surface()[owner])
    for name, released in json.loads(RECORD.read_text())[owner].items():
        assert name in now
        if released is None:
            continue
        # An argument that was required may have gained a default.
        required = [argument[:2] for argument in released if argument[2] is None]
        now[name] = [[*own[:2], None] if own[:2] in required else own for own in now[name]]
        assert all(argument in now[name] for argument in released), name
        positional = [argument for argument in released if argument[1].startswith("POSITIONAL")]
        assert now[name][: len(positional)] == positional, name
        added = [argument for argument in now[name] if argument not in released]
        assert all(default or kind.startswith("VAR") for _, kind, default in added), name


if __name__ == "__main__":
    import jax

    jax.config.update("jax_enable_x64", True)
    lines = [f"{json.dumps(owner)}: {json.dumps(own)}" for owner, own in surface().items()]
    print("{\n" + ",\n".join(lines) + "\n}")

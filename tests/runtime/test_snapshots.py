"""Copies of functions, with all that they read. Each case reads 3.0, and then changes it to 5.0."""

import collections
import dataclasses
import functools
import sys
import threading
import types
import typing
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from eqsolve.runtime.snapshots.copies import Copier
from eqsolve.runtime.snapshots.pickling import pickled, unpickled


@dataclasses.dataclass(slots=True)
class Slotted:
    level: float


class Pair(typing.NamedTuple):
    level: np.ndarray


class Layer(eqx.Module):
    level: np.ndarray

    def __call__(self, x):
        return x * self.level[0]


class Base:
    shared = 3.0

    def times(self, x):
        return x * self.shared


class Derived(Base):
    def __init__(self):
        self.own = np.ones(1)

    @property
    def first(self):
        return self.own[0]

    def __call__(self, x):
        return super().times(x) * self.first * isinstance(self, Base)


# Each defines `f`, and has the statement that changes what it reads after "###".
CASES = {
    "global": "k = 3.0\ndef f(x): return k * x###k = 5.0",
    "deleted global": "k = 3.0\ndef f(x): return k * x###del k",
    "hidden builtin": "def f(x): return max(3.0, 1) * x###max = lambda *_: 5.0",
    "helper": "k = 3.0\ng = lambda x: k * x\ndef f(x): return g(x)###k = 5.0",
    "redefined helper": "g = lambda x: 3 * x\ndef f(x): return g(x)###g = lambda x: 5 * x",
    "recursion": "k = 3.0\ndef f(x, n=2): return f(x, n - 1) if n else k * x###k = 5.0",
    "comprehension": "k = 3.0\ndef f(x): return sum([k * x for _ in 'a'])###k = 5.0",
    "cell": "f = (lambda k: lambda x: k * x)(3.0)###f.__closure__[0].cell_contents = 5.0",
    "default": "a = np.array([3.0])\ndef f(x, a=a, *, b=a): return (a + b) * x / 2###a[0] = 5",
    "attribute of the function": "def f(x): return f.k * x\nf.k = 3.0###f.k = 5.0",
    "partial": "a = [3.0]\nf = functools.partial(lambda x, a: a[0] * x, a=a)###a[0] = 5.0",
    "JAX's partial": "a = [3.0]\nf = Partial(functools.partial(lambda a, x: a[0] * x, a))###a[0]=5",
    "nested": "d = {'a': ([np.array([3.0])],)}\nf = lambda x: d['a'][0][0][0] * x"
    "###d['a'][0][0] += 2",
    "default dict": "d = collections.defaultdict(lambda: 1, a=3)\nf = lambda x: d['a'] * d['b'] * x"
    "###d['a'] = 5.0",
    "builtin method": "d = {'a': 3.0}\ng = d.get\nf = lambda x: g('a') * x###d['a'] = 5.0",
    "frame": "t = pd.DataFrame({'a': [3.0]})\nf = lambda x: t['a'].iloc[0] * x###t.loc[0, 'a'] = 5",
    "namespace": "n = types.SimpleNamespace(a=[3.0])\nf = lambda x: n.a[0] * x###n.a[0] = 5.0",
    "slots": "s = Slotted(3.0)\nf = lambda x: s.level * x###s.level = 5.0",
    "named tuple": "p = Pair(np.array([3.0]))\nf = lambda x: p.level[0] * x###p.level[0] = 5",
    "module of Equinox": "f = Layer(np.array([3.0]))###f.level[0] = 5",
    "callable object": "f = Derived()###f.own[0] = 5 / 3",
    "class attribute": "f = Derived()###Base.shared = 5.0",
    "bound method": "o = Derived()\nf = o.times###o.shared = 5.0",
    "global of a method": "class A:\n def m(self, x): return k * x\nk = 3.0\nf = A().m###k = 5.0",
    "old super": "class A(Base):\n def times(self, x): return 2 * super(A, self).times(x)\n"
    "o = A()\no.shared = 1.5\nf = o.times###o.shared = 2.5",
    "module": "f = lambda x: settings.level * x###settings.level = 5.0",
    "function of a module": "f = lambda x: settings.times(x)###settings.level = 5.0",
    "jit": "k = 3.0\ng = jax.jit(lambda x, n: k * x * len(n), static_argnums=1)\n"
    "f = lambda x: g(x, 'a')###k = 5.0",
    "filter_jit": "k = 3.0\nf = eqx.filter_jit(lambda x: k * x)###k = 5.0",
    "transformed": "k = 3.0\nf = jax.vmap(jax.grad(jax.checkpoint(lambda x: k * x**2 / 2)))"
    "###k = 5.0",
    "custom_jvp": "k = 3.0\nf = jax.custom_jvp(lambda x: k * x)\nf.defjvps(lambda t, *_: k * t)"
    "###k = 5.0",
    "beside a lock": "d = {'k': 3.0, 'l': threading.Lock()}\nf = lambda x: d['k'] * x###d['k'] = 5",
}


@pytest.fixture
def script(monkeypatch):
    """The globals of a user's script, which has a module of settings."""
    settings, own = types.ModuleType("settings"), types.ModuleType("script")
    exec("level = 3.0\ndef times(x): return level * x", vars(settings))
    modules = collections, functools, threading, types, jax
    vars(own).update({module.__name__: module for module in modules}, settings=settings)
    vars(own).update(np=np, pd=pd, eqx=eqx, Partial=jax.tree_util.Partial)
    vars(own).update({kind.__name__: kind for kind in (Slotted, Pair, Layer, Base, Derived)})
    monkeypatch.setitem(sys.modules, "script", own)
    monkeypatch.setattr(Base, "shared", 3.0)
    return vars(own)


@pytest.mark.parametrize("case", CASES)
def test_a_copy_keeps_what_the_function_read(case, script):
    definition, change = CASES[case].split("###")
    exec(definition, script)
    original, copied = script["f"], Copier()(script["f"])
    exec(change, script)
    x = jnp.ones(2)
    np.testing.assert_allclose(copied(x), 3)
    if case != "deleted global":
        np.testing.assert_allclose(original(x), 5)
    if case not in ("beside a lock", "filter_jit", "transformed"):
        np.testing.assert_allclose(unpickled(pickled(copied))(x), 3)


def test_libraries_and_unrelated_data_are_not_copied(script):
    exec(
        "huge = np.ones(3)\no = Derived()\no.unread = np.ones(3)\n"
        "def f(): return o, np, np.exp, jax.nn.relu, pd.DataFrame, settings.huge",
        script,
    )
    script["settings"].huge = 0
    copied, huge = Copier()(script["f"]), weakref.ref(script.pop("huge"))
    assert huge() is None
    assert copied()[0].unread is script["o"].unread and copied()[0] is not script["o"]
    assert copied()[1:5] == (np, np.exp, jax.nn.relu, pd.DataFrame)

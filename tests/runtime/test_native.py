"""Loops compiled whole give what the same code gives when it is compiled as usual.

These tests compile loops whole on any release of JAX. Once they pass on a release newer than
`native._NEWEST`, raise that, so that its users get such loops too.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from eqsolve.runtime.compilation import native
from eqsolve.runtime.compilation.native import natively

RNG = np.random.default_rng(0)
A, X = RNG.uniform(size=(6, 6)), RNG.uniform(size=(4, 3, 6))

pytestmark = pytest.mark.skipif(
    jax.default_backend() != "cpu" or jax.device_count() > 1, reason="it needs a single CPU device"
)


@pytest.fixture(autouse=True)
def on_this_release_of_jax(monkeypatch):
    monkeypatch.setattr(native, "_NEWEST", jax.__version_info__)


def settled(matrix, x):
    """The number of rounds differs from one start to another."""

    def step(carry):
        return matrix @ carry[0] / (matrix @ carry[0]).sum(), carry[0], carry[2] + 1

    return jax.lax.while_loop(lambda c: jnp.abs(c[0] - c[1]).max() > 1e-6, step, (x, 0 * x, 0))


def is_whole(function, *args):
    return "xla_cpu_small_call" in jax.jit(function).lower(*args).as_text()


def agrees(found, expected):
    jax.tree.map(functools.partial(assert_allclose, rtol=1e-12), found, expected)


@pytest.mark.parametrize(
    ("inner", "outer", "shapes"),
    [
        ((None, 0), (None, 0), [(6, 6), (4, 3, 6)]),
        ((None, 1), (0, 1), [(3, 6, 6), (6, 3, 2)]),
        ((0, None), (None, 1), [(2, 6, 6), (6, 3)]),
    ],
)
def test_nested_maps(inner, outer, shapes):
    def mapped(function):
        return jax.vmap(jax.vmap(function, inner), outer)

    matrix, x = (RNG.uniform(size=shape) for shape in shapes)
    whole = mapped(functools.partial(natively, settled))
    program = jax.jit(whole).lower(matrix, x).compile()
    # The marked call has survived XLA's own passes.
    assert 'inlineable="false",xla_cpu_small_call="true"' in program.as_text()
    agrees(program(matrix, x), mapped(settled)(matrix, x))


def test_an_untested_release_of_jax_gets_an_ordinary_call(monkeypatch):
    monkeypatch.setattr(native, "_NEWEST", (0, 0, 0))
    assert not is_whole(functools.partial(natively, settled), A, X[0, 0])
    agrees(natively(settled, A, X[0, 0]), settled(A, X[0, 0]))


AWKWARD = {
    "unread": lambda x: (lambda a, b: settled(A, a), x, x + 1),
    "read for nothing": lambda x: (lambda a, b: settled(A, jnp.where(True, a, b)), x, x + 1),
    "constant": lambda x: (settled, jnp.asarray(A), x),
    "all constant": lambda x: (settled, jnp.asarray(A), jnp.ones(6)),
    "repeated": lambda x: (lambda a, b: settled(A, a * b), x, x),
    "passed through": lambda x: (lambda a: (a, a, settled(A, a)), x),
    "empty": lambda x: (lambda a, b: settled(A, a + b.sum()), x, x[:0]),
    "numbers and flags": lambda x: (lambda a, b, c: settled(A, a + b * c), x, 2.0, x[0] > 0.5),
    "no argument": lambda x: (lambda: jnp.arange(3.0),),
    "nested": lambda x: (lambda a: natively(settled, A, a + 1)[0] * 2, x),
    "long sum": lambda x: (lambda a: jnp.sum(a[0] * jnp.arange(4095.0)), x),
    "large": lambda x: (lambda a: jnp.sin(a[0] * jnp.arange(5e5)), x),
    "wide product": lambda x: (lambda a, m: a.repeat(40) @ m, x, jnp.outer(*[x.repeat(40)] * 2)),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_arguments_that_the_compiler_simplifies(case):
    def through(call):
        return jax.jit(
            lambda x: [call(*AWKWARD[case](x[0])), jax.vmap(lambda x: call(*AWKWARD[case](x)))(x)]
        )

    assert is_whole(through(natively), X[0])
    agrees(through(natively)(X[0]), through(lambda function, *args: function(*args))(X[0]))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_function_that_it_admits(dtype):
    x = X[0, 0].astype(dtype)
    two = {"atan2", "pow", "rem", "max", "min", "div"}
    names = """abs acos asin asinh atan atanh cbrt cos cosh erf erf_inv erfc exp exp2 expm1 floor
    lgamma log log1p logistic rsqrt sign sin sinh sqrt square tan tanh"""

    def each(x):
        values = [
            getattr(jax.lax, name)(*[x, x[::-1]][: 1 + (name in two)])
            for name in [*names.split(), *two]
        ]
        read = x[jnp.argmin(x.reshape(2, 3), 0)], jnp.pad(x, 1).prod(), jnp.clip(x, 0.3, 0.6)
        return values, jnp.arccosh(1 + x), read, jnp.einsum("i,ij->ij", x, A.astype(dtype))

    assert is_whole(functools.partial(natively, each), x)
    found, expected = jax.jit(functools.partial(natively, each))(x), jax.jit(each)(x)
    jax.tree.map(functools.partial(assert_allclose, rtol=50 * np.finfo(dtype).eps), found, expected)


@pytest.mark.parametrize(
    "function",
    [
        jnp.sort,
        lambda x: x.at[jnp.array([0, 2])].add(1),
        lambda x: jnp.linalg.solve(A, x),
        lambda x: A @ (x * A),
        lambda x: jnp.sum(x[0] * jnp.arange(5000.0)),
        lambda x: jax.lax.fori_loop(0, 2, lambda _, x: -jnp.sort(x), x),
        lambda x: jax.pure_callback(np.sqrt, x, x),
    ],
)
def test_what_needs_a_library_is_compiled_as_usual(function):
    whole = functools.partial(natively, function)
    assert not is_whole(whole, X[0, 0])
    agrees(jax.jit(whole)(X[0, 0]), function(jnp.asarray(X[0, 0])))


def test_derivatives_reach_what_the_function_closes_over():
    def total(call, scale):
        def powers(x):
            return jax.lax.fori_loop(0, 3, lambda _, x: jnp.tanh(scale * A @ x), x), jnp.argmax(x)

        return jax.vmap(lambda x: call(powers, x)[0])(X[0]).sum()

    for derivative in (jax.grad, jax.hessian, lambda f: jax.grad(jax.grad(jax.checkpoint(f)))):
        found, expected = (
            jax.jit(derivative(functools.partial(total, call)))(0.3)
            for call in (natively, lambda function, x: function(x))
        )
        agrees(found, expected)

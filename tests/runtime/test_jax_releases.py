"""What happens when a release of JAX drops an interface, drops an option or adds a setting."""

import runpy
import sys

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import eqsolve as eq
from eqsolve.runtime import tracing
from eqsolve.runtime.compilation import attempts, native, options, programs, references
from eqsolve.runtime.special import matrices, rewriting, rules
from tests.support import close

X = np.linspace(1, 2, 700)


def test_a_setting_is_part_of_the_key_unless_it_is_known_to_be_immaterial(monkeypatch):
    before = options.settings()
    with jax.log_compiles():
        assert options.settings() == before
    # The first two are real, and say how the logistic function is computed.
    for name in "accurate_logistic", "use_hlo_logistic_lowering", "new_cache", "new_dump":
        keys = set()
        for value in False, True:
            with monkeypatch.context() as patch:
                patch.setattr(
                    type(jax.config), "values", jax.config.values | {f"jax_{name}": value}
                )
                options._material_names.cache_clear()
                keys.add(options.settings())
        options._material_names.cache_clear()
        assert len(keys) == 2, name


def test_an_option_that_xla_lacks_fails_once_and_the_others_are_kept(monkeypatch):
    monkeypatch.setattr(options, "_refused", set())
    tried, compile_ = [], jax.stages.Lowered.compile
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda self, own: tried.append(own) or compile_(self, own)
    )
    kept = {"xla_backend_optimization_level": 0}
    wanted = kept | {"xla_cpu_option_of_the_past": True}
    for function in np.negative, np.positive:
        lowered = jax.jit(getattr(jnp, function.__name__)).lower(X)
        close(options.compile_with(lowered, wanted)(X), function(X))
    assert tried == [wanted, kept, kept]


@pytest.mark.parametrize("lost", ["jax.extend.mlir", "jax.interpreters"])
def test_native_loops_become_ordinary_calls(lost, monkeypatch):
    monkeypatch.setitem(sys.modules, lost, None)
    names = runpy.run_path(native.__file__)
    monkeypatch.undo()
    assert not names["runs_natively"]()
    close(names["natively"](lambda x: 2 * x, X), 2 * X)


def test_a_newer_jax_needs_no_primitive_to_keep_rules(monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", (99, 0, 0))
    monkeypatch.setitem(sys.modules, "jax.interpreters", None)
    assert runpy.run_path(rules.__file__)["sealed"](abs, -1) == 1


def test_small_systems_are_solved_by_the_same_algorithm_on_an_untested_jax(monkeypatch):
    def factorizes():
        return "custom_linear_solve" in str(
            jax.make_jaxpr(lambda a: matrices.times_inverse(a, a))(np.eye(3))
        )

    for newest in (0,), (99,):
        monkeypatch.setattr(native, "_NEWEST", newest)
        assert factorizes() == (jax.default_backend() != "cpu")


def test_functions_that_leave_jax_core_have_fallbacks(monkeypatch):
    for name in "eval_jaxpr", "eval_context":
        monkeypatch.delattr(jax.core, name, raising=False)
        monkeypatch.delattr(jax.extend.core, name, raising=False)
    names = runpy.run_path(programs.__file__)
    program = jax.make_jaxpr(lambda x: x * X)(X)
    close(names["eval_jaxpr"](programs.body_of(program), program.consts, X)[0], X * X)

    def concrete(x):
        with names["eval_context"]():
            return x * float(jnp.ones(2).sum())

    assert jax.jit(concrete)(1.0) == 2


def test_a_jaxpr_that_cannot_be_edited_is_run_as_written(monkeypatch):
    monkeypatch.delattr(programs.Jaxpr, "replace")
    traced, _ = tracing.trace(lambda x: 3.0 * x + X, X, name="f")
    series = jax.make_jaxpr(rewriting.with_series(jax.lax.log))(X)
    monkeypatch.undo()
    close(traced(X), 4 * X, 1e-15)
    assert [eqn.primitive.name for eqn in series.eqns] == ["log"]


def test_a_mapped_solve_can_still_leave_out_its_fallbacks():
    """This reads the private state of tracers. Without it, all is right but compiles far longer."""
    found = []

    def one(x):
        found.append(attempts.attempt_at(x))
        return x**2

    close(eq.map_markets(jax.grad(one))(X), 2 * X)
    assert found and all(attempt and attempt.is_differentiated for attempt in found)


def test_data_are_plain_arrays_in_a_jax_without_references(monkeypatch):
    monkeypatch.delattr(jax, "new_ref")
    data = np.ones(5000)
    assert references.Referenced(data).read() is data

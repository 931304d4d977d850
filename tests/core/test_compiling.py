import jax
import pytest

from eqsolve.runtime.compilation.options import compiler_options


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the quick options are for CPUs")
def test_a_users_xla_flags_are_not_overridden(monkeypatch):
    level = "xla_backend_optimization_level"
    monkeypatch.setenv("XLA_FLAGS", "")
    assert level in compiler_options(hasty=False)
    monkeypatch.setenv("XLA_FLAGS", f"--{level}=3")
    assert level not in compiler_options(hasty=False)

import jax
import pytest

from eqsolve.core import compiling


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the quick options are for CPUs")
def test_a_users_xla_flags_are_not_overridden(monkeypatch):
    level = "xla_backend_optimization_level"
    monkeypatch.setenv("XLA_FLAGS", "")
    assert level in compiling._options.__wrapped__()
    monkeypatch.setenv("XLA_FLAGS", f"--{level}=3")
    assert level not in compiling._options.__wrapped__()

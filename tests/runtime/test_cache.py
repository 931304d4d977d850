"""Programs that are kept between runs never change an answer."""

import json
import os
import textwrap

import numpy as np
import pytest

import eqsolve as eq
from eqsolve.runtime.compilation import compiled, executables, store
from tests.support import close, output_of, run_python

SHARES = np.array([0.2, 0.3, 0.5])
# Q(p) = softmax(slope · p + tolls), and a table that one parameter fits exactly.
SCRIPT = """
    import json
    import jax, jax.numpy as jnp, numpy as np
    import eqsolve as eq

    jax.config.update("jax_enable_x64", True)
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, fun_name="", **__: "backend_compile" in event and compiled.append(fun_name)
    )
    SLOPE, TOLLS = {slope}, np.array({tolls})

    def shape(x):
        return {body}

    def build(theta, cells):
        return eq.NTU(shape(SLOPE * theta) * cells["same"] * TOLLS[-1])

    p = eq.solve(lambda p: jax.nn.softmax(shape(SLOPE * p) + TOLLS), np.array([0.2, 0.3, 0.5])).p
    data = eq.MatchingData.from_arrays([[30, 10], [10, 30]], dict(same=np.eye(2)))
    theta = eq.fit(eq.MatchingModel(build, 0.1), data).params.item()
    ours = [name for name in compiled if "_solved" in name or "_over_markets" in name]
    print(json.dumps([[*p.tolist(), theta], len(ours)]))
"""
INVERSES = {"x": lambda y: y, "jnp.sinh(x)": np.arcsinh}
INVERSES["jax.jit(lambda y: 2.0 * y)(x)"] = lambda y: y / 2
INVERSES["jax.jit(lambda y: 3.0 * y)(x)"] = lambda y: y / 3


class Run:
    def __init__(self, folder, slope=1.0, tolls=(0, 1.0, 2), body="x", **environment):
        script = textwrap.dedent(SCRIPT).format(slope=slope, tolls=list(tolls), body=body)
        self.process = run_python("-c", script, **{"EQSOLVE_CACHE": str(folder)} | environment)
        targets = np.append(np.log(SHARES / SHARES[0]) - tolls, np.log(3) / tolls[-1])
        self.wanted = INVERSES[body](targets) / slope

    def compilations(self):
        """How many of the library's programs it compiled, once its answer has proved right."""
        answer, count = json.loads(output_of(self.process, quiet=True))
        close(answer, self.wanted, 1e-8)
        return count


def entries(folder):
    return sorted(folder.rglob("*.program"))


@pytest.mark.slow
def test_edits_between_runs(tmp_path):
    cold = Run(tmp_path).compilations()
    assert cold > 0 and Run(tmp_path).compilations() == 0
    # Numbers and arrays are arguments, so they need no new program.
    assert Run(tmp_path, slope=2.5, tolls=(0, -1.0, 3)).compilations() == 0
    for body in list(INVERSES)[1:]:
        assert 0 < Run(tmp_path, body=body).compilations() < cold  # the fit's solver is kept


@pytest.mark.slow
def test_four_processes_on_one_folder_and_then_damage(tmp_path):
    runs = [Run(tmp_path, slope=1.0 + k) for k in range(4)]
    assert sum(run.compilations() for run in runs) > 0
    assert Run(tmp_path).compilations() == 0 and not list(tmp_path.rglob("*.partial"))
    paths = entries(tmp_path)
    contents = [path.read_bytes() for path in paths]
    for k, (path, own) in enumerate(zip(paths, contents)):
        flipped = own[:200] + bytes([own[200] ^ 1]) + own[201:]
        path.write_bytes([own[: len(own) // 2], flipped, b"", contents[k - 1]][k % 4])
    assert Run(tmp_path).compilations() > 0
    assert Run(tmp_path).compilations() == 0


@pytest.mark.slow
def test_no_place_to_keep_anything_costs_only_time(tmp_path):
    (tmp_path / "file").write_text("")
    runs = [Run(tmp_path / "file" / "below"), Run("off", XDG_CACHE_HOME=str(tmp_path))]
    assert all(run.compilations() > 0 for run in runs) and not entries(tmp_path)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("EQSOLVE_CACHE", str(tmp_path))
    return store.folder()


def test_functions_that_differ_only_in_an_argument_or_a_large_constant(folder):
    first, second = np.arange(6.0).reshape(2, 3)
    close(eq.map_markets(lambda a, b: a + 1)(first, second), first + 1)
    close(eq.map_markets(lambda a, b: b + 1)(first, second), second + 1)
    for last in 1.0, 2.0:
        table = np.append(np.ones(100_000), last)
        close(eq.map_markets(lambda a, own=table: (a * own)[-1])(first), last * first)
    assert entries(folder)


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="there are no file modes")
def test_only_what_nobody_else_could_write_is_read(folder):
    store.write("a", b"code")
    (path,) = entries(folder)
    assert store.read("a") == b"code"
    assert not folder.stat().st_mode & 0o077 and not path.stat().st_mode & 0o077
    path.chmod(0o666)
    assert store.read("a") is None
    folder.chmod(0o777)
    assert store.folder() is None


def test_the_least_recently_used_go_first(folder, monkeypatch):
    monkeypatch.setattr(store, "_MOST_BYTES", 10 * 132)
    for k in range(10):
        store.write(str(k), bytes(100))
        os.utime(folder / f"{k}.program", (k, k))
    store.read("0")
    store.write("new", bytes(100))
    assert len(entries(folder)) == 10 and store.read("0") and store.read("1") is None


def test_a_full_disk_leaves_nothing_behind(folder, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "replace", full)
    store.write("a", b"code")
    assert not list(folder.iterdir()) and store.read("a") is None


def test_a_fits_programs_come_back_quietly(folder, monkeypatch, capfd):
    def fitted():
        compiled._programs.clear()
        data = eq.MatchingData.from_arrays([[30, 10], [10, 30]], {"same": np.eye(2)})
        close(eq.fit(eq.MatchingModel.linear(eq.NTU, phi="same"), data).params, np.log(3), 1e-9)
        return len(entries(folder))

    stored = fitted()
    with monkeypatch.context() as patch:
        patch.setattr(compiled, "_compiled", None)  # so that compiling would fail
        assert fitted() == stored > 0
    assert not capfd.readouterr().err


def test_nothing_is_kept_once_the_library_has_been_edited(tmp_path, monkeypatch):
    (source := tmp_path / "module.py").write_text("old")
    assert executables.environment() is not None
    monkeypatch.setattr(executables, "_SOURCES", [str(source)])
    monkeypatch.setattr(executables, "_AT_IMPORT", executables._stamps())
    assert executables.environment() is not None
    source.write_text("newer")
    assert executables.environment() is None

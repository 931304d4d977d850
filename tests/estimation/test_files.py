"""Writing over a file, cleaning up after a killed writer, and refusing foreign files quickly."""

import os
import stat
import sys
import time
import tracemalloc
import zipfile

import numpy as np
import pytest

import eqsolve as eq
from eqsolve.estimation.storage.replacing import replacing
from tests import saved
from tests.support import run_python

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs modes and locks")


@pytest.fixture(scope="module")
def fit():
    return eq.load(saved.FOLDER / "version1" / "matching.eqsolve")


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_saving_over_a_file_keeps_its_mode(fit, tmp_path, mode):
    path, plain = tmp_path / "fit", tmp_path / "plain"
    fit.save(path)
    plain.touch()
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(mode)
    fit.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == mode


KILLED = """
import os, pathlib, signal, sys
from eqsolve.estimation.storage.replacing import replacing

with replacing(pathlib.Path(sys.argv[1])):
    os.kill(os.getpid(), signal.SIGKILL)
"""


@posix
def test_a_killed_writers_file_is_removed_and_a_living_ones_is_not(fit, tmp_path):
    with replacing(tmp_path / "slow") as file:
        (living,) = tmp_path.iterdir()
        os.utime(living, (0, 0))
        with run_python("-c", KILLED, tmp_path / "fit") as process:
            assert process.wait(200) == -9
        assert len(list(tmp_path.glob(".*.partial"))) == 2
        fit.save(tmp_path / "fit")
        assert list(tmp_path.glob(".*.partial")) == [living]
        file.write(b"whole")
    assert (tmp_path / "slow").read_bytes() == b"whole"


def test_another_machines_unfinished_file_is_removed_only_when_old(fit, tmp_path):
    recent, old, unrelated = f".{'a' * 16}.partial", f".{'b' * 16}.partial", "thesis.partial"
    for name, age in ((recent, 60), (old, 7200), (unrelated, 7200)):
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (time.time() - age,) * 2)
    fit.save(tmp_path / "fit")
    assert set(os.listdir(tmp_path)) == {recent, unrelated, "fit"}


@pytest.mark.parametrize("member", [None, "table.csv", "manifest.json"])
def test_a_large_foreign_file_is_refused_without_being_read(fit, tmp_path, member):
    path, contents = tmp_path / "foreign", np.ones(40_000_000, np.uint8).tobytes()
    if member is None:
        path.write_bytes(contents)
    else:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(member, contents)
    tracemalloc.start()
    try:
        with pytest.raises(eq.InputError, match="not saved by eqsolve"):
            eq.load(path)
        assert tracemalloc.get_traced_memory()[1] < len(contents) / 10
    finally:
        tracemalloc.stop()

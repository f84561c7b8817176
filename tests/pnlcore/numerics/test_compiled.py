"""Machine code is short, and that on disk is used for as long as it is right, and no longer."""

import importlib.util
import os
import resource
import subprocess
import sys

import numba
import numpy as np
import pytest

from pnlcore.numerics import loops
from pnlcore.numerics.tables import Table

HEAD = "from pnlcore.numerics.compiled import kernel\n"
RELEASE = {
    "tuning": "GAIN = 2",
    "inner": HEAD + "@kernel\ndef offset(): return 1",
    "middle": HEAD + "import inner\n@kernel\ndef shifted(x): return x + inner.offset()",
    "outer": HEAD + "from middle import shifted\nfrom tuning import GAIN\n"
    "@kernel\ndef called(x): return shifted(x)\n@kernel\ndef scaled(x): return GAIN * x\n"
    "@kernel\ndef alone(x): return -x",
}
RUN = "from outer import *\nfor each in called, scaled, alone: print(each(10), len(each.stats.cache_hits))"


@pytest.mark.slow
def test_an_upgrade_renews_the_kernels_that_it_changes_and_no_others(tmp_path):
    def run_after(**files):
        """Each kernel's value, and whether it came from the disk."""
        for name, text in files.items():
            (tmp_path / f"{name}.py").write_text(text)
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
        return subprocess.check_output([sys.executable, "-B", "-c", RUN], env=environment, text=True).splitlines()

    assert run_after(**RELEASE) == ["11 0", "20 0", "-10 0"]
    assert run_after(inner=RELEASE["inner"].replace("1", "5"), tuning="GAIN = 3") == ["15 0", "30 0", "-10 1"]


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Load a release's kernel anew, as the next process would. Gives its value, and whether it came from the disk."""

    def run(gain, x=10):
        (tmp_path / "gains.py").write_text(f"{HEAD}@kernel\ndef scaled(x): return {gain} * x")
        spec = importlib.util.spec_from_file_location("gains", tmp_path / "gains.py")
        monkeypatch.setitem(sys.modules, "gains", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.scaled(x), bool(module.scaled.stats.cache_hits)

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return run


@pytest.mark.parametrize(
    "spoil",
    [lambda _: b"", lambda code: code[:-9], lambda code: code[:999] + bytes([code[999] ^ 1]) + code[1000:]],
    ids=["empty", "cut short", "one bit"],
)
def test_a_spoilt_file_is_a_miss_and_is_written_again(start, tmp_path, spoil):
    assert start(2) == (20, False)
    [stored] = (tmp_path / "cache").glob("*/*")
    stored.write_bytes(spoil(stored.read_bytes()))
    assert [start(2), start(2)] == [(20, False), (20, True)]


def test_a_failed_write_after_an_upgrade_does_not_bring_back_the_old_code(start, tmp_path):
    assert start(2) == (20, False)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))  # room for an index, and none for machine code
    try:
        upgraded = start(3)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [upgraded, start(3), start(3)] == [(30, False), (30, False), (30, True)]
    assert len(list((tmp_path / "cache").glob("*/*"))) == 1


def test_each_signature_keeps_its_own_code(start):
    assert [start(2, x) for x in (10, 0.25, 10, 0.25)] == [(20, False), (0.5, False), (20, True), (0.5, True)]


def test_each_loop_asks_not_to_be_unrolled(monkeypatch):
    """What LLVM makes of the wish differs with its release and the processor, so this reads what it is given."""

    def total(x):
        squares = 0.0
        for t in range(len(x)):
            squares += x[t] * x[t]
        return squares

    given, lower = [], loops._Lower.post_lower
    monkeypatch.setattr(loops._Lower, "post_lower", lambda self: (lower(self), given.append(str(self.module))))
    assert numba.njit(pipeline_class=loops.Compiler, fastmath=True)(total)(np.arange(100.0)) == 99 * 100 * 199 / 6
    [code] = given
    assert "!llvm.loop !" in code and "llvm.loop.unroll.runtime.disable" in code


def test_a_table_goes_straight_on_and_takes_any_value():
    y = Table(0.0, 2.0, np.array([0.0, 1.0, 4.0]))(np.array([-3, 0.5, 1.5, 12, np.inf, -np.inf, np.nan]))
    assert y == pytest.approx([-3, 0.5, 2.5, 34, np.inf, -np.inf, np.nan], nan_ok=True)

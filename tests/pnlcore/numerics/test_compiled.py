"""Machine code is short, and that on disk is used for as long as it is right, and no longer."""

import os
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


def test_an_upgrade_renews_the_kernels_that_it_changes_and_no_others(tmp_path):
    def run_after(**files):
        """Each kernel's value, and whether it came from the disk."""
        for name, text in files.items():
            (tmp_path / f"{name}.py").write_text(text)
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
        return subprocess.check_output([sys.executable, "-B", "-c", RUN], env=environment, text=True).splitlines()

    assert run_after(**RELEASE) == ["11 0", "20 0", "-10 0"]
    assert run_after(inner=RELEASE["inner"].replace("1", "5")) == ["15 0", "20 1", "-10 1"]
    assert run_after(tuning="GAIN = 3") == ["15 1", "30 0", "-10 1"]


def test_loops_are_not_unrolled():
    def total(x):
        squares = 0.0
        for t in range(len(x)):
            squares += x[t] * x[t]
        return squares

    compiled = numba.njit(pipeline_class=loops.Compiler, fastmath=True)(total)
    assert compiled(np.arange(100.0)) == 99 * 100 * 199 / 6
    (code,) = compiled.inspect_llvm().values()
    assert 0 < code.count(" fmul ") <= 3  # in the vector loop, in a narrower one, and in the remainder


def test_a_table_goes_straight_on_and_takes_any_value():
    y = Table(0.0, 2.0, np.array([0.0, 1.0, 4.0]))(np.array([-3, 0.5, 1.5, 12, np.inf, -np.inf, np.nan]))
    assert y == pytest.approx([-3, 0.5, 2.5, 34, np.inf, -np.inf, np.nan], nan_ok=True)

"""Machine code on disk is used for as long as it is right, and no longer."""

import os
import subprocess
import sys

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

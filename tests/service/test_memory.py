import platform
import subprocess
import sys

import pytest

FAULTS = """
import resource, sys
from service.operations.memory import keep_freed_memory

if sys.argv[1] == "keep":
    keep_freed_memory()
counts = []
for _ in range(4):
    arrays = [bytes(range(256)) * 4096 for _ in range(32)]
    del arrays
    counts.append(resource.getrusage(resource.RUSAGE_SELF).ru_minflt)
print(counts[-1] - counts[-2])
"""


def faults(mode):
    return int(subprocess.run([sys.executable, "-c", FAULTS, mode], capture_output=True, check=True).stdout)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_a_later_block_reuses_the_pages_of_an_earlier_one():
    assert faults("keep") < faults("leave") / 10


@pytest.mark.slow
def test_the_api_process_does_without_the_compiler_and_the_decoder():
    program = "import sys, service.api.serving; print(sorted({'numba', 'scipy', 'av'} & sys.modules.keys()))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"

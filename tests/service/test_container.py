"""The image's two scripts, run outside it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.deployment import clean_environment

DOCKER = Path(__file__).parents[2] / "docker"
# In place of the real ones: `python` bakes an index, and `pnlsca` shows it and then adds to it, as a compile would.
PYTHON = 'mkdir -p "$NUMBA_CACHE_DIR" && echo "$RELEASE" >"$NUMBA_CACHE_DIR/index"'
PNLSCA = 'cat "$NUMBA_CACHE_DIR/index"; echo compiled >>"$NUMBA_CACHE_DIR/index"; echo "${PNLSCA_WORKER_PORT:-}"'


@pytest.mark.skipif(sys.platform != "linux", reason="the image is Linux")
def test_what_a_container_compiled_is_kept_until_the_image_changes(tmp_path):
    def start(*arguments, **variables):
        path = {"PATH": f"{programs}:{os.environ['PATH']}", "PNLSCA_DATA_DIR": str(tmp_path / "data")}
        command = ["sh", programs / "entrypoint.sh", *arguments]
        return subprocess.check_output(command, env=path | variables, text=True).split()

    (programs := tmp_path / "bin").mkdir()
    shutil.copy(DOCKER / "entrypoint.sh", programs)
    for name, text in {"python": PYTHON, "pnlsca": PNLSCA}.items():
        (programs / name).write_text(f"#!/bin/sh\n{text}\n")
        (programs / name).chmod(0o755)
    start("--compile", RELEASE="first")
    assert [start("serve"), start("serve")] == [["first"], ["first", "compiled"]]
    start("--compile", RELEASE="second")
    assert start("worker", PNLSCA_WORKER_PORT="tcp://127.0.0.1:80") == ["second", "8000"]
    assert len(list((tmp_path / "data/cache/kernels").iterdir())) == 1


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "127.0.0.1"])
def test_the_health_check_finds_the_service(service, host):
    ports = dict.fromkeys(("PNLSCA_PORT", "PNLSCA_WORKER_PORT"), service.api.url.rpartition(":")[2])
    environment = clean_environment() | ports | {"PNLSCA_HOST": host}
    assert subprocess.run([sys.executable, DOCKER / "healthcheck.py"], env=environment).returncode == 0

"""The image's two scripts, run outside it."""

import os
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from benchmarks.deployment import clean_environment
from service.jobs.sqlite_store import SqliteStore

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
    modes = {path: path.stat().st_mode for path in (tmp_path / "data").rglob("*")}
    assert [path for path, mode in modes.items() if mode >> 3 & 7 != mode >> 6 & 7] == []  # the group's, the owner's


def test_the_group_can_write_to_the_job_store_where_the_umask_allows(tmp_path):
    before = os.umask(0o007)
    try:
        with closing(SqliteStore(tmp_path / "jobs.sqlite3")) as store:
            store.count_queued()
            assert [path.stat().st_mode & 0o777 for path in tmp_path.iterdir()] == [0o660] * 3
    finally:
        os.umask(before)


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_windows_checkout_leaves_the_script_runnable(tmp_path):
    for path in (DOCKER / "entrypoint.sh", DOCKER.parent / ".gitattributes"):
        shutil.copy(path, tmp_path)
    for command in (["init", "-q"], ["add", "."], ["checkout-index", "--all", "--prefix=windows/"]):
        subprocess.run(["git", "-c", "core.autocrlf=true", *command], cwd=tmp_path, check=True)
    assert b"\r" not in (tmp_path / "windows/entrypoint.sh").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("host", ["0.0.0.0", "::", "127.0.0.1"])
def test_the_health_check_finds_the_service(service, host):
    ports = dict.fromkeys(("PNLSCA_PORT", "PNLSCA_WORKER_PORT"), service.api.url.rpartition(":")[2])
    environment = clean_environment() | ports | {"PNLSCA_HOST": host}
    assert subprocess.run([sys.executable, DOCKER / "healthcheck.py"], env=environment).returncode == 0

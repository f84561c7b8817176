"""Settings, and what the commands say when they cannot start."""

import os
import re
import socket
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from service.operations.cpus import usable_cpus
from service.operations.settings import Settings, load_settings, unknown_variables
from service.terminal import server


@pytest.fixture(autouse=True)
def environment(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("PNLSCA_") and "_TEST_" not in name]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PNLSCA_DATA_DIR", str(tmp_path))
    monkeypatch.setattr(server.logs, "configure", lambda *_: None)  # it would replace pytest's handlers


def test_an_argument_beats_a_variable_and_that_the_default(monkeypatch):
    monkeypatch.setenv("PNLSCA_PORT", "1")
    monkeypatch.setenv("PNLSCA_WORKERS", "7")
    monkeypatch.setenv("PNLSCA_API_KEYS", " a, b ,")
    settings = load_settings(port=2, workers=None)
    assert (settings.host, settings.port, settings.workers) == ("127.0.0.1", 2, 7)
    assert [key.get_secret_value() for key in settings.api_keys] == ["a", "b"]


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("WORKERS", "many", "PNLSCA_WORKERS"),
        ("API_KEYS", " , ", "holds no key"),
        ("API_KEYS", "secrét", "printable ASCII"),
        ("REDIS_URL", "secret@nowhere", "PNLSCA_REDIS_URL"),
        ("STORAGE_URL", "ftp://secret@localhost", "PNLSCA_STORAGE_URL"),
        ("WEBHOOK_HOSTS", "127.0.0.1", "PNLSCA_WEBHOOK_SECRET: is needed"),
        ("WEBHOOK_HOSTS", "http://localhost/secret", "no scheme, path"),
        ("WEBHOOK_SECRET", "a secret!", "base64"),
        ("DATA_DIR", os.devnull + "/data", "Not a directory"),
    ],
)
def test_a_wrong_setting_is_named_in_one_line_without_secrets(monkeypatch, name, value, words):
    monkeypatch.setenv(f"PNLSCA_{name}", value)
    with pytest.raises(SystemExit, match=words) as caught:
        server.serve(port=0)
    assert "\n" not in caught.value.code and "secr" not in caught.value.code


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(SystemExit, match="already in use"):
        server.serve(port=taken.getsockname()[1])


def test_a_worker_needs_redis():
    with pytest.raises(SystemExit, match="PNLSCA_REDIS_URL"):
        server.work()


@pytest.mark.parametrize(
    ("address", "keys", "warned"),
    [("0.0.0.0", [], True), ("::", [], True), ("0.0.0.0", ["k"], False), ("::1", [], False)],
)
def test_a_wide_bind_without_keys_is_warned_of(caplog, address, keys, warned):
    server.warn_if_open(address, Settings(api_keys=keys))
    assert ("open to the network" in caplog.text) == warned


@pytest.mark.parametrize(("secret", "warned"), [("whsec_YWJj", True), ("whsec_" + "YWJj" * 8, False)])
def test_a_short_webhook_secret_works_and_is_warned_of(monkeypatch, caplog, secret, warned):
    monkeypatch.setenv("PNLSCA_WEBHOOK_SECRET", secret)
    monkeypatch.setattr(server.logs, "configure", lambda *_: None)
    assert server._prepare().webhook_key.startswith(b"abc")
    assert ("24 to 64 bytes" in caplog.text) == warned and "YWJj" not in caplog.text


def test_a_mistyped_variable_is_noticed(monkeypatch):
    monkeypatch.setenv("PNLSCA_API_KEY", "k")
    assert unknown_variables() == ["PNLSCA_API_KEY"]


def test_the_variables_of_a_kubernetes_service_are_no_settings(monkeypatch):
    for service in ("PNLSCA", "PNLSCA_WORKER", "PNLSCA_REDIS"):
        link = {"PORT": "tcp://127.0.0.1:80", "PORT_80_TCP": "tcp://127.0.0.1:80", "PORT_80_TCP_PROTO": "tcp"}
        for name, value in (link | {"SERVICE_HOST": "127.0.0.1", "SERVICE_PORT_HTTP": "80"}).items():
            monkeypatch.setenv(f"{service}_{name}", value)
    assert (load_settings().port, load_settings().worker_port, unknown_variables()) == (8000, None, [])


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="this machine has no IPv6")
def test_the_ipv6_wildcard_takes_ipv4_too(monkeypatch):
    def connect(settings, listener, serves):
        with socket.create_connection(("127.0.0.1", listener.getsockname()[1]), 5):
            callers.append(listener.accept()[1][0])

    callers = []
    monkeypatch.setattr(server, "_run", connect)
    server.serve(host="::", port=0)
    assert callers == ["::ffff:127.0.0.1"]


@pytest.mark.parametrize("command", ["serve", "worker"])
@pytest.mark.slow
def test_a_system_without_posix_is_told_what_runs_there(command):
    block = "import sys; sys.modules.update(dict.fromkeys(['fcntl', 'resource', 'uvloop', 'termios', 'pwd', 'grp']))"
    code = f"{block}; from service.terminal.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", code, command], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "WSL" in done.stderr and "separate" in done.stderr


def test_every_imported_package_is_declared():
    root = Path(__file__).parents[2]
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    declared = {
        re.split(r"[<>=]", each)[0] for each in project["dependencies"] + project["optional-dependencies"]["s3"]
    }
    source = "".join(path.read_text() for top in ("pnlcore", "service") for path in (root / top).rglob("*.py"))
    found = re.findall(r"^ *(?:from (\w+)[\w.]* import |import (\w+)[\w.]*(?: as \w+)?$)", source, re.MULTILINE)
    modules = {first or second for first, second in found} - sys.stdlib_module_names - {"pnlcore", "service"}
    assert "numpy" in modules
    assert {name.replace("_", "-") for name in modules} - {
        each.removeprefix("python-") for each in declared
    } <= declared


@pytest.mark.parametrize(
    ("cgroup", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 16),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "max 100000"}, 3),
        ("4:cpu,cpuacct:/docker/x", {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 16),
        ("0::/", {"cpu.max": "6400000 100000"}, 16),
    ],
)
def test_the_worker_count_follows_the_cpu_quota(monkeypatch, tmp_path, cgroup, files, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    for name, text in {"proc/self/cgroup": cgroup, **{f"sys/fs/cgroup/{n}": t for n, t in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert usable_cpus(tmp_path) == expected


def test_the_docs_list_every_setting():
    page = (Path(__file__).parents[2] / "docs/deployment.md").read_text()
    listed = re.findall(r"`PNLSCA_(\w+)`", "".join(re.findall(r"^\| [^|]*", page, re.MULTILINE)))
    assert sorted(listed) == sorted(name.upper() for name in Settings.model_fields)

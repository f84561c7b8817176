"""Real service processes on loopback, for the benchmarks of the service and for its tests."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, TypeVar

import httpx
import psutil
import redis

T = TypeVar("T")
Backend = Literal["sqlite", "redis", "s3"]
"""`redis` keeps the files in a shared folder; `s3` is Redis with the files in moto's S3."""

PATIENCE = 300  # seconds; only a failure waits for it, but a first start compiles every kernel


def until(condition: Callable[[], T | None], what: str, seconds: float = PATIENCE) -> T:
    """Wait for `condition` to return something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.02)
    return value


def is_alive(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def send(pid: int, number: int) -> None:
    with suppress(ProcessLookupError):
        os.kill(pid, number)


def client(url: str, key: str | None = None) -> httpx.Client:
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    return httpx.Client(base_url=url, headers=headers, timeout=PATIENCE, trust_env=False)


def clean_environment() -> dict[str, str]:
    """Without the settings and cloud credentials of whoever runs this, and with no proxy before loopback."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("PNLSCA_", "AWS_", "FSSPEC_"))}
    return {name: value for name, value in kept.items() if not name.lower().endswith("_proxy")}


class Process:
    """`pnlsca serve` or `pnlsca worker`. It can be killed and started again, on the same port."""

    def __init__(self, command: str, log: Path, environment: dict[str, str]) -> None:
        self._command, self.log, self.environment = command, log, dict(environment)
        self._port = 0
        self.start()

    def start(self) -> None:
        ports = dict.fromkeys(("PNLSCA_PORT", "PNLSCA_WORKER_PORT"), str(self._port))
        with self.log.open("ab") as log:
            self._log_start = log.tell()
            self.popen = subprocess.Popen(
                [sys.executable, "-c", "from service.terminal.cli import main; main()", self._command],
                env=clean_environment() | self.environment | ports,
                stderr=log,
            )

    @property
    def url(self) -> str:
        if not self._port:
            [first] = until(lambda: self._running() and self.events("serving", "working"), "the process to listen")
            self._port = int(first["url"].rpartition(":")[2])
        return f"http://127.0.0.1:{self._port}"

    def wait_ready(self) -> None:
        def ready() -> bool:
            with suppress(httpx.TransportError):
                return self._running() and http.get("/readyz").is_success
            return False

        with client(self.url) as http:
            until(lambda: ready() or time.sleep(0.1), "/readyz")

    def events(self, *names: str) -> list[dict[str, Any]]:
        """The log's lines of these events since the last start."""
        with self.log.open("rb") as log:
            log.seek(self._log_start)
            lines = (json.loads(line) for line in log if line.startswith(b"{") and line.endswith(b"\n"))
            return [line for line in lines if line["event"] in names]

    def workers(self, lane: str) -> list[int]:
        """The pids of a lane's living workers. The log level must be debug."""
        family = {process.pid for process in self.family()}
        started = (event["pid"] for event in self.events("worker started") if event["lane"] == lane)
        return [pid for pid in started if pid in family and is_alive(pid)]

    def worker_of(self, request_id: str, attempt: int = 1) -> int:
        """Wait until the task or job of this request has been handed to a worker that many times. Returns its pid."""

        def handed() -> list[int]:
            return [event["pid"] for event in self.events("task started") if event["request_id"] == request_id]

        return until(lambda: handed()[attempt - 1 :], "a worker to have the task")[0]

    def family(self) -> list[psutil.Process]:
        """The process, its nursery and its workers."""
        process = psutil.Process(self.popen.pid)
        return [process, *process.children(recursive=True)]

    @contextmanager
    def frozen(self, lane: str) -> Iterator[list[int]]:
        """Suspend a lane's workers, so that a task which they are given runs for as long as one likes."""
        count = self.events("serving", "working")[0]["workers"]
        pids = until(lambda: found if len(found := self.workers(lane)) == count else None, "a full pool")
        for pid in pids:
            send(pid, signal.SIGSTOP)
        try:
            yield pids
        finally:
            for pid in pids:
                send(pid, signal.SIGCONT)

    def metric(self, name: str) -> float:
        """One sample, by its name and labels as /metrics prints them."""
        with client(self.url) as http:
            lines = http.get("/metrics").text.splitlines()
        return sum(float(line.rpartition(" ")[2]) for line in lines if line.rpartition(" ")[0] == name)

    def kill(self) -> None:
        self.popen.kill()
        self.popen.wait()

    def _running(self) -> bool:
        if self.popen.poll() is not None:
            raise RuntimeError(f"pnlsca {self._command} ended:\n{self.log.read_text()[-3000:]}")
        return True


class _Daemon:
    """A server of another project, on a free port."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.start()

    def command(self) -> list[str]:
        raise NotImplementedError

    def start(self) -> None:
        quiet = subprocess.DEVNULL
        self.popen = subprocess.Popen(self.command(), env=clean_environment(), stdout=quiet, stderr=quiet)
        until(self._listens, self.command()[0])

    def kill(self) -> None:
        self.popen.kill()
        self.popen.wait()

    def _listens(self) -> bool:
        if self.popen.poll() is not None:
            raise RuntimeError(f"{self.command()} ended")
        with suppress(ConnectionError), socket.create_connection(("127.0.0.1", self.port)):
            return True
        return False


class RedisServer(_Daemon):
    def command(self) -> list[str]:
        options = {"bind": "127.0.0.1", "port": self.port, "dir": self.folder, "save": ""}
        options |= {"appendonly": "yes", "appendfsync": "always"}
        return ["redis-server", *(text for name, value in options.items() for text in (f"--{name}", str(value)))]

    @property
    def url(self) -> str:
        return f"redis://127.0.0.1:{self.port}/0"

    def client(self) -> Any:
        return redis.Redis.from_url(self.url)

    def _listens(self) -> bool:
        with suppress(redis.ConnectionError), self.client() as connection:  # it listens while it still loads its file
            return super()._listens() and connection.ping()
        return False


class S3Server(_Daemon):
    def command(self) -> list[str]:
        return [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", str(self.port)]

    def start(self) -> None:
        super().start()
        with client(f"http://127.0.0.1:{self.port}") as http:
            http.put("/audio").raise_for_status()

    @property
    def environment(self) -> dict[str, str]:
        """All that a client needs, so that it looks for no credentials or endpoint elsewhere."""
        return {
            "PNLSCA_STORAGE_URL": "s3://audio/jobs",
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.port}",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }


class Deployment(ExitStack):
    """An API and what its back end needs. `runners` are the processes that run jobs. Leaving it kills them all."""

    def __init__(self, folder: Path, backend: Backend = "sqlite", *, runners: int = 1, **settings: object) -> None:
        super().__init__()
        self.folder = folder
        folder.mkdir(exist_ok=True)
        self._started = 0
        self._environment = {f"PNLSCA_{name.upper()}": str(value) for name, value in settings.items()}
        try:
            if backend != "sqlite":
                self.redis = RedisServer(folder)
                self.callback(self.redis.kill)
                self._environment |= {"PNLSCA_REDIS_URL": self.redis.url, "PNLSCA_STORAGE_URL": str(folder / "shared")}
            if backend == "s3":
                self.s3 = S3Server(folder)
                self.callback(self.s3.kill)
                self._environment |= self.s3.environment
            self._shares_data = backend == "sqlite"
            self.api = self.add("serve")
            self.runners = [self.api] if backend == "sqlite" else [self.add("worker") for _ in range(runners)]
            for process in (self.api, *self.runners):
                process.wait_ready()
        except BaseException:
            self.close()
            raise

    def add(self, command: str) -> Process:
        """One more process. With Redis it gets a data directory of its own, as if on another machine."""
        self._started += 1
        data = self.folder / ("data" if self._shares_data else f"data-{self._started}")
        environment = self._environment | {"PNLSCA_DATA_DIR": str(data)}
        process = Process(command, self.folder / f"{command}-{self._started}.log", environment)
        self.callback(process.kill)
        return process

    def files(self) -> list[Path]:
        """The uploads, results and temporary files on disk now."""
        tops = [*self.folder.glob("data*/scratch/*/"), self.folder / "data/jobs", self.folder / "shared"]
        return [Path(top, name) for each in tops for top, folders, names in os.walk(each) for name in folders + names]

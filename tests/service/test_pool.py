"""The limits on a worker. One nursery serves pools of different settings."""

import asyncio
import logging
import signal
from contextlib import asynccontextmanager, suppress

import psutil
import pytest

from benchmarks.deployment import send
from service.operations.problems import ServiceError
from service.operations.settings import Settings
from service.task.workspace import CALIBRATION, FIGURE, Order, audio_name
from service.workers.nursery import Nursery
from service.workers.pool import Pool
from tests.service.calls import PAPER

pytestmark = pytest.mark.slow

ORDER = Order(task="identify", params=PAPER, audio_files=1, calibrated=False)


@pytest.fixture(scope="module")
def loop():
    with asyncio.Runner() as runner:
        yield runner


@pytest.fixture(scope="module")
def nursery():
    nursery = Nursery()
    yield nursery
    nursery.close()


@pytest.fixture
def folder(tmp_path, mix):
    (tmp_path / audio_name(0)).write_bytes(mix)
    return tmp_path


@pytest.fixture
def pids(caplog):
    """The worker of each task so far."""
    caplog.set_level(logging.DEBUG, "pnlsca")
    return lambda: [record.fields["pid"] for record in caplog.records if record.msg == "task started"]


@asynccontextmanager
async def pool_of(nursery, **settings):
    pool = Pool("direct", nursery, Settings(workers=1, **settings))
    keeper = asyncio.create_task(pool.keep_full())
    try:
        yield pool
    finally:
        keeper.cancel()
        with suppress(asyncio.CancelledError):
            await keeper


async def failure(work):
    with pytest.raises(ServiceError) as caught:
        await work
    return caught.value.code


def test_workers_are_recycled(loop, nursery, folder, pids):
    async def check():
        async with pool_of(nursery, worker_max_tasks=2) as pool:
            for _ in range(3):
                await pool.run(ORDER, folder)

    loop.run(check())
    first, second, third = pids()
    assert first == second != third


def test_a_task_is_stopped_at_the_time_limit(loop, nursery, folder, pids):
    async def check():
        async with pool_of(nursery, task_timeout_seconds=1e-4) as pool:
            return [await failure(pool.run(ORDER.model_copy(update={"params": {}}), folder)) for _ in range(2)]

    assert loop.run(check()) == ["time_limit"] * 2
    assert len(set(pids())) == 2


def test_a_request_does_not_wait_for_ever(loop, nursery, folder, pids):
    async def check():
        async with pool_of(nursery) as pool:
            await pool.run(ORDER, folder)  # the nursery is warm from here on
        without_workers = Pool("direct", nursery, Settings(max_wait_seconds=0.01))
        return await failure(without_workers.run(ORDER, folder))

    assert loop.run(check()) == "busy"


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux enforces the limit")
def test_a_task_is_stopped_at_the_memory_limit(loop, nursery, folder, pids):
    async def check():
        async with pool_of(nursery) as pool:
            await pool.run(ORDER, folder)
            enough = psutil.Process(pids()[0]).memory_info().data + (100 << 20)
        # Parsed, these 12 MB of small objects take 250 MB.
        (folder / CALIBRATION).write_bytes(b'{"zones":[' + b'{"a":"bcd"},' * 990_000 + b"[]]}")
        greedy = Order(task="linearize", params={}, audio_files=1, calibrated=True)
        async with pool_of(nursery, worker_memory_bytes=max(enough, 256 << 20)) as pool:
            return await failure(pool.run(greedy, folder)), (await pool.run(ORDER, folder)).media_type

    assert loop.run(check()) == ("memory_limit", "application/json")


def test_the_smallest_memory_limit_leaves_room_for_a_task_and_its_figure(loop, nursery, folder):
    async def check():
        async with pool_of(nursery, worker_memory_bytes=256 << 20) as pool:
            await pool.run(ORDER.model_copy(update={"task": "separate", "params": {}}), folder, lambda *_: None)
            await pool.draw(folder)

    loop.run(check())
    assert (folder / FIGURE).read_bytes()[:4] == b"\x89PNG"


@pytest.mark.skipif(not psutil.LINUX, reason="counts threads as Linux does")
def test_a_worker_computes_on_one_thread(loop, nursery, folder, pids):
    async def check():
        async with pool_of(nursery) as pool:
            await pool.run(ORDER.model_copy(update={"task": "separate", "params": {}}), folder)
            return psutil.Process(pids()[0]).num_threads()

    assert loop.run(check()) == 2  # the other waits for the server


def test_the_pool_outlives_its_nursery(loop, nursery, folder, pids):
    async def check():
        async with pool_of(nursery, worker_max_tasks=2) as pool:
            await pool.run(ORDER, folder)
            send(psutil.Process(pids()[0]).ppid(), signal.SIGKILL)
            return [(await pool.run(ORDER, folder)).media_type for _ in range(2)]

    assert loop.run(check()) == ["application/json"] * 2


def test_workers_that_cannot_start_are_reported_at_once(loop, folder, monkeypatch):
    async def check():
        async with pool_of(Nursery()) as pool:
            return await failure(pool.run(ORDER, folder)), pool.ready

    monkeypatch.setattr("sys.executable", "false")
    assert loop.run(check()) == ("not_ready", False)

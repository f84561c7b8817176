"""A running service, shared by the tests that do it no lasting harm."""

import pytest

from benchmarks.deployment import Deployment, RedisServer, client
from tests.service.calls import KEY, OTHER_KEY, short_mix


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("service")
    with Deployment(folder, workers=1, log_level="debug", api_keys=f"{KEY}, {OTHER_KEY}", max_queued_jobs=3) as running:
        yield running


@pytest.fixture
def http(service):
    with client(service.api.url, KEY) as http:
        yield http


@pytest.fixture(scope="session")
def mix():
    return short_mix()


@pytest.fixture(scope="session")
def redis_server(tmp_path_factory):
    server = RedisServer(tmp_path_factory.mktemp("redis"))
    yield server
    server.kill()


@pytest.fixture
def empty_redis(redis_server):
    redis_server.client().flushall()
    return redis_server

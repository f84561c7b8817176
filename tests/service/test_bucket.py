"""What the bucket asks of S3, and says when that fails."""

import os

import pytest

from benchmarks.deployment import S3Server
from service.jobs.bucket import Bucket
from service.operations.problems import ServiceError

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    server = S3Server(tmp_path_factory.mktemp("s3"))
    yield server
    server.kill()


@pytest.fixture
def bucket(s3, monkeypatch, tmp_path):
    for name in [
        name for name in os.environ if name.startswith(("AWS_", "FSSPEC_")) or name.lower().endswith("_proxy")
    ]:
        monkeypatch.delenv(name)
    for name, value in (s3.environment | {"AWS_REGION": "eu-west-3"}).items():
        monkeypatch.setenv(name, value)
    bucket = Bucket(f"s3://audio/{tmp_path.name}")
    (tmp_path / "result").write_bytes(b"0123456789")
    for job in "abc":
        bucket.keep(job, [tmp_path / "result"])
    return bucket


@pytest.fixture
def sent(bucket):
    """The requests that go out from here on."""

    def note(request, **_):
        requests.append(request)

    requests, events = [], bucket._s3.s3.meta.events
    events.register("before-send.s3", note)
    yield requests
    events.unregister("before-send.s3", note)


def test_erasing_a_job_without_files_lists_no_other(bucket, sent):
    bucket.remove_all("empty")
    assert ["%2Fempty%2F" in request.url for request in sent] == [True]


def test_requests_are_signed_for_aws_region(bucket, sent):
    bucket.check()
    assert "/eu-west-3/s3/" in str(sent[0].headers["Authorization"])


def test_a_listing_of_many_pages_is_whole(bucket, monkeypatch):
    page = bucket._list
    monkeypatch.setattr(bucket, "_list", lambda folder, **more: page(folder, MaxKeys=1, **more))
    assert bucket.job_ids() == ["a", "b", "c"]
    bucket.remove_all("b")
    assert bucket.job_ids() == ["a", "c"]


def test_a_file_is_read_from_any_place_and_an_outage_after_opening_is_an_outage(bucket, s3):
    (file, size), (unread, _) = bucket.open("a", "result"), bucket.open("b", "result")
    with file, unread:
        file.seek(6)
        assert (size, file.read(3), file.read()) == (10, b"678", b"9")
        s3.kill()
        try:
            with pytest.raises(ServiceError, match="S3") as caught:
                unread.read()
        finally:
            s3.start()
    assert caught.value.status == 503

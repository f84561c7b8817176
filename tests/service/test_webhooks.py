"""Webhooks over each store, with the clock in the test's hands. test_faults.py kills a server that owes some."""

import asyncio
import time
from email.utils import formatdate

import pytest
from standardwebhooks import WebhookVerificationError

from benchmarks.receiver import BABBLE, ENDLESS, HANG, SECRET, Receiver
from service.api.schemas.job import Job
from service.jobs.courier import PAUSES, Courier
from service.jobs.webhooks import Sender, checked_url
from service.operations.problems import ServiceError
from service.operations.settings import Settings
from tests.service.calls import backends, post, problem
from tests.service.ledgers import bench_for


def settings_for(hosts, **more):
    return Settings(webhook_hosts=hosts, webhook_secret=SECRET, **more)


@pytest.fixture
def receiver():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture(params=backends("sqlite", "redis"))
def bench(request, tmp_path, monkeypatch, receiver):
    def deliver(couriers=1):
        """One round of what is due."""

        async def together():
            due = bench.ledger.store.webhooks_due(time.time(), 9)
            await asyncio.gather(*(courier.deliver(job) for job in due for _ in range(couriers)))

        asyncio.run(together())

    url = request.getfixturevalue("empty_redis").url if request.param == "redis" else None
    with bench_for(url, tmp_path, monkeypatch) as bench:
        courier = Courier(bench.ledger.store, settings_for(receiver.host), Job.posted)
        bench.deliver, bench.state = deliver, lambda job: Job.of(bench.job(job)).webhook
        yield bench


def test_each_ending_is_posted_once_and_signed(bench, receiver):
    slot, jobs = bench.slot(), [bench.submit(webhook_url=receiver.url) for _ in range(4)]
    bench.deliver()
    assert (receiver.calls, bench.state(jobs[0]).status) == ([], "pending")
    for verdict in (bench.success, bench.failure):
        slot.end(slot.take(), verdict)
    bench.ledger.cancel(jobs[2])
    bench.deliver(couriers=3)
    heard = sorted((call.job()["id"], call.job()["status"], call.path) for call in receiver.calls)
    assert heard == [(*pair, "/hook?token=1") for pair in zip(jobs, ["succeeded", "failed", "cancelled"], strict=False)]
    assert len({call.id for call in receiver.calls}) == 3
    assert bench.state(jobs[0]).model_dump(exclude_none=True) == {
        "status": "delivered",
        "attempts": 1,
        "last_status": 204,
    }
    with pytest.raises(WebhookVerificationError):
        receiver.calls[0].job("whsec_b3RoZXI=")
    assert bench.ledger.store.webhooks_due(time.time() + 1e6, 9) == []


def test_a_refused_delivery_is_tried_again_ever_later_and_then_given_up(bench, receiver):
    receiver.reset(500)
    job, pauses = bench.run(webhook_url=receiver.url), []
    bench.deliver()
    while (state := bench.state(job)).status == "pending":
        pauses.append(state.next_attempt_at.timestamp() - time.time())
        bench.advance(pauses[-1] + 0.01)
        bench.deliver()
    assert pauses[0] < 10 and pauses == sorted(pauses) and sum(pauses) > 12 * 3600
    assert (state.status, state.attempts, state.last_status) == ("failed", len(PAUSES) + 1, 500)
    assert len(receiver.calls) == state.attempts and len({(call.id, call.body) for call in receiver.calls}) == 1
    assert not [call for call in receiver.calls if "Cookie" in call.headers]
    assert bench.job(job).status == "succeeded"


@pytest.mark.parametrize(
    ("form", "seconds"),
    [(lambda: "900", 900), (lambda: formatdate(time.time() + 900, usegmt=True), 900), (lambda: "soon", 3)],
)
def test_a_receiver_that_asks_for_a_pause_gets_it(bench, receiver, form, seconds):
    receiver.reset(429)
    receiver.retry_after, job = form(), bench.run(webhook_url=receiver.url)
    bench.deliver()
    assert bench.state(job).next_attempt_at.timestamp() - time.time() == pytest.approx(seconds, abs=9)


def test_a_receiver_that_is_gone_or_a_job_that_is_erased_ends_the_attempts(bench, receiver):
    receiver.reset(410)
    gone, erased = (bench.run(webhook_url=receiver.url) for _ in range(2))
    bench.ledger.erase(erased)
    bench.deliver()
    assert (len(receiver.calls), bench.state(gone).status) == (1, "failed")
    assert bench.ledger.store.webhooks_due(time.time() + 1e6, 9) == []


def test_an_idempotency_key_goes_with_one_webhook(bench, receiver):
    assert bench.submit("key", receiver.url) == bench.submit("key", receiver.url)
    with pytest.raises(ServiceError, match="webhook_url"):
        bench.submit("key", receiver.url + "2")


@pytest.mark.parametrize(
    ("answer", "status", "error"),
    [
        (307, 307, "The receiver answered 307. Redirects are not followed."),
        (ENDLESS, 200, None),
        (BABBLE, None, "The receiver hung up, or did not answer in HTTP."),
        (HANG, None, "The receiver did not answer within 0.3 s."),
    ],
)
def test_only_the_status_is_read(receiver, answer, status, error):
    receiver.reset(answer)
    sender = Sender(settings_for(receiver.host, webhook_timeout_seconds=0.3 if answer == HANG else 60))
    found = asyncio.run(sender.send(receiver.url, "id", b"{}"))
    assert (found.status, found.error) == (status, error) and len(receiver.calls) <= 1


def test_a_host_that_is_no_longer_listed_is_not_called(receiver):
    with Receiver() as listed:
        found = asyncio.run(Sender(settings_for(listed.host)).send(receiver.url, "id", b"{}"))
    assert "PNLSCA_WEBHOOK_HOSTS" in found.error and receiver.calls == []


@pytest.mark.parametrize(
    ("url", "code"),
    [
        ("http://LocalHost:81/a?b=c", None),
        ("https://127.0.0.1/", None),
        ("http://[::1]:82/", None),
        ("http://127.0.0.1/", "webhook_not_allowed"),
        ("http://[::1]:83/", "webhook_not_allowed"),
        ("http://localhost.invalid/", "webhook_not_allowed"),
        ("http://a.localhost/", "webhook_not_allowed"),
        ("http://localhost@a.invalid/", "invalid_webhook_url"),
        ("http://me:word@localhost/", "invalid_webhook_url"),
        *(
            (url, "invalid_webhook_url")
            for url in ("localhost/a", "ftp://localhost:21/", "http://", "http://[x]/", "http://xn--/")
        ),
        *(
            (f"http://localhost{rest}", "invalid_webhook_url")
            for rest in (":0", ":65536", ":x", "/a\nb", "/" + "a" * 2048)
        ),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_url_must_be_plain_and_its_host_listed(url, code):
    """Only parsed: nothing is sent."""
    settings = settings_for("localhost, 127.0.0.1:443,[::1]:82")
    if code is None:
        assert str(checked_url(url, settings)) == url.lower()
    else:
        with pytest.raises(ServiceError) as caught:
            checked_url(url, settings)
        assert (caught.value.status, caught.value.code) == (422, code)


@pytest.mark.slow
def test_with_no_hosts_there_are_no_webhooks(http, mix, receiver):
    assert "lists no host" in problem(post(http, "jobs", mix, webhook_url=receiver.url), 422, "webhook_not_allowed")
    problem(post(http, "identify", mix, webhook_url=receiver.url), 422, "unknown_field")
    problem(post(http, f"jobs?webhook_url={receiver.url}", mix), 422, "unknown_field")

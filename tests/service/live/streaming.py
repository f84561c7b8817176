"""How the tests talk to /v1/live."""

import json

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync import client

from benchmarks.deployment import PATIENCE

END = json.dumps({"type": "end"})
SECONDS_LIVE = 'pnlsca_sound_seconds_total{task="live"}'


def connect(url, key=None, query="sample_rate=16000", path="/v1/live", **more):
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    address = f"{url.replace('http', 'ws', 1)}{path}?{query}"
    return client.connect(
        address, additional_headers=headers, proxy=None, open_timeout=PATIENCE, max_queue=None, **more
    )


def refusal(url, status, code, **more):
    """Check that the handshake gets this problem, and return its detail."""
    with pytest.raises(InvalidStatus) as caught, connect(url, **more):
        pass
    reply = caught.value.response
    body = json.loads(reply.body)
    assert (reply.status_code, body["code"], body["request_id"]) == (status, code, reply.headers["x-request-id"])
    assert ("retry-after" in reply.headers) == (status in (429, 503))
    return body["detail"]


def heard(stream):
    """All the sound and all the texts, until the server closes."""
    sound, texts = b"", []
    try:
        while True:
            if isinstance(message := stream.recv(PATIENCE), bytes):
                sound += message
            else:
                texts.append(json.loads(message))
    except ConnectionClosed:
        return sound, texts


def last_word(stream, close_code):
    """Check how a mono stream closes, and return its last text."""
    sound, [*_, word] = heard(stream)
    assert (stream.close_code, stream.close_reason, len(sound)) == (
        close_code,
        word.get("code", "end"),
        4 * word["frames"],
    )
    return word

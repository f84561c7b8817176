"""Who waits for whom, with a stand-in for the worker and for the client."""

import asyncio
import json

from service.live import streams
from service.live.conversation import Conversation
from service.live.streams import Format, Stream

FORMAT = Format(sample_rate=1000, encoding="pcm_f32le")
PIECE = bytes(400)


class Echo:
    """It holds back the last piece. While `free` is clear, it does not answer."""

    end_reason = None

    def __init__(self):
        self.held, self.asked, self.free = "", 0, asyncio.Event()
        self.free.set()

    async def ask(self, request, *_):
        self.asked += 1
        await self.free.wait()
        if request["step"] == "open":
            return {"done": {"delay": 200}}
        ready, self.held = self.held, request.get("samples", "")
        return {"done": {"samples": ready, "regions": [{"start": 1}] * (request["step"] == "flush")}}


class Client:
    def __init__(self, pieces, *, reads):
        self.unsent, self.reads, self.got = pieces, reads, []

    async def receive(self):
        if not self.unsent:
            await asyncio.Future()
        self.unsent -= 1
        return {"type": "websocket.receive", "bytes": PIECE}

    async def send(self, message):
        if not self.reads:
            await asyncio.Future()
        self.got.append(message.get("bytes") or json.loads(message["text"]))


def relay(client):
    async def run():
        return await Conversation(client, 0.05).relay(Stream(Echo(), FORMAT, asyncio.Semaphore()))

    return asyncio.run(run())


def test_an_idle_stream_gets_its_sound_back_and_is_closed():
    client = Client(2, reads=True)
    assert (relay(client).code, client.got) == ("idle", [PIECE, PIECE, {"type": "region", "start": 1}])


def test_the_worker_is_woken_only_when_sound_is_due_back():
    async def run():
        stream, asked = Stream(worker := Echo(), FORMAT, asyncio.Semaphore()), []
        await stream.open()
        for _ in range(10):
            async for _ in stream.process(bytes(200)):
                pass
            asked.append(worker.asked - 1)
        return asked

    assert asyncio.run(run()) == [0, 0, 0, 1, 2, 2, 2, 3, 4, 4]


def test_a_client_that_does_not_read_is_not_listened_to():
    client = Client(1000, reads=False)
    assert (relay(client).code, client.unsent) == ("slow_reader", 998)


def test_streams_that_never_pause_take_turns_and_one_that_does_waits_for_none(monkeypatch):
    async def feed(stream):
        return [each.samples async for each in stream.process(PIECE)]

    async def run():
        turns, workers = asyncio.Semaphore(1), [Echo() for _ in range(3)]
        first, second, paced = (Stream(worker, FORMAT, turns) for worker in workers)
        for stream in (first, second, paced):
            await feed(stream)
        await paced.wait_for(lambda: asyncio.sleep(0.01), 60)
        workers[0].free.clear()
        hasty = [asyncio.create_task(feed(stream)) for stream in (first, second)]
        await asyncio.sleep(0.01)
        assert await asyncio.wait_for(feed(paced), 60) == [PIECE]
        assert [worker.asked for worker in workers] == [2, 1, 2]
        workers[0].free.set()
        assert await asyncio.gather(*hasty) == [[PIECE]] * 2

    monkeypatch.setattr(streams, "_CREDIT_SECONDS", 1e-9)
    asyncio.run(run())

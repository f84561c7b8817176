"""A stream as its worker process sees it. A worker serves one stream, and ends with it."""

import base64
from dataclasses import asdict

import pnlcore
from pnlcore.hosting import Floats
from service.live.samples import Encoding, SampleDecoder, encode_samples
from service.workers.worker import Message


class _Repair:
    def __init__(self, sample_rate: int, channels: int, encoding: Encoding) -> None:
        self.live, self.decoder = pnlcore.Live(sample_rate, channels), SampleDecoder(encoding, channels)

    def reply(self, block: Floats) -> Message:
        regions = [asdict(region) for region in self.live.take_regions()]
        return {"samples": base64.b64encode(encode_samples(block)).decode(), "regions": regions}


_repair: _Repair


def answer(request: Message) -> Message:
    """The steps are `open`, any number of `process`, `flush` and `check_end`."""
    global _repair
    match request["step"]:
        case "open":
            _repair = _Repair(**request["format"])
        case "process":
            return _repair.reply(_repair.live.process(_repair.decoder.decode(base64.b64decode(request["samples"]))))
        case "flush":
            return _repair.reply(_repair.live.flush())
        case "check_end":
            _repair.decoder.check_end()
    return {}

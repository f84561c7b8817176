"""A stream as its worker process sees it. A worker serves one stream, and ends with it."""

import base64
from dataclasses import asdict

import numpy as np

import pnlcore
from service.live.samples import encode_samples
from service.workers.worker import Message

_live: "pnlcore.Live"  # quoted, or the API process would load the compiler


def answer(request: Message) -> Message:
    """The steps are `open`, any number of `process`, and `flush`. Samples go both ways as `pcm_f32le`."""
    global _live
    if request["step"] == "open":
        _live = pnlcore.Live(request["sample_rate"], request["channels"])
        return {"delay": _live.delay}
    block = np.frombuffer(bytearray(base64.b64decode(request["samples"])), "<f4").reshape(-1, request["channels"])
    samples = encode_samples(_live.process(block))
    if request["step"] == "flush":
        samples += encode_samples(_live.flush())
    regions = [
        {name: value for name, value in asdict(each).items() if value is not None} for each in _live.take_regions()
    ]
    return {"samples": base64.b64encode(samples).decode(), "regions": regions}

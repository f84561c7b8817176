"""Loaded by Schemathesis. Random bytes are no audio and random ids no jobs, so some calls get real ones."""

import itertools
import os
from pathlib import Path

import schemathesis
from pydantic import TypeAdapter

from service.api.schemas.alignment import Alignment
from service.api.schemas.inspection import Inspection

AUDIO = Path("mix.wav").read_bytes()
# None keeps the drawn id. Schemathesis reuses those it has seen in replies, so an unknown one is given too.
IDS = itertools.cycle([*os.environ["JOB_IDS"].split(","), "0" * 32, None])
REAL_AUDIO = itertools.cycle([True, *[False] * 11])  # each takes a real task's time


@schemathesis.hook
def before_call(context, case, kwargs):
    if case.method == "GET" and "id" in (case.path_parameters or {}) and (job := next(IDS)):
        case.path_parameters["id"] = job
    if isinstance(case.body, dict) and "audio" in case.body and next(REAL_AUDIO):
        case.body["audio"] = [AUDIO]


@schemathesis.hook
def filter_failure(context, failure, case, response):
    """A job's result has one schema, as a union would break TypeScript clients. Its description names the rest."""
    if not case.path.endswith("/result") or "/components/schemas/Identification" not in failure.message:
        return True
    TypeAdapter(Inspection | Alignment).validate_json(response.content)
    return False

"""The work on one recording, up to finished files in a work folder. It is also the duty of the command's workers."""

import importlib
import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pnlcore.hosting import Progress, using_threads
from pnlcore.result import Stream
from service import figure
from service.task import Limits, Outcome, run_task
from service.terminal.compiling import telling_of_compiles
from service.terminal.display import COMPILING
from service.terminal.stopping import Failure, end_if_stopped, writing
from service.terminal.summaries import describe_audio, describe_result, was_repaired, worth_telling
from service.terminal.tables import curves_table

Message = dict[str, Any]

_NO_LIMITS = Limits(max_samples=sys.maxsize)  # the files and the time are the user's own


def prepare() -> None:
    for module in ("service.audio", "pnlcore.pipeline.entry"):
        importlib.import_module(module)


def answer(request: Message, progress: Progress) -> Message:
    try:
        return produce(request, progress)
    except Exception as error:  # whatever one file does, the others are still to be done
        return {"error": asdict(Failure.of(error))}


def produce(request: Message, progress: Progress) -> Message:
    """Do what `recording.staged` asks. A figure that cannot be written does not fail the rest."""
    output, place = Path(request["output"][0]), request["output"][1]
    figure_data = output.with_name("figure") if request["picture"] else None
    streams: list[Stream] = []

    def report(stage: str, share: float) -> None:
        end_if_stopped()
        progress(stage, share)

    with (
        using_threads(request["threads"]),
        telling_of_compiles(lambda: progress(COMPILING, 0.0)),
        writing(place, output.parent),
    ):
        outcome = run_task(
            request["task"],
            [Path(file) for file in request["files"]],
            request["params"],
            output,
            calibration=request["calibration"] and Path(request["calibration"]),
            figure=figure_data,
            limits=_NO_LIMITS,
            scratch=output.parent,
            progress=report,
            split=request["split"],
            on_stream=streams.append,
            names=request["names"],
            every_stream=request["task"] == "inspect",
            lenient=request["is_batch"],
        )
        reply: Message = {"summary": [], "state": None, "warnings": worth_telling(outcome.warnings, outcome.verdict)}
        if streams:
            reply |= _of_audio(request, streams[0], outcome)
        elif request["task"] == "identify":
            reply["summary"] = _finish_result(output, request["kind"])
    if figure_data:
        progress("drawing", 1.0)
        picture, place = Path(request["picture"][0]), request["picture"][1]
        try:
            with writing(place, picture.parent):
                figure.draw(figure_data, picture)
        except OSError as error:
            reply["figure_error"] = asdict(Failure.of(error))
    return reply


def _of_audio(request: Message, made: Stream, outcome: Outcome) -> Message:
    params, calibrated, state = request["params"], bool(request["calibration"]), outcome.verdict
    if made.inspection and state == "damaged":
        state = "repaired" if was_repaired(made.inspection, params) else "damaged but not repaired"
    summary = describe_audio(request["task"], params, calibrated, made, outcome)
    return {"summary": summary, "state": None if calibrated else state, "channels": made.audio.channels}


def _finish_result(output: Path, kind: str) -> list[str]:
    text = output.read_bytes()
    result = json.loads(text)
    output.write_bytes(curves_table(result).encode() if kind == "csv" else text + b"\n")
    return describe_result(result)

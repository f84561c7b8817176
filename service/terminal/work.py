"""The work on one recording, up to finished files in a work folder. It is also the duty of the command's workers."""

import importlib
import json
import sys
from pathlib import Path
from typing import Any

from pnlcore.hosting import Progress, using_threads
from pnlcore.result import Stream
from service import figure
from service.task import Limits, run_task
from service.terminal.compiling import telling_of_compiles
from service.terminal.display import COMPILING, describe_audio, describe_result
from service.terminal.stopping import cause_of, writing

Message = dict[str, Any]

OUTPUT = "output"
_NO_LIMITS = Limits(max_samples=sys.maxsize)  # the files and the time are the user's own


def prepare() -> None:
    for module in ("service.audio", "pnlcore.pipeline.entry"):
        importlib.import_module(module)


def answer(request: Message, progress: Progress) -> Message:
    try:
        return produce(request, progress)
    except Exception as error:  # whatever one file does, the others are still to be done
        return {"error": cause_of(error)}


def produce(request: Message, progress: Progress) -> Message:
    """Do what `recording.staged` asks. A figure that cannot be written does not fail the rest."""
    task, work, picture = request["task"], Path(request["work"]), request["picture"]
    streams: list[Stream] = []
    with (
        using_threads(request["threads"]),
        telling_of_compiles(lambda: progress(COMPILING, 0.0)),
        writing(request["target"], work),
    ):
        outcome = run_task(
            task,
            [Path(file) for file in request["files"]],
            request["params"],
            work / OUTPUT,
            calibration=request["calibration"] and Path(request["calibration"]),
            figure=picture and work / "figure",
            limits=_NO_LIMITS,
            scratch=work,
            progress=progress,
            split=request["split"],
            on_stream=streams.append,
        )
        if task == "identify":
            with (work / OUTPUT).open("ab") as file:
                file.write(b"\n")
            summary = describe_result(json.loads((work / OUTPUT).read_bytes()))
        else:
            summary = describe_audio(task, streams[0], outcome)
    reply = {"summary": summary, "warnings": outcome.warnings, "channels": streams[0].audio.channels if streams else 0}
    if picture:
        progress("drawing", 1.0)
        try:
            with writing(request["plot"], Path(picture).parent):
                figure.draw(work / "figure", Path(picture))
        except OSError as error:
            return reply | {"figure_error": cause_of(error)}
    return reply

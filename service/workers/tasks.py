"""The duty of the service's workers: run a task on the files in a folder, draw or compare, or serve a stream."""

import logging
import traceback
from dataclasses import asdict
from pathlib import Path

from pnlcore.hosting import Progress, no_progress
from service import task
from service.live import work as live
from service.operations.logs import log
from service.operations.problems import ServiceError, explain
from service.task import workspace
from service.workers.worker import Message


def prepare() -> None:
    task.warm_up()


def answer(request: Message, progress: Progress) -> Message:
    try:
        if "step" in request:
            return {"done": live.answer(request)}
        folder = Path(request["folder"])
        if "units" in request:
            return {"done": _compare(folder, request["units"])}
        return {"done": _run(request, folder, progress) if "order" in request else _draw(folder)}
    except MemoryError:
        detail = "The task needs more memory than a worker may use. Send a shorter recording, or ask for less detail."
        problem, trace = ServiceError("memory_limit", detail), None
    except Exception as error:
        problem = explain(error)
        trace = traceback.format_exc() if problem.status == 500 else None
    return {"code": problem.code, "detail": problem.detail, "traceback": trace}


def result_of(reply: Message) -> Message:
    """For the server: what `answer` made. Raises the `ServiceError` that it met."""
    if "done" in reply:
        return reply["done"]
    if reply["traceback"]:
        log("task failed", logging.ERROR, traceback=reply["traceback"])
    raise ServiceError(reply["code"], reply["detail"])


def _run(request: Message, folder: Path, progress: Progress) -> Message:
    order, limits = workspace.Order(**request["order"]), task.Limits(max_samples=request["max_samples"])
    watched = request["watched"]
    return asdict(
        workspace.run_order(order, folder, limits, figure=watched, progress=progress if watched else no_progress)
    )


def _compare(folder: Path, names: list[str]) -> Message:
    from service.task.measuring import compare_files

    return compare_files([folder / workspace.unit_name(k) for k in range(len(names))], names)[0].to_dict()


def _draw(folder: Path) -> Message:
    from service.figure import draw

    draw(folder / workspace.FIGURE_DATA, folder / workspace.FIGURE)
    return {}

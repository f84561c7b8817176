"""What a task is asked to do, and the names of its files in the folder that it works in."""

import os
import shutil
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from pnlcore import hosting
from pnlcore.errors import InputError
from pnlcore.hosting import Progress, no_progress
from pnlcore.params import INPUT_PARAMS, LINEARIZE_PARAMS, OUTPUT_PARAMS, SEPARATE_PARAMS
from service.task import Limits, Outcome, TaskName, run_task

CALIBRATION = "calibration"
RESULT = "result"
FIGURE_DATA = "figure-data"
FIGURE = "figure.png"
SAMPLES = "samples"
OVERVIEW = "overview"
NOTES = "notes"
EARLIER_NOTES = "earlier-notes"

# Of the params that shape a result, those that each task takes.
_SHAPING: dict[TaskName, frozenset[str]] = {
    "identify": frozenset(),
    "calibrate": frozenset(),
    "align": frozenset(),
    "inspect": frozenset({"repair_unsure"}),
    "linearize": OUTPUT_PARAMS - SEPARATE_PARAMS,
    "separate": OUTPUT_PARAMS - LINEARIZE_PARAMS,
}
_LISTENING_STEP = 0.15  # of a task's time


def audio_name(index: int) -> str:
    return f"audio-{index}"


def unit_name(index: int) -> str:
    """One of the results that are compared."""
    return f"unit-{index}"


def kept_name(index: int) -> str:
    """An uploaded file that outlives its job's run."""
    return f"kept-{index}"


def result_name(task: TaskName) -> str:
    """The file of one of the further tasks."""
    return f"{RESULT}-{task}"


def link_or_copy(source: Path, target: Path) -> None:
    """Give a stored file a second name that outlives the first, with no copy where the file system allows."""
    try:
        os.link(source.resolve(strict=True), target)
    except OSError:
        shutil.copyfile(source, target)


class Order(BaseModel, frozen=True):
    task: TaskName
    params: dict[str, Any]
    audio_files: int
    calibrated: bool
    also: tuple[TaskName, ...] = ()
    """Further tasks on the same audio. They share one diagnosis."""
    for_page: bool = False
    """Also leave what the page draws and plays. An inspection then keeps its upload, for the jobs that follow."""
    heard_stream: int | None = None
    """The audio stream that the page plays, where the task takes all."""
    noted: bool = False
    """Whether it comes with what an earlier job found in the same audio."""
    zip_as: tuple[str, ...] = ()
    """A name for each channel that the result may have. It is then a ZIP with a file for each."""
    names: tuple[str, ...] = ()
    """Of the files, where each is a recording of its own: the takes of a calibration, or devices."""

    @property
    def audio(self) -> list[str]:
        return [audio_name(index) for index in range(self.audio_files)]

    @property
    def inputs(self) -> list[str]:
        return [*self.audio, *[CALIBRATION] * self.calibrated, *[EARLIER_NOTES] * self.noted]

    @property
    def outputs(self) -> list[str]:
        """The files that a run may leave."""
        for_page = [SAMPLES, OVERVIEW, NOTES, *map(kept_name, range(self.audio_files))] if self.for_page else []
        return [RESULT, FIGURE_DATA, *map(result_name, self.also), *for_page]


def run_order(order: Order, folder: Path, limits: Limits, *, figure: bool, progress: Progress = no_progress) -> Outcome:
    """Run the task on the files in `folder`, then the further ones. One of those that is refused becomes a warning."""
    notebook = hosting.Notebook((folder / EARLIER_NOTES).read_bytes() if order.noted else b"")
    with notebook.opened():
        outcome = _run_tasks(order, folder, limits, figure, progress)
    if order.for_page and order.task == "inspect":
        (folder / NOTES).write_bytes(notebook.saved())
    return outcome


def _run_tasks(order: Order, folder: Path, limits: Limits, figure: bool, progress: Progress) -> Outcome:
    def report(step: int, stage: str, share: float) -> None:
        progress(stage, (step + share) / (1 + len(order.also) + _LISTENING_STEP * order.for_page))

    run = partial(run_task, audio=[folder / name for name in order.audio], limits=limits, scratch=folder)
    handed_on = {name for task in order.also for name in _SHAPING[task]} - _SHAPING[order.task]
    outcome = run(
        order.task,
        params={name: value for name, value in order.params.items() if name not in handed_on},
        output=folder / RESULT,
        calibration=folder / CALIBRATION if order.calibrated else None,
        figure=folder / FIGURE_DATA if figure else None,
        progress=partial(report, 0),
        sensors_suffice="linearize" in order.also or "inspect" in order.also,
        split=bool(order.zip_as),
        names=order.names,
    )
    if order.for_page:
        _prepare_listening(order, folder, lambda stage, share: report(1, stage, _LISTENING_STEP * share))
    if order.zip_as:
        from service.task.zipping import zip_channels

        outcome = zip_channels(folder / RESULT, order.zip_as, outcome)
    warnings, also = list(outcome.warnings), {}
    sourceless = any(each["code"] == "sources_not_found" for each in warnings)
    for step, task in enumerate(order.also, 1):
        params = {name: value for name, value in order.params.items() if name not in OUTPUT_PARAMS - _SHAPING[task]}
        if task == "separate" and sourceless and not params.get("remove_bleed"):
            continue
        try:
            made = run(task, params=params, output=folder / result_name(task), progress=partial(report, step))
        except InputError as error:
            warnings.append({"code": error.code, "message": f"There is no result of {task}. {error.detail}"})
        else:
            also[str(task)] = asdict(made)
            warnings += [each for each in made.warnings if each not in warnings]
            if outcome.verdict is None:
                outcome = replace(outcome, verdict=made.verdict, summary=made.summary)
    return replace(outcome, warnings=warnings, also=also)


def _prepare_listening(order: Order, folder: Path, progress: Progress) -> None:
    """An inspection leaves its upload, decoded too. The other tasks leave the sound of the file that they made."""
    from service.task.listening import prepare
    from service.task.zipping import parts_of

    how = {name: order.params.get(name) for name in INPUT_PARAMS}
    how |= {} if order.heard_stream is None else {"audio_stream": order.heard_stream}
    if order.task == "inspect":
        paths = [folder / name for name in order.audio]
        for index, path in enumerate(paths):
            link_or_copy(path, folder / kept_name(index))
    elif order.params.get("output_format") == "source":
        paths = [folder / RESULT]
    else:
        paths, how = parts_of(folder / RESULT) if order.zip_as else [folder / RESULT], {}
    prepare(paths, how, folder / SAMPLES, folder / OVERVIEW, progress)

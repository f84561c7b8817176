"""What a task is asked to do, and the names of its files in the folder that it works in."""

import json
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from pnlcore.errors import InputError
from pnlcore.hosting import Progress, no_progress
from pnlcore.params import INPUT_PARAMS, OUTPUT_PARAMS
from service.task import Limits, Outcome, TaskName, run_task

CALIBRATION = "calibration"
RESULT = "result"
FIGURE_DATA = "figure-data"
FIGURE = "figure.png"


def audio_name(index: int) -> str:
    return f"audio-{index}"


def result_name(task: TaskName) -> str:
    """The file of one of the further tasks."""
    return f"{RESULT}-{task}"


class Order(BaseModel, frozen=True):
    task: TaskName
    params: dict[str, Any]
    audio_files: int
    calibrated: bool
    also: tuple[TaskName, ...] = ()
    """Further tasks that apply the result of identify to the same audio."""

    @property
    def audio(self) -> list[str]:
        return [audio_name(index) for index in range(self.audio_files)]

    @property
    def inputs(self) -> list[str]:
        return [*self.audio, CALIBRATION] if self.calibrated else self.audio

    @property
    def outputs(self) -> list[str]:
        """The files that a run may leave."""
        return [RESULT, FIGURE_DATA, *map(result_name, self.also)]


def run_order(order: Order, folder: Path, limits: Limits, *, figure: bool, progress: Progress = no_progress) -> Outcome:
    """Run the task on the files in `folder`, then the further ones. One of those that is refused becomes a warning."""

    def report(step: int, stage: str, share: float) -> None:
        progress(stage, (step + share) / (1 + len(order.also)))

    run = partial(run_task, audio=[folder / name for name in order.audio], limits=limits, scratch=folder)
    outcome = run(
        order.task,
        params={name: value for name, value in order.params.items() if not (order.also and name in OUTPUT_PARAMS)},
        output=folder / RESULT,
        calibration=folder / CALIBRATION if order.calibrated else None,
        figure=folder / FIGURE_DATA if figure else None,
        progress=partial(report, 0),
        sensors_suffice="linearize" in order.also,
    )
    warnings, also = list(outcome.warnings), {}
    sourceless = any(each["code"] == "sources_not_found" for each in warnings)
    for step, task in enumerate(order.also, 1):
        if task == "separate" and sourceless:
            continue
        try:
            made = run(
                task,
                params=_params_of(task, order.params, folder / RESULT),
                output=folder / result_name(task),
                calibration=folder / RESULT,
                progress=partial(report, step),
            )
        except InputError as error:
            warnings.append({"code": error.code, "message": f"There is no result of {task}. {error.detail}"})
        else:
            also[str(task)] = asdict(made)
            warnings += [each for each in made.warnings if each not in warnings]
    return replace(outcome, warnings=warnings, also=also)


def _params_of(task: TaskName, params: dict[str, Any], result: Path) -> dict[str, Any]:
    """Those that still have an effect where `result` is the calibration."""
    applied = (INPUT_PARAMS | OUTPUT_PARAMS) - {"sum_to_reference"}
    if task == "separate" and (
        params.get("sum_to_reference") or json.loads(result.read_bytes())["mixing_matrix"] is None
    ):
        applied |= {"sum_to_reference", "reference_channel"}
    return {name: value for name, value in params.items() if name in applied}

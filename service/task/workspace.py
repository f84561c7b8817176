"""What a task is asked to do, and the names of its files in the folder that it works in."""

from typing import Any

from pydantic import BaseModel

from service.task import TaskName

CALIBRATION = "calibration"
RESULT = "result"
FIGURE_DATA = "figure-data"
FIGURE = "figure.png"


def audio_name(index: int) -> str:
    return f"audio-{index}"


class Order(BaseModel, frozen=True):
    task: TaskName
    params: dict[str, Any]
    audio_files: int
    calibrated: bool

    @property
    def audio(self) -> list[str]:
        return [audio_name(index) for index in range(self.audio_files)]

    @property
    def inputs(self) -> list[str]:
        return [*self.audio, CALIBRATION] if self.calibrated else self.audio

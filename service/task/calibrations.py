"""Results that were saved, and come back to be applied or compared."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from pnlcore import hosting
from pnlcore.errors import InputError
from service.task.jsontext import parse_json_object
from service.task.outcome import REPORTS, TaskName

if TYPE_CHECKING:
    from pnlcore.hosting import Calibration

_MAX_CALIBRATION_BYTES = 128 << 20  # above any result, and keeps a recording sent by mistake out of memory


def load_calibration(task: TaskName, path: Path) -> tuple[dict[str, Any], "Calibration"]:
    """The file's JSON, and what is applied of it."""
    if task in REPORTS:
        raise InputError("conflicting_params", f"{task} takes no calibration. Send it to linearize or separate.")
    saved = load_result(path)
    return saved, hosting.read_calibration(saved)


def load_result(path: Path) -> dict[str, Any]:
    if path.stat().st_size > _MAX_CALIBRATION_BYTES:
        raise InputError(
            "invalid_calibration", "The calibration is too large to be a result. Send the JSON of identify unchanged."
        )
    return parse_json_object(path.read_bytes(), "calibration")

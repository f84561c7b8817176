"""The one task that the routes, the jobs, the scale-out worker and the command all run."""

from service.task.outcome import Limits, Outcome, TaskName
from service.task.running import run_task, warm_up

__all__ = ["Limits", "Outcome", "TaskName", "run_task", "warm_up"]

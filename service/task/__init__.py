"""The one task that the routes, the jobs, the scale-out worker and the command all run."""

from service.task.running import Limits, Outcome, TaskName, run_task, warm_up

__all__ = ["Limits", "Outcome", "TaskName", "run_task", "warm_up"]

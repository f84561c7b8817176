"""Shares many recordings among the cores. One that fails, or whose process dies, does not stop the rest."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing
from functools import partial

from pnlcore.errors import InputError
from service.operations.cpus import usable_cpus
from service.terminal.display import count, progress_bar
from service.terminal.recording import Report, Staged
from service.terminal.stopping import cause_of
from service.workers.dispatcher import Dispatcher
from service.workers.nursery import Nursery

Staging = Callable[[], AbstractContextManager[Staged]]
Tell = Callable[[int, Report | str], None]
"""Takes a recording's index, and its report or why there is none."""

_DUTY = "service.terminal.work"


def treat_all(recordings: Sequence[Staging], tell: Tell) -> None:
    """Tell of each recording as it ends."""
    cpus = usable_cpus()
    size = min(cpus, len(recordings))
    waiting, running, ended = enumerate(recordings), dict[int, float](), 0

    def show(index: int, stage: str, share: float) -> None:
        running[index] = share
        bar(stage, (ended + sum(running.values())) / len(recordings), f"{ended} of {count(len(recordings), 'file')}")

    async def take_turns(workers: Dispatcher) -> None:
        nonlocal ended
        for index, staging in waiting:
            worker, report = await workers.take(), "Its process died, perhaps for lack of memory."
            try:
                with staging() as work:
                    reply = await worker.ask(work.request | {"threads": cpus // size}, partial(show, index))
                    result = report if reply is None else reply.get("error") or work.deliver(reply)
            except (InputError, OSError) as error:
                result = cause_of(error)
            workers.give_back(worker)
            running.pop(index, None)
            ended += 1
            tell(index, result)

    async def run() -> None:
        with closing(Nursery(_DUTY)) as nursery:
            workers = Dispatcher(nursery, size)
            keeper = asyncio.create_task(workers.keep_full())
            try:
                await asyncio.gather(*(take_turns(workers) for _ in range(size)))
            finally:
                keeper.cancel()

    with progress_bar() as bar:
        asyncio.run(run())

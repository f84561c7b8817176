"""Shares recordings among the cores. One that fails, or whose process dies, does not stop the rest."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, closing
from functools import partial
from typing import Any

from pnlcore.errors import InputError
from service.operations.cpus import usable_cpus
from service.terminal.display import count, progress_bar
from service.terminal.recording import Report, Staged
from service.terminal.stopping import Failure, end_if_stopped, stop_when_ready

Staging = Callable[[], AbstractContextManager[Staged]]
Tell = Callable[[int, Report | Failure], None]
"""Takes a recording's index, and its report or why there is none."""

_DUTY = "service.terminal.work"
_DIED = {"error": {"code": "worker_crashed", "detail": "Its process died, perhaps for lack of memory."}}


def treat_one(staging: Staging) -> Report | Failure:
    """In this process, which spares the start of another, and on all cores."""
    from service.terminal.work import produce

    try:
        with progress_bar() as bar, staging() as work:
            reply = produce(work.request | {"threads": usable_cpus()}, bar)
            end_if_stopped()
            return work.deliver(reply)
    except BrokenPipeError:
        raise
    except (InputError, OSError) as error:
        return Failure.of(error)


def treat_all(recordings: Sequence[Staging], tell: Tell) -> None:
    """Tell of each recording as it ends."""
    if len(recordings) < 2:
        for staging in recordings:
            tell(0, treat_one(staging))
        return
    import asyncio

    with progress_bar() as bar, stop_when_ready() as stopped:
        asyncio.run(_share_out(recordings, tell, bar, stopped))


async def _share_out(
    recordings: Sequence[Staging], tell: Tell, bar: Callable[[str, float, str], None], stopped: Future[None]
) -> None:
    import asyncio

    from service.workers.dispatcher import Dispatcher
    from service.workers.nursery import Nursery

    cpus = usable_cpus()
    size = min(cpus, len(recordings))
    waiting, running, ended = enumerate(recordings), dict[int, float](), 0

    def show(index: int, stage: str, share: float) -> None:
        running[index] = share
        bar(stage, (ended + sum(running.values())) / len(recordings), f"{ended} of {count(len(recordings), 'file')}")

    async def take_turns(workers: Dispatcher) -> None:
        nonlocal ended
        for index, staging in waiting:
            worker = await workers.take()
            threads = cpus // min(size, len(recordings) - index)  # the last files get the cores that fall idle
            try:
                with staging() as work:
                    reply = await worker.ask(work.request | {"threads": threads}, partial(show, index))
                    reply = reply or _DIED
                    result = Failure(**reply["error"]) if "error" in reply else work.deliver(reply)
            except (InputError, OSError) as error:
                result = Failure.of(error)
            workers.give_back(worker)
            running.pop(index, None)
            ended += 1
            tell(index, result)

    with closing(Nursery(_DUTY)) as nursery:
        workers = Dispatcher(nursery, size)
        keeper = asyncio.create_task(workers.keep_full())
        turns = [asyncio.create_task(take_turns(workers)) for _ in range(size)]
        outcome = asyncio.gather(*turns)
        endings: list[asyncio.Future[Any]] = [outcome, asyncio.wrap_future(stopped)]
        await asyncio.wait(endings, return_when=asyncio.FIRST_COMPLETED)
        for turn in turns:
            turn.cancel()
        await asyncio.wait(turns)  # each sees its worker end before it clears its folder, and needs the keeper for that
        keeper.cancel()
        await outcome

"""Work on the blocks of a long recording side by side, where the caller has cores to spare."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain, islice
from typing import TypeVar

Result = TypeVar("Result")

_MOST_THREADS = 8  # each holds a block and its spectra, and beyond this they wait for the one that reads
_threads = ContextVar("threads", default=1)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Outside of this there is one: a service's workers each have one core, and a caller's samples no lock."""
    token = _threads.set(min(count, _MOST_THREADS))
    try:
        yield
    finally:
        _threads.reset(token)


def in_order(work: Callable[[int, int], Result], spans: Iterable[tuple[int, int]]) -> Iterator[Result]:
    """`work(start, stop)` for each span, a few ahead of the reader. The results do not depend on the threads."""
    count, spans = _threads.get(), iter(spans)
    first = list(islice(spans, 2))
    if count == 1 or len(first) < 2:
        yield from (work(*span) for span in chain(first, spans))
        return
    from pnlcore.numerics.blas import one_thread  # it loads SciPy, which an API process does without

    pending: deque[Future[Result]] = deque()
    with one_thread(), ThreadPoolExecutor(count) as pool:  # the pool's own threads may not set that limit
        for span in chain(first, spans):
            pending.append(pool.submit(work, *span))
            if len(pending) > count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

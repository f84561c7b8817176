import threading

import pytest

from pnlcore.numerics.threads import in_order, using_threads

SPANS = [(start, start + 1) for start in range(20)]


def test_a_caller_who_asks_for_nothing_keeps_to_its_own_thread():
    assert set(in_order(lambda *_: threading.get_ident(), SPANS)) == {threading.get_ident()}


def test_work_runs_side_by_side_comes_in_order_and_keeps_few_results():
    together, started = threading.Barrier(2, timeout=60), []

    def work(start, _):
        started.append(start)
        together.wait()
        return start

    with using_threads(2):
        for index, start in enumerate(in_order(work, SPANS)):
            assert start == index >= max(started) - 2


def test_an_error_reaches_the_reader():
    with using_threads(2), pytest.raises(ZeroDivisionError):
        list(in_order(lambda start, _: 1 / (start - 5), SPANS))

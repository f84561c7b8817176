"""A run that is stopped, or whose disk is full, leaves nothing half made and says where."""

import errno
import gc
import itertools
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest

from service.example.mixture import example_wav
from service.terminal import batch
from service.terminal.paths import write_whole
from service.terminal.stopping import quiet_stop
from tests.service.terminal.running import COMMAND, files, pnlsca, write_take

# In the place of the work: it writes its file, and then dies or waits if the input's name says so.
DUTY = """
import os, time
from pathlib import Path

def prepare():
    pass

def answer(request, progress):
    Path(request["output"][0]).write_text(str(os.getpid()))
    if "fatal" in request["files"][0]:
        os._exit(9)
    if "slow" in request["files"][0]:
        time.sleep(100)
    return {"summary": ["fine"], "state": None, "warnings": []}
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_inside_a_kernel_ends_quietly_and_leaves_nothing(monkeypatch, number):
    def kernel(task, audio, params, output, **_):
        output.write_text("half")
        try:
            signal.raise_signal(number)
        except BaseException as error:
            raise SystemError("returned a result with an exception set") from error  # as numba does

    Path("mix.wav").write_bytes(example_wav())
    monkeypatch.setattr("service.terminal.work.run_task", kernel)
    inherited = signal.signal(number, signal.default_int_handler)  # a shell's background job starts with some ignored
    try:
        done = pnlsca("separate", "mix.wav", "-o", "new/", "--plot", "a.png")
    finally:
        signal.signal(number, inherited)
    assert (done.exit_code, done.stderr, files()) == (128 + number, "", ["mix.wav"])


@contextmanager
def signal_at(moment):
    """Send SIGTERM at that call of a function, or return from a built-in one, which is where Python takes signals."""
    moments, sent = itertools.count(), []

    def watch(frame, event, _):
        if event in ("call", "c_return") and next(moments) == moment:
            sys.setprofile(None)
            sent.append(moment)
            signal.raise_signal(signal.SIGTERM)

    sys.setprofile(watch)
    try:
        yield sent
    finally:
        sys.setprofile(None)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_signal_at_any_moment_of_writing_leaves_the_whole_file_or_none():
    write_whole(b"whole", Path("out"))  # the first time takes more steps, which would shift the count
    for moment in itertools.count():
        try:
            with quiet_stop(), signal_at(moment) as sent:
                write_whole(b"whole", Path("out"))
        except SystemExit as stop:
            assert stop.code == 143
            assert [Path(name).read_bytes() for name in files()] in ([], [b"whole"]), moment
            Path("out").unlink(missing_ok=True)
        else:
            break
    gc.collect()  # a file that was struck as it opened
    assert moment > 100 and not sent


@pytest.mark.slow
def test_a_signal_at_any_moment_of_a_batch_ends_it_quietly_and_leaves_only_whole_files(monkeypatch, caplog):
    def treat_all(recordings, tell):
        with signal_at(moment):
            batch.treat_all(recordings, tell)

    Path("duty.py").write_text(DUTY)
    monkeypatch.setattr("service.terminal.batch._DUTY", "duty")
    monkeypatch.setattr("service.terminal.each.treat_all", treat_all)
    for name in "abc":
        Path(name).touch()
    for moment in itertools.count(0, 97):
        done = pnlsca("linearize", "--each", *"abc", "-o", f"out{moment}")
        assert all(each.suffix == ".wav" and each.read_text() for each in Path().glob(f"out{moment}/*")), moment
        if done.exit_code == 0:
            break
        assert done.exit_code == 143 and "error" not in done.stderr
    gc.collect()  # asyncio tells of a lost task only when it is collected
    assert moment > 2000 and not [each for each in caplog.records if each.name == "asyncio"]


@pytest.mark.slow
def test_a_closed_terminal_ends_the_workers_and_keeps_only_whole_files():
    Path("duty.py").write_text(DUTY)
    names = ["a", "slow-1", "slow-2"]
    for name in names:
        Path(name).touch()
    code = f"from service.terminal import batch; batch._DUTY = 'duty'; {COMMAND[2]}"
    arguments = [*COMMAND[:2], code, "linearize", "--each", *names, "-o", "out"]
    hangs_up = partial(signal.signal, signal.SIGHUP, signal.SIG_DFL)  # also under nohup
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True, preexec_fn=hangs_up) as process:
        assert [process.stderr.readline() for _ in range(2)] == ["a: fine\n", "  Wrote out/a.wav\n"]
        while not (pids := [text for each in Path("out").glob(".*/output") if (text := each.read_text())]):
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(signal.SIGHUP)
        assert process.stderr.read() == ""  # it ends only when the workers, which share it, have gone
    assert (process.returncode, files("out")) == (129, ["a.wav"])
    assert str(process.pid) not in pids


@pytest.mark.slow
def test_a_process_that_dies_loses_only_its_own_file_and_leaves_nothing(monkeypatch):
    Path("duty.py").write_text(DUTY)
    monkeypatch.setattr("service.terminal.batch._DUTY", "duty")
    names = ["a", "fatal-1", "fatal-2", "b", "fatal-3", "c"]
    for name in names:
        Path(name).touch()
    done = pnlsca("linearize", "--each", *names, "-o", "out")
    assert (done.exit_code, done.stderr.count("Its process died")) == (1, 3)
    assert files("out") == ["a.wav", "b.wav", "c.wav"]


@pytest.fixture
def little_room(monkeypatch):
    """No file can grow past 20 kB, which a writer meets as it does a full disk."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    monkeypatch.setattr("sys.dont_write_bytecode", True)  # it would be left cut off

    def run(*arguments):
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
        try:
            return pnlsca(*arguments)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    return run


@pytest.mark.parametrize("options", ["out.wav", "out.flac", "out.wav --format source"])
def test_a_full_disk_is_told_with_the_output_s_name_and_the_older_file_stays(little_room, options):
    write_take("take.wav", 2)
    pnlsca("linearize", "take.wav", "-o", *options.split())
    output = options.split()[0]
    before = {name: Path(name).read_bytes() for name in (output, "take.wav")}
    done = little_room("linearize", "take.wav", "-o", *options.split())
    assert (done.exit_code, done.stderr) == (1, f"error: {output}: {os.strerror(errno.EFBIG)}. [file_error]\n")
    assert {name: Path(name).read_bytes() for name in files()} == before


def test_a_figure_that_cannot_be_written_does_not_cost_the_audio(monkeypatch):
    def draw(data, png):
        png.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    write_take("take.wav", 2)
    monkeypatch.setattr("service.figure.draw", draw)
    done = pnlsca("linearize", "take.wav", "-o", "out.wav", "--plot", "out.png")
    assert (done.exit_code, files()) == (1, ["out.wav", "take.wav"])
    assert "Wrote out.wav\nerror: The figure was not written. out.png: No space left on device." in done.stderr

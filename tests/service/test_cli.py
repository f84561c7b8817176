import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import soundfile
from typer.testing import CliRunner

from service.example.mixture import example_wav
from service.task import run_task
from service.terminal.cli import app

COMMAND = [sys.executable, "-c", "from service.terminal.cli import main; main()"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mix.wav").write_bytes(example_wav())


def pnlsca(*arguments, **options):
    return CliRunner().invoke(app, arguments, catch_exceptions=False, **options)


def files():
    return sorted(os.listdir())


def test_version():
    assert pnlsca("--version").stdout == f"pnlsca {version('pnl-sca')}\n"


def test_help_imports_nothing_heavy():
    done = subprocess.run([sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True)
    assert "separate" in done.stdout
    assert not {"numpy", "pydantic", "fastapi"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_example():
    assert pnlsca("example", "-o", "пример.wav").exit_code == 0
    assert Path("пример.wav").read_bytes() == example_wav()


def test_identify_prints_the_service_s_json_and_a_summary():
    done = pnlsca("identify", "mix.wav", "--plot", "mix.png")
    assert files() == ["mix.png", "mix.wav"]
    assert Path("mix.png").read_bytes().startswith(b"\x89PNG")
    assert done.stderr.startswith("3 sources in 2 channels (7.2 s at 16000 Hz, refined method)\n  source 0: alone in")
    run_task("identify", [Path("mix.wav")], {}, Path("expected"))
    assert done.stdout_bytes == Path("expected").read_bytes() + b"\n"


def test_params_from_a_windows_file_and_audio_from_a_pipe():
    Path("p.json").write_text('{"method": "paper"}\r\n', encoding="utf-16")
    piped = pnlsca("identify", "-", "--params", "@p.json", input=example_wav())
    assert json.loads(piped.stdout)["params"]["method"] == "paper"
    assert piped.stdout == pnlsca("identify", "mix.wav", "--params", '{"method":"paper"}').stdout


def test_calibrate_once_and_apply():
    assert pnlsca("identify", "mix.wav", "-o", "rig.json").stdout == ""
    applied = pnlsca("linearize", "mix.wav", "--calibration", "rig.json", "-o", "-")
    assert pnlsca("linearize", "mix.wav", "-o", "out.wav").stderr.endswith("Wrote out.wav\n")
    assert applied.stdout_bytes == Path("out.wav").read_bytes()


def test_split_writes_one_file_for_each_source():
    Path("part-3.wav").write_text("from a run with four sources")
    pnlsca("separate", "mix.wav", "-o", "all.wav")
    done = pnlsca("separate", "mix.wav", "-o", "part.wav", "--split")
    assert files() == ["all.wav", "mix.wav", *(f"part-{source}.wav" for source in range(4))]
    assert "part-3.wav did not come from this run" in done.stderr
    parts = np.stack([soundfile.read(f"part-{source}.wav")[0] for source in range(3)], axis=1)
    np.testing.assert_array_equal(parts, soundfile.read("all.wav")[0])


def test_warnings_go_to_standard_error():
    Path("mix.wav").write_bytes(example_wav()[:-4000])
    done = pnlsca("linearize", "mix.wav", "-o", "out.wav")
    assert (done.exit_code, done.stdout) == (0, "")
    assert "warning: The file is cut short" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["identify", "absent\n\x1b[2J.wav"], r"absent\n\x1b[2J.wav: No such file"),
        (["identify", "."], "Is a directory"),
        (["identify", "notes.txt"], "[not_audio]"),
        (["identify", "mix.wav", "--params", "{method: paper}"], "[malformed_params]"),
        (["identify", "mix.wav", "--params", "p.json"], "--params @p.json"),
        (["identify", "mix.wav", "--params", '{"nsources": 3}'], "Did you mean 'n_sources'?"),
        (["identify", "mix.wav", "--plot", "mix.pdf"], "should end in .png"),
        (["identify", "mix.wav", "--plot", "a.png", "-o", "./a.png"], "Two outputs"),
        (["linearize", "mix.wav", "-o", "mix.wav"], "is an input"),
        (["linearize", "mix.wav", "-o", "link-1.wav"], "is an input"),
        (["separate", "mix.wav", "-o", "link.wav", "--split"], "is an input"),
        (["linearize", "mix.wav", "--calibration", "notes.txt", "-o", "notes.txt"], "is an input"),
        (["linearize", "mix.wav", "-o", "absent/out.wav"], "no folder absent"),
        (["linearize", "mix.wav", "-o", "out.flac"], "should end in .wav"),
        (["separate", "mix.wav", "-o", "notes.txt", "--params", '{"mixture": "general"}'], "[not_invertible]"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_gives_one_line_and_touches_no_file(arguments, words):
    Path("notes.txt").write_text("keep me")
    Path("link-1.wav").symlink_to("mix.wav")
    done = pnlsca(*arguments)
    assert (done.exit_code, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert done.stderr.startswith("error: ")
    assert words in done.stderr
    assert files() == ["link-1.wav", "mix.wav", "notes.txt"]
    assert (Path("mix.wav").read_bytes(), Path("notes.txt").read_text()) == (example_wav(), "keep me")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_inside_a_kernel_ends_quietly_and_leaves_nothing(monkeypatch, number):
    def kernel(*_, **__):
        try:
            signal.raise_signal(number)
        except BaseException as error:
            raise SystemError("returned a result with an exception set") from error  # as numba does

    monkeypatch.setattr("pnlcore.pipeline.open_recording", kernel)
    done = pnlsca("separate", "mix.wav", "-o", "out.wav")
    assert (done.exit_code, done.stderr, files()) == (128 + number, "", ["mix.wav"])


def test_a_terminal_gets_a_progress_bar_and_the_json_stays_clean():
    screen, terminal = pytest.importorskip("pty").openpty()
    with Path("out.json").open("wb") as out:
        environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
        process = subprocess.Popen([*COMMAND, "identify", "mix.wav"], stdout=out, stderr=terminal, env=environment)
    os.close(terminal)
    shown = b""
    with open(screen, "rb", buffering=0) as reader, suppress(OSError):  # how Linux says that the terminal closed
        while piece := reader.read(4096):
            shown += piece
    assert process.wait() == 0
    assert b"100%" in shown
    assert b"3 sources" in shown
    assert json.loads(Path("out.json").read_bytes())["n_sources"] == 3

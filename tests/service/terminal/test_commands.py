import csv
import json
import os
import subprocess
import sys
from collections import defaultdict
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import numba
import numpy as np
import pytest
import soundfile

from pnlcore import InputError
from service.example.mixture import example_sources, example_wav
from service.example.room import room_wav
from service.example.take import take_wav
from service.task import run_task
from service.terminal.compiling import telling_of_compiles
from service.terminal.summaries import describe_result
from tests.service.terminal.running import COMMAND, decibels, files, pnlsca

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def mix(in_an_empty_folder):
    Path("mix.wav").write_bytes(example_wav())


def test_version():
    assert pnlsca("--version").stdout == f"pnlsca {version('pnl-sca')}\n"


def test_help_imports_nothing_heavy():
    done = subprocess.run([sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True)
    assert "separate" in done.stdout
    assert not {"numpy", "pydantic", "fastapi"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


@pytest.mark.parametrize(("flags", "wav"), [([], example_wav), (["--room"], room_wav), (["--clipped"], take_wav)])
def test_example(flags, wav):
    assert pnlsca("example", *flags, "-o", "пример.wav").exit_code == 0
    assert Path("пример.wav").read_bytes() == wav()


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


@pytest.mark.parametrize(
    ("output", "first"), [("stems/", "stems/mix-0.wav"), ("stems", "stems-0.wav"), ("a.FLAC", "a-0.FLAC")]
)
def test_split_files_have_an_extension(output, first):
    pnlsca("separate", "mix.wav", "-o", output, "--split", "--sources", "2")
    assert soundfile.info(first).format == first.rpartition(".")[2].upper()


def test_the_curves_as_a_table_are_those_of_the_json():
    result = json.loads(pnlsca("identify", "mix.wav").stdout)
    pnlsca("identify", "mix.wav", "-o", "curves.CSV")
    table = defaultdict(list)
    with Path("curves.CSV").open() as file:
        for row in csv.DictReader(file):
            table[row["curve"], row["source"], row["channel"]].append((float(row["x"]), float(row["y"])))
    curves = {("phi", str(each["id"]), "1"): each["curves"][0] for each in result["clusters"]}
    curves |= {("sensor", "", str(each["channel"])): each for each in result["inverse_nonlinearities"]}
    assert len(table) == 5
    assert table == {name: list(zip(curve["x"], curve["y"], strict=True)) for name, curve in curves.items()}


def test_the_summary_tells_of_clean_channels_a_high_pass_and_a_room():
    clean = {"channel": 0, "distortion": 0.0, "clipped_share": 0.0}
    coupled = {"channel": 1, "distortion": 0.25, "clipped_share": 0.0, "high_pass": {"corner_hz": 19.96}}
    result = {"audio": {"sample_rate": 8000, "channels": 2, "frames": 8000}, "params": {"method": "refined"}}
    result |= {"n_sources": 0, "clusters": [], "mixing_matrix": None, "inverse_nonlinearities": [clean, coupled]}
    assert describe_result(result)[1:] == [
        "  channel 0: no distortion found",
        "  channel 1: 25.0% distortion, high-pass at 20 Hz",
    ]
    result |= {"n_sources": 1, "clusters": [{"id": 0, "zone_count": 9, "delays": [0, -2.5e-4]}]}
    result["params"]["mixture"] = "convolutive"
    assert describe_result(result)[:2] == [
        "1 source in 2 channels (1.0 s at 8000 Hz, refined method, in a room)",
        "  source 0: alone in 9 zones, delays +0.000 -0.250 ms",
    ]


@pytest.mark.parametrize("command", ["inspect", "linearize -o out.wav", "separate -o out.wav"])
def test_repair_unsure_reaches_the_task(monkeypatch, command):
    def refuse(task, audio, params, *_, **__):
        raise InputError("told", f"repair_unsure is {params.get('repair_unsure')}")

    monkeypatch.setattr("service.terminal.work.run_task", refuse)
    assert "repair_unsure is True" in pnlsca(*command.split(), "mix.wav", "--repair-unsure").output
    assert "repair_unsure is None" in pnlsca(*command.split(), "mix.wav").output


def test_remove_bleed_gives_back_each_microphone_s_own_talker():
    own = 0.4 * example_sources()[:, :2] / np.abs(example_sources()).max()
    soundfile.write("two.wav", x := own @ [[1, 0.25], [0.3, 1]], 16_000, "FLOAT")
    done = pnlsca("separate", "two.wav", "--remove-bleed", "-o", "track.wav", "--split")
    assert "Removed the bleed from 2 channels." in done.stderr
    for c in range(2):
        assert decibels(soundfile.read(f"track-{c}.wav")[0], own[:, c]) > decibels(x[:, c], own[:, c]) + 6


def test_an_input_that_comes_through_standard_input_is_not_overwritten():
    assert "is an input" in pnlsca("linearize", "-", "-o", "mix.wav", input=example_wav()).stderr
    with Path("mix.wav").open("rb") as file, Path("mix.wav").open("ab") as appended:
        redirected = subprocess.run(
            [*COMMAND, "linearize", "-", "-o", "-"], stdin=file, stdout=appended, stderr=subprocess.PIPE
        )
    assert (redirected.returncode, b"is an input" in redirected.stderr) == (1, True)
    assert Path("mix.wav").read_bytes() == example_wav()


def test_each_treats_every_file_and_goes_on_past_a_bad_one(without_processes):
    x, rate = soundfile.read("mix.wav", dtype="int16", frames=40_000)
    for name in ("day 1/a.wav", "day 1/a.flac", "day 1/mix.wav", "day 1/.hidden.wav"):
        Path(name).parent.mkdir(exist_ok=True)
        soundfile.write(name, x, rate)
    Path("day 1/bad.wav").write_text("no audio")
    done = pnlsca(
        "linearize", "--each", "day 1", "mix.wav", "day 1/a.wav", "absent.wav", "-o", "out", "--format", "flac"
    )
    assert done.exit_code == 1
    assert sorted(os.listdir("out")) == sorted(
        ["a.flac.flac", "a.wav.flac", "day 1-mix.flac", f"{Path.cwd().name}-mix.flac"]
    )
    assert "4 of 6 files done" in done.stderr and "2 failed: day 1/bad.wav, absent.wav" in done.stderr
    pnlsca("linearize", "day 1/a.wav", "-o", "alone.flac")
    assert (
        Path("out/a.flac.flac").read_bytes() == Path("out/a.wav.flac").read_bytes() == Path("alone.flac").read_bytes()
    )


def test_each_never_writes_over_a_recording_of_the_run(without_processes):
    Path("mix-0.wav").write_bytes(example_wav()[:100_000])
    done = pnlsca("separate", "--each", ".", "-o", ".", "--split")
    assert (done.exit_code, "mix-0.wav is an input" in done.stderr) == (1, True)
    assert Path("mix-0.wav").read_bytes() == example_wav()[:100_000]


def test_it_says_that_it_compiles_and_only_then():
    told, double = [], numba.njit(lambda x: 2 * x)
    for _ in range(2):
        with telling_of_compiles(lambda: told.append(True)):
            double(1)
    assert told == [True]


WITHOUT_POSIX = """
import importlib.abc, os, signal, sys
import ctypes, multiprocessing.popen_spawn_posix, multiprocessing.resource_tracker, subprocess  # Windows has its own

class Missing(importlib.abc.MetaPathFinder):
    def find_spec(self, name, *_):
        if name in ("fcntl", "resource", "pwd", "grp", "termios", "tty", "pty", "uvloop", "syslog", "redis", "rq"):
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Missing())
for name in ("fcntl", "resource", "pwd", "grp"):
    sys.modules.pop(name, None)
import concurrent.futures.thread, logging, random, numba  # these ask whether there is a fork
for name in ("fork", "nice", "pread", "sched_getaffinity", "getuid", "killpg", "dup", "fchmod"):
    delattr(os, name)
for name in ("SIGKILL", "SIGHUP", "SIGCHLD", "SIGALRM", "SIGPIPE", "SIGUSR1"):
    delattr(signal, name)

from service.terminal.cli import app
for line in ("example -o a.wav", "separate a.wav -o s.flac --split --plot s.png", "identify --each s-0.flac -o all"):
    assert not app(line.split(), standalone_mode=False)
"""


def test_the_commands_need_nothing_that_windows_lacks():
    done = subprocess.run([sys.executable, "-c", WITHOUT_POSIX], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert {"s-2.flac", "s.png"} <= set(files()) and os.listdir("all") == ["s-0.json"]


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
        (["linearize", "mix.wav", "-o", "out.mp3"], "should end in .wav or .flac"),
        (["linearize", "mix.wav", "-o", "out.flac", "--bits", "32"], "FLAC holds no floats"),
        (["linearize", "mix.wav", "-o", "out.wav", "--format", "flac"], "should end in .flac"),
        (["linearize", "mix.wav", "-o", "out.wav", "--channels", "L,R"], "such as 0,2"),
        (["linearize", "mix.wav", "-o", "new/", "--channels", "1-2"], "asks for channel 2"),
        (["linearize", "mix.wav", "-o", "."], "is an input"),
        (["linearize", "mix.wav", "-o", ".", "--format", "source"], "is an input"),
        (["linearize", "mix.wav", "-o", "out.mp4", "--format", "source"], "should end in .wav"),
        (["linearize", "mix.wav", "-o", "out.wav", "--span", "1:75-2:00"], "such as 62-90.5"),
        (["linearize", "mix.wav", "-o", "out.wav", "--span", "3-2"], "must stop after it starts"),
        (["linearize", "mix.wav", "-o", "out.wav", "--fit-peaks", "clip"], "limit"),
        (["separate", "mix.wav", "-o", "out.wav", "--format", "source"], "ask for WAV or FLAC"),
        (["identify", "mix.wav", "--sources", "2", "--params", '{"n_sources": 3}'], "Give it once"),
        (["identify", "mix.wav", "--each"], "name folders"),
        (["linearize", "mix.wav", "--each", "-o", "notes.txt"], "is no folder"),
        (["linearize", ".", "--each", "-o", "new", "--calibration", "notes.txt"], "[invalid_calibration]"),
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

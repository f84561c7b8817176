"""Runs over many files: lists, shards, mirrored trees, and going on after a stop."""

import json
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile

from benchmarks.deployment import until
from service.terminal.lists import read_list
from tests.service.terminal.running import COMMAND, RATE, files, pnlsca, truth, write_take


@pytest.fixture
def corpus(without_processes):
    for name, peak in {"a/one.wav": 3, "a/deep/one.wav": 0.5, "b/two.wav": 1.3}.items():
        (path := Path("corpus", name)).parent.mkdir(parents=True, exist_ok=True)
        write_take(path, peak)
    soundfile.write("corpus/b/silent.wav", np.zeros(RATE), RATE)
    soundfile.write("corpus/b/tick.wav", truth()[-400:] / 9, RATE)
    Path("corpus/a/one.txt").write_text("the words")
    Path("corpus/b/two.TextGrid").write_text("File type", "utf-16")
    Path("corpus/metadata.csv").write_text("file,seconds\n" + "a/one.wav,2.0\n" * 200)
    Path("corpus/cover.png").write_bytes(b"\x89PNG\0\0")
    return ["a/deep/one.wav", "a/one.wav", "b/silent.wav", "b/tick.wav", "b/two.wav"]


def rows(name="report.jsonl"):
    return [json.loads(line) for line in Path(name).read_text().splitlines()]


def tree(folder):
    return {str(each.relative_to(folder)): each.read_bytes() for each in Path(folder).rglob("*") if each.is_file()}


def test_a_report_goes_on_from_a_torn_row_and_does_again_only_what_changed(corpus):
    done = pnlsca("inspect", "corpus", "-o", "report.jsonl")
    assert done.exit_code == 0 and "Passed over 4 files" in done.stderr
    assert [row["file"] for row in rows()] == [f"corpus/{name}" for name in corpus]
    assert ["distortion_db" in row for row in rows()] == [False, True, False, False, True]
    lines = (whole := Path("report.jsonl").read_bytes()).splitlines(keepends=True)
    Path("report.jsonl").write_bytes(lines[3] + lines[0] + lines[1][:50])
    assert "2 of them had been done" in pnlsca("inspect", "corpus", "-o", "report.jsonl", "--resume").stderr
    assert Path("report.jsonl").read_bytes() == whole
    write_take("corpus/a/deep/one.wav", 3)
    assert "4 of them had been done" in pnlsca("inspect", "corpus", "-o", "report.jsonl", "--resume").stderr
    assert [row["verdict"] for row in rows()] == ["damaged", "damaged", "clean", "clean", "damaged"]
    assert "done before" not in pnlsca("inspect", "corpus", "-o", "report.jsonl", "--resume", "--repair-unsure").stderr
    Path("other.jsonl").write_text('{"audio_filepath": "a.wav"}\n')
    assert "is no row of a report" in pnlsca("inspect", "corpus", "-o", "other.jsonl", "--resume").stderr
    assert rows("other.jsonl") == [{"audio_filepath": "a.wav"}] and files() == ["corpus", "other.jsonl", "report.jsonl"]


def test_a_tree_is_mirrored_in_shards_and_what_is_slight_silent_or_short_passes_through(corpus):
    command = [
        "linearize",
        "--each",
        "corpus",
        "--recursive",
        "--format",
        "source",
        "--min-distortion",
        "-22",
        "-o",
        "corpus/out",
    ]
    assert [pnlsca(*command, "--shard", f"{k}/3").exit_code for k in range(3)] == [0, 0, 0]
    made = tree("corpus/out")
    assert sorted(made) == corpus
    assert [name for name in corpus if made[name] != Path("corpus", name).read_bytes()] == ["a/one.wav"]
    assert "5 done before" in pnlsca(*command, "--resume").stderr
    time.sleep(0.02)  # longer than the file system's clock ticks
    write_take("corpus/b/two.wav", 4)
    os.utime("corpus/b/two.wav", (0, 0))
    assert "1 repaired" in (done := pnlsca(*command, "--resume")).stderr and "4 done before" in done.stderr
    assert "K from 0" in pnlsca(*command, "--shard", "3/3").stderr
    assert "go with --each" in pnlsca("linearize", "corpus/a/one.wav", "-o", "x.wav", "--resume").stderr


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [
        ("list.txt", "a/one.wav\r\n\r\nb/é, 2.wav \r\n", "utf-8-sig"),
        ("list.txt", "a/one.wav\nb/é, 2.wav", "utf-16"),
        ("list.txt", '"a\\one.wav"\nb\\é, 2.wav', "cp1252"),
        ("list.csv", 'id,File\n1,a/one.wav\n2,"b/é, 2.wav"\n,\n', "utf-8"),
        ("list.csv", "sep=;\nid;path\n1;a/one.wav\n2;b/é, 2.wav\n", "utf-8-sig"),
        ("list.tsv", 'sentence\tpath\n"Oh\ta/one.wav\nno\tb/é, 2.wav\n', "utf-8"),
        ("list.json", '{"audio_filepath": "a/one.wav"}\n\n{"audio_filepath": "b/\\u00e9, 2.wav"}', "utf-8"),
    ],
)
def test_a_list_is_read_however_it_was_saved(tmp_path, name, text, encoding):
    wanted = [tmp_path / "a/one.wav", tmp_path / "b/é, 2.wav"]
    for file in wanted:
        file.parent.mkdir()
        file.touch()
    (tmp_path / name).write_bytes(text.encode(encoding))
    assert read_list(tmp_path / name) == wanted


def test_a_listed_file_that_is_missing_gets_a_row_and_the_others_are_done(corpus):
    Path("corpus/list.txt").write_text("a/one.wav\ngone.wav\na/deep/one.wav\n")
    assert pnlsca("inspect", "--from", "corpus/list.txt", "-o", "report.jsonl").exit_code == 1
    assert [row["verdict"] for row in rows()] == ["damaged", "error", "clean"]
    assert pnlsca("linearize", "--each", "--from", "corpus/list.txt", "-o", "out").exit_code == 1
    assert sorted(tree("out")) == ["a/deep/one.wav", "a/one.wav"]
    Path("bad.csv").write_text("name,seconds\na.wav,1\n")
    assert "a column named file" in pnlsca("inspect", "--from", "bad.csv").stderr


@pytest.mark.slow
def test_a_run_that_was_killed_ends_as_an_unbroken_one_and_leaves_no_work_folder():
    Path("in").mkdir()
    for k in range(16):
        write_take(f"in/{k}.wav", 2 + k / 8)
    command = [*COMMAND, "linearize", "--each", "in", "--resume", "-o"]
    with subprocess.Popen([*command, "out"], stderr=subprocess.DEVNULL, start_new_session=True) as run:
        until(lambda: list(Path().glob("out/*.wav")) and list(Path().glob("out/.pnlsca-*")), "the first output")
        os.killpg(run.pid, signal.SIGKILL)
    assert len(list(Path().glob("out/*.wav"))) < 16
    for folder in ("out", "unbroken"):
        subprocess.run([*command, folder], check=True, capture_output=True)
    assert tree("out") == tree("unbroken") and files("out") == files("in")

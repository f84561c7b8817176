"""What differs under Windows, as far as it can be shown here."""

import sys
from contextlib import ExitStack
from pathlib import Path

from service.terminal import cli, inspecting, paths


def test_only_stars_and_question_marks_are_patterns_and_never_in_an_output():
    for name in ("take 1.wav", "take [1].wav", "a[1]x.wav"):
        Path(name).touch()
    words = ["linearize", "take [1].wav", "a[1]*.wav", "none*", "-o", "take ?.wav", "--plot", "~/$HOME [1].png"]
    assert cli._expanded(words) == [*words[:2], "a[1]x.wav", *words[3:]]


def test_the_command_that_is_suggested_is_quoted_for_its_shells(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    suggested = inspecting._repair_command(Path("Ann's take.wav"), {"channels": "0"})
    assert suggested == """pnlsca linearize "Ann's take.wav" -o "Ann's take-repaired.wav" --channels=0"""


def test_a_work_folder_is_not_private_there_as_its_files_would_stay_so(monkeypatch):
    modes, mkdir = [], Path.mkdir
    monkeypatch.setattr(Path, "mkdir", lambda path, mode: modes.append(mode) or mkdir(path, mode))
    monkeypatch.setattr(sys, "platform", "win32")
    with ExitStack() as stack:
        paths.work_folder(Path("out.wav"), stack)
    assert modes == [0o777]

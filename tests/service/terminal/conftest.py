import os
from contextlib import nullcontext

import pytest

from tests.service.terminal.running import ROOT


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", f"{tmp_path}{os.pathsep}{ROOT}")


@pytest.fixture(autouse=True)
def as_after_a_first_run(monkeypatch):
    for module in ("work", "live"):
        monkeypatch.setattr(f"service.terminal.{module}.telling_of_compiles", lambda _: nullcontext())


@pytest.fixture
def without_processes(monkeypatch):
    """Several recordings are treated in turn, which spares a test the start of the workers."""
    from service.terminal.batch import treat_one

    def treat_all(recordings, tell):
        for index, staging in enumerate(recordings):
            tell(index, treat_one(staging))

    for module in ("each", "inspecting"):
        monkeypatch.setattr(f"service.terminal.{module}.treat_all", treat_all)

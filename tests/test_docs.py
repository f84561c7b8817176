"""The manual's first commands work as they are written, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
import soundfile

from service.example.take import unclipped_take
from tests.service.terminal.running import ROOT, decibels, pnlsca

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_commands(page):
    for line in re.findall(r"^pnlsca (.*)", (ROOT / page).read_text(encoding="utf-8"), re.MULTILINE):
        assert pnlsca(*shlex.split(line, comments=True)).exit_code == 0, line


def repair_db():
    return decibels(soundfile.read("repaired.wav")[0].ravel(), unclipped_take().ravel())


@pytest.mark.slow
def test_the_first_repair_works_from_the_readme_the_guide_and_python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for page in ("README.md", "docs/repair.md"):
        run_commands(page)
        assert repair_db() > 25
        Path("repaired.wav").unlink()
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/library.md").read_text(encoding="utf-8"), re.DOTALL)[1], {})
    assert repair_db() > 25


@pytest.mark.slow
def test_the_researchers_first_commands_find_three_sources(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_commands("docs/method.md")
    assert (soundfile.info("sources.wav").channels, Path("mix.png").exists()) == (3, True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], anchor

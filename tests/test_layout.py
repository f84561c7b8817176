"""The rules of docs/architecture.md about what may import what."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
CORE = (ROOT / "docs" / "architecture.md").read_text().partition("## The core")[2].partition("\n## ")[0]
STAGES = re.findall(r"^\| `(\w+)/`", CORE, re.MULTILINE)


def imported(folder):
    nodes = (node for path in folder.rglob("*.py") for node in ast.walk(ast.parse(path.read_text())))
    names = {f"{node.module}.{name.name}" for node in nodes if isinstance(node, ast.ImportFrom) for name in node.names}
    return {name.split(".")[1] for name in names if name.startswith("pnlcore.")}


def test_the_page_names_every_folder():
    assert set(STAGES) == {path.parent.name for path in (ROOT / "pnlcore").glob("*/__init__.py")}


@pytest.mark.parametrize("stage", STAGES[:-1])
def test_a_stage_imports_only_earlier_ones(stage):
    assert not imported(ROOT / "pnlcore" / stage) & {*STAGES[STAGES.index(stage) + 1 :], "calibration", "hosting"}


def test_no_modules_of_the_task_import_each_other():
    graph = {
        f"service.task.{path.stem}": {
            node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
        }
        for path in (ROOT / "service" / "task").glob("*.py")
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > len(graph)  # it raises for a cycle


def test_the_service_keeps_out_of_the_cores_insides():
    assert not imported(ROOT / "service") & {*STAGES, "calibration"}

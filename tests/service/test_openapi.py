"""The spec, and the tools that are driven by it: Schemathesis and the generated clients."""

import copy
import gzip
import json
import operator
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import soundfile

from benchmarks.deployment import PATIENCE, clean_environment
from pnlcore.params import SPECS
from service.api.app import describe_api
from service.operations.problems import STATUS
from tests.service.calls import KEY, clipped_take, reach, submit

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
TOOLS, EXAMPLES = ROOT / "build/sdk-tools", ROOT / "openapi/examples"
SPEC = describe_api().openapi()


def run(*command, cwd=None, **environment):
    environment = clean_environment() | environment
    done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=environment, timeout=PATIENCE)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-3000:]
    return done.stdout


def test_params_are_typed_from_the_library_and_carry_no_default():
    params = SPEC["components"]["schemas"]["Params"]["properties"]
    assert list(params) == list(SPECS)
    assert (params["n_sources"]["type"], params["n_sources"]["maximum"]) == ("integer", SPECS["n_sources"].maximum)
    assert params["method"]["enum"] == list(SPECS["method"].choices)
    assert [name for name, schema in params.items() if {"default", "anyOf"} & schema.keys()] == []


def test_every_field_is_described():
    for model, schema in SPEC["components"]["schemas"].items():
        for name, field in schema["properties"].items():
            assert "description" in field or "$ref" in field, f"{model}.{name}"


def test_the_docs_list_every_route_param_and_error_of_the_service():
    page = (ROOT / "docs/api.md").read_text()
    routes = [f"{method.upper()} {path}" for path, methods in SPEC["paths"].items() for method in methods]
    assert [name for name in (*routes, *SPECS, *STATUS) if f"`{name}`" not in page] == []


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_the_commands_in_the_docs_work(service, tmp_path):
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.S))
    (tmp_path / ".curlrc").write_text(f'silent\nshow-error\nfail\nheader "Authorization: Bearer {KEY}"\n')
    script = script.replace("http://127.0.0.1:8000", service.api.url)
    said = run("bash", "-ec", script, cwd=tmp_path, CURL_HOME=tmp_path)
    assert len(re.findall(r'"regions": ?\[\{', said)) == 2 and '"status":"succeeded"' in said
    take, repaired, sources = (soundfile.info(tmp_path / f"{name}.wav") for name in ("take", "repaired", "sources"))
    assert (repaired.channels, sources.channels, repaired.frames, sources.frames) == (2, 3, take.frames, take.frames)


PROSE = ("description", "summary", "example", "examples", "version")
LOOSER = {"maximum": operator.ge, "maxItems": operator.ge, "minimum": operator.le, "minItems": operator.le}


def withdrawn(old, new, path=""):
    """The places where `new` no longer offers what `old` did, or demands more."""
    key = path.rpartition("/")[2]
    if isinstance(old, dict) and isinstance(new, dict):
        names = [name for name in old if name not in PROSE or key == "properties"]
        lost = [place for name in names for place in withdrawn(old[name], new.get(name), f"{path}/{name}")]
        return lost + [f"{path}/required"] * bool(new.get("required") and "required" not in old)
    if isinstance(old, list) and isinstance(new, list) and key != "required":
        lost = [f"{path}/{index}" for index, item in enumerate(old) if all(withdrawn(item, each) for each in new)]
        demanded = [sum(each["required"] for each in side) if key == "parameters" else 0 for side in (old, new)]
        return lost + [path] * (demanded[1] > demanded[0])
    return [] if new is not None and LOOSER.get(key, operator.eq)(new, old) else [path]


def test_the_spec_offers_all_that_the_first_release_did():
    released = json.loads(gzip.decompress(Path(__file__).with_name("openapi-0.1.0.json.gz").read_bytes()))
    assert withdrawn(released, SPEC) == []
    narrower = copy.deepcopy(SPEC)
    narrower["components"]["schemas"]["Params"]["properties"]["method"]["enum"].pop()
    narrower["components"]["schemas"]["JobUpload"]["required"] = ["audio", "task"]
    assert len(withdrawn(released, narrower)) == 2


def test_schemathesis_finds_no_fault_and_no_reply_outside_the_spec(service, http, mix, tmp_path):
    jobs = [submit(http, mix), submit(http, mix, task="separate")]
    ids = [reach(http, job)["id"] for job in jobs]
    (tmp_path / "mix.wav").write_bytes(mix)
    run(
        *(sys.executable, "-m", "schemathesis.cli", "run", f"{service.api.url}/openapi.json"),
        *("--header", f"Authorization: Bearer {KEY}", "--max-examples", "12", "--seed", "1", "--no-color"),
        *("--phases", "examples,coverage,fuzzing", "--suppress-health-check", "all"),
        *("--request-timeout", str(PATIENCE)),
        "--checks",
        "not_a_server_error,status_code_conformance,content_type_conformance,response_headers_conformance,"
        "response_schema_conformance",
        cwd=tmp_path,
        SCHEMATHESIS_HOOKS=str(Path(__file__).with_name("fuzzing_hooks.py")),
        JOB_IDS=",".join(ids),
    )
    answered = {(line["method"], line["status"]) for line in service.api.events("request") if "/v1/" in line["path"]}
    assert answered >= {("POST", 200), ("POST", 202), ("POST", 422), ("GET", 200), ("GET", 404)}
    for job in http.get("/v1/jobs?limit=200").json()["jobs"]:
        http.delete(f"/v1/jobs/{job['id']}")


@pytest.mark.skipif(not (ROOT / "build/sdk").exists(), reason="run `make sdk` to test the generated clients")
@pytest.mark.parametrize("language", ["python", "typescript"])
def test_a_generated_client_works(service, mix, tmp_path, language):
    if language == "python":
        program = [TOOLS / "venv/bin/python", EXAMPLES / "client.py"]
    else:
        run(TOOLS / "node_modules/.bin/tsc", "--project", EXAMPLES, "--outDir", tmp_path)
        program = ["node", tmp_path / "openapi/examples/client.js"]
    recording, sources = tmp_path / "mix.wav", tmp_path / "sources.wav"
    recording.write_bytes(mix)
    summary = json.loads(run(*program, service.api.url, KEY, recording, sources, PYTHONPATH=ROOT / "build/sdk/python"))
    assert "ignored_params" not in summary.pop("warnings")
    either = {"verdict": "damaged", "refused": "invalid_param", "linearized": "RIFF", "job": "succeeded"}
    either |= {"agree": [True, True], "differs": False, "matched": [True, True]}
    assert summary == either | {"damaged_channels": [0, 1], "sources": 3, "points": 11}
    assert (soundfile.info(sources).channels, soundfile.info(sources).frames) == (3, soundfile.info(recording).frames)
    recording.write_bytes(clipped_take())
    summary = json.loads(run(*program, service.api.url, KEY, recording, sources, PYTHONPATH=ROOT / "build/sdk/python"))
    assert summary | {"warnings": []} == either | {"damaged_channels": [0], "sources": 0, "points": 0, "warnings": []}

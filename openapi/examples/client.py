"""The generated Python client at work: python client.py URL KEY mix.wav sources.wav"""

import io
import json
import sys
import time
from pathlib import Path

from pnlsca_client import AuthenticatedClient
from pnlsca_client.api.direct import align, calibrate, compare, identify, inspect, linearize
from pnlsca_client.api.jobs import create_job, delete_job, get_job, get_job_result
from pnlsca_client.models import (
    Alignment,
    AlignUpload,
    AudioUpload,
    CalibrateUpload,
    CompareUpload,
    Comparison,
    Identification,
    IdentifyUpload,
    Inspection,
    Job,
    JobUpload,
    Params,
    Problem,
)
from pnlsca_client.types import File

url, key, recording, output = sys.argv[1:]
client = AuthenticatedClient(url, key, raise_on_unexpected_status=True)


def audio() -> list[File]:
    return [File(io.BytesIO(Path(recording).read_bytes()), "mix.wav")]


report = inspect.sync(client=client, body=IdentifyUpload(audio()))
assert isinstance(report, Inspection), report

found = identify.sync(client=client, body=IdentifyUpload(audio(), Params(method="refined", curve_points=11)))
assert isinstance(found, Identification), found

refused = identify.sync(client=client, body=IdentifyUpload(audio(), Params(n_sources=99)))
assert isinstance(refused, Problem), refused

calibration = File(io.BytesIO(json.dumps(found.to_dict()).encode()), "rig.json")
linear = linearize.sync(client=client, body=AudioUpload(audio(), calibration=calibration))
assert isinstance(linear, File), linear

pooled = calibrate.sync(client=client, body=CalibrateUpload([*audio(), *audio()]))
assert isinstance(pooled, Identification) and pooled.takes, pooled
saved = [File(io.BytesIO(json.dumps(pooled.to_dict()).encode()), name) for name in ("before.json", "after.json")]
comparison = compare.sync(client=client, body=CompareUpload(saved))
assert isinstance(comparison, Comparison), comparison

placed = align.sync(client=client, body=AlignUpload([*audio(), *audio()]))
assert isinstance(placed, Alignment), placed

task = "separate" if found.n_sources else "linearize"  # mono has no sources to tell apart
job = create_job.sync(client=client, body=JobUpload(audio(), Params(n_sources=found.n_sources), task=task))
while isinstance(job, Job) and job.status in ("queued", "running"):
    time.sleep(0.1)
    job = get_job.sync(job.id, client=client)
assert isinstance(job, Job), job
sources = get_job_result.sync(job.id, client=client)
assert isinstance(sources, File), sources
Path(output).write_bytes(sources.payload.read())
delete_job.sync(job.id, client=client)

summary = {
    "verdict": report.verdict,
    "damaged_channels": sorted({region.channel for region in report.regions}),
    "sources": found.n_sources,
    "points": max((len(curve.x) for cluster in found.clusters for curve in cluster.curves), default=0),
    "warnings": [warning.code for warning in found.warnings],
    "refused": refused.code,
    "linearized": linear.payload.read(4).decode(),
    "agree": [take.agrees for take in pooled.takes],
    "differs": comparison.differs,
    "matched": [file.matched for file in placed.files],
    "job": job.status,
}
print(json.dumps(summary))

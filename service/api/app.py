"""The application."""

from importlib.metadata import version

from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException

from service.api import direct, jobs, live, operations, page, spec
from service.api.access import Gate
from service.api.errors import problem_reply
from service.api.middleware import Envelope
from service.api.runtime import Runtime

_DESCRIPTION = """\
Finds and repairs overloaded audio, and separates sources.

Upload an audio or video file, mono or with up to 8 channels. `inspect` says whether it is overloaded, and `linearize`
repairs it. Only `separate` needs two channels or more. The direct routes answer with the result; a job suits a
recording that would outlast a proxy's time-out. Channels, clusters and frames count from 0. Errors are
`application/problem+json` with a stable `code`. Every reply carries an `X-Request-ID`, which is yours if you sent one.

OpenAPI cannot describe the WebSocket `/v1/live?sample_rate=16000`, which repairs sound as it arrives. See docs/live.md.
"""
_TAGS = [
    {
        "name": "direct",
        "description": "Upload, and wait for the result. In place of a form, the body may be the file itself, as "
        "`audio/*`, `video/*` or `application/octet-stream`, with the JSON of `params` in the query.",
    },
    {"name": "jobs", "description": "Upload, and fetch the result later."},
    {"name": "operations", "description": "Probes and metrics."},
]


def describe_api() -> FastAPI:
    """The routes and their spec, with nothing running behind them."""
    app = FastAPIOffline(
        title="pnl-sca",
        version=version("pnl-sca"),
        description=_DESCRIPTION,
        openapi_tags=_TAGS,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"validatorUrl": None},  # it would send the spec's address to another site
    )
    for router in (direct.router, page.router, jobs.router, live.router, operations.router):
        app.include_router(router)
    described = app.openapi
    app.openapi = lambda: app.openapi_schema or spec.complete(described())  # type: ignore[method-assign]
    return app


def create_app(runtime: Runtime, *, serves: bool) -> FastAPI:
    """The whole API where `serves`; for a scale-out worker, only the probes and metrics."""
    if serves:
        app = describe_api()
    else:
        app = FastAPI(openapi_url=None)
        app.include_router(operations.router)
    room = runtime.settings.workers + runtime.settings.max_waiting_requests
    app.state.runtime, app.state.direct_gate, app.state.submit_gate = runtime, Gate(room), Gate(room)
    app.add_middleware(Envelope)
    for error in (HTTPException, RequestValidationError):  # the envelope answers for all the others
        app.add_exception_handler(error, problem_reply)
    return app

"""Turns every exception into problem JSON."""

import logging

from fastapi import Response
from fastapi.exceptions import RequestValidationError
from fastapi.requests import HTTPConnection
from starlette.exceptions import HTTPException

from service.api.schemas.problem import Problem
from service.operations.logs import log, request_id
from service.operations.problems import ServiceError, explain
from service.operations.settings import SetupError

MEDIA_TYPE = "application/problem+json"


async def problem_reply(request: HTTPConnection, error: Exception) -> Response:
    problem = _explained(request, error)
    request.state.problem = problem.code
    if problem.status == 500 and problem is not error:
        log("request met a fault", logging.ERROR, error=error)
    return problem_response(problem, dict(error.headers or {}) if isinstance(error, HTTPException) else {})


def problem_response(problem: ServiceError, headers: dict[str, str]) -> Response:
    if problem.retry_after:
        headers["Retry-After"] = str(problem.retry_after)
    if problem.status == 426:
        headers["Upgrade"] = "websocket"
    if problem.status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    body = Problem.of(problem, request_id.get()).model_dump_json(exclude_none=True)
    return Response(body, problem.status, headers, MEDIA_TYPE)


def _explained(request: HTTPConnection, error: Exception) -> ServiceError:
    if isinstance(error, RequestValidationError):
        causes = (f"The {each['loc'][0]} value '{each['loc'][-1]}' is wrong: {each['msg']}." for each in error.errors())
        return ServiceError("invalid_request", " ".join(causes))
    if isinstance(error, HTTPException) and error.status_code == 405:
        return ServiceError("method_not_allowed", f"This route does not take {request.scope['method']:.20}. See /docs.")
    if isinstance(error, HTTPException):
        return ServiceError("not_found", "There is no such route. /docs lists them.")
    if isinstance(error, SetupError):
        return ServiceError("store_unavailable", str(error))
    return explain(error)

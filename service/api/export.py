"""Prints the OpenAPI spec: `python -m service.api.export`."""

import json
import sys

from service.api.app import describe_api


def spec_text() -> str:
    return json.dumps(describe_api().openapi(), indent=2, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    sys.stdout.buffer.write(spec_text().encode())

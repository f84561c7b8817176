"""`params`, typed from the library's own table. The library checks them; this only describes them."""

import json
from typing import Annotated, Any, Literal

from pydantic import Field, create_model

from pnlcore.params import MAX_CHANNELS, MAX_SPANS, SPECS, Spec
from service.api.schemas.base import Schema


def _field(spec: Spec) -> tuple[Any, Any]:
    # A default is told in words. Were it in the schema, generated clients would send it: that would override the
    # defaults that depend on the method, and draw warnings of ignored params.
    description = spec.description
    if spec.refined_default is not None:
        description += f" Default: {spec.refined_default} with the refined method, otherwise {spec.default}."
    elif spec.default is not None:
        description += f" Default: `{spec.default if spec.choices else json.dumps(spec.default)}`."
    if spec.kind is list:
        items = list[Annotated[int, Field(ge=spec.minimum, le=spec.maximum)]]
        return items | None, Field(None, description=description, min_length=1, max_length=MAX_CHANNELS)
    if spec.kind is tuple:
        pair = Annotated[list[Annotated[float, Field(ge=0)]], Field(min_length=2, max_length=2)]
        return list[pair] | None, Field(None, description=description, max_length=MAX_SPANS)
    if spec.word:
        number: Any = Annotated[spec.kind, Field(ge=spec.minimum, le=spec.maximum)]
        return number | Literal[spec.word] | None, Field(None, description=description)
    kind: Any = Literal[spec.choices] if spec.choices else spec.kind
    return kind | None, Field(None, description=description, ge=spec.minimum, le=spec.maximum)


_FIELDS: dict[str, Any] = {name: _field(spec) for name, spec in SPECS.items()}
Params = create_model(
    "Params",
    __base__=Schema,
    __doc__="How to read, identify and write. Leave a param out for its default. An unknown key is an error.",
    __cls_kwargs__={"extra": "forbid"},
    **_FIELDS,
)

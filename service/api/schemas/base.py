"""What the models share."""

from typing import Any

from pydantic import BaseModel, ConfigDict


def _simplify(schema: dict[str, Any], model: type[BaseModel]) -> None:
    """A field that defaults to None is left out of the JSON, so its schema is optional and not nullable.

    Generated clients then neither send a null nor fill in a default of their own. Titles go too: generators would
    name a type after each.
    """
    for name, field in schema["properties"].items():
        field.pop("title", None)
        if model.model_fields[name].default is None:
            field.pop("default", None)
            if options := field.pop("anyOf", None):
                field.update(next(option for option in options if option.get("type") != "null"))


class Schema(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True, json_schema_extra=_simplify)

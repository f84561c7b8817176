"""The pydantic models from which the OpenAPI spec is made."""

"""The JSON Schema of a settings class, for what a user may type."""

from __future__ import annotations

from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from ctrldesign.spec.settings import Settings

Schema = dict[str, Any]


def json_schema(settings: type[Settings]) -> Schema:
    """It allows all that the settings do, and somewhat more: it knows no units and no plant."""
    schema = settings.model_json_schema(schema_generator=_AsTyped)
    return {"$schema": _AsTyped.schema_dialect, **schema}


class _AsTyped(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def nullable_schema(self, schema: Any) -> Schema:
        """TOML has no null: such a key is left out."""
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> Schema:
        generated = super().default_schema(schema)
        default = _without_nulls(generated.pop("default", None))
        return generated if default is None else generated | {"default": default}

    def function_before_schema(self, schema: Any) -> Schema:
        """Such a field has a short form: one entry or a file for a list, a switch for a table."""
        generated = super().function_before_schema(schema)
        if generated.get("type") == "array":
            return {"anyOf": [generated, {"type": "string"}, generated.get("items", {})]}
        if schema["schema"]["type"] == "nullable" and "$ref" in generated:
            return {"anyOf": [generated, {"type": "boolean"}]}
        return generated

    def model_schema(self, schema: Any) -> Schema:
        """A table that rewrites its input may fill in required keys, or stand for a bare name."""
        generated = super().model_schema(schema)
        validators = schema["cls"].__pydantic_decorators__.model_validators.values()
        if any(each.info.mode == "before" for each in validators):
            generated["x-required"] = generated.pop("required", [])
            if "enum" in generated["properties"].get("kind", {}):
                generated["type"] = ["object", "string"]
        return generated

    def sort(self, value: Schema, parent_key: str | None = None) -> Schema:
        return value


def _without_nulls(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return {key: _without_nulls(each) for key, each in value.items() if each is not None}

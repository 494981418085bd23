"""TOML files checked against a model, with errors that name the line and the key."""

import re
import tomllib
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError

from gridsettle.errors import SettlementError, suggest

MAX_CHARACTERS = 1_000_000


class Section(BaseModel):
    """A table of a TOML file. It cannot be changed, and refuses unknown keys."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        str_strip_whitespace=True,
        coerce_numbers_to_str=True,
        allow_inf_nan=False,
    )


Model = TypeVar("Model", bound=Section)


def parse_document(model: type[Model], text: str, name: str) -> Model:
    """Read TOML into a model. The first fault is refused, with the file's `name` and the line."""
    if len(text) > MAX_CHARACTERS:
        raise SettlementError(
            f"It is longer than {MAX_CHARACTERS:,} characters.",
            "Check that it is the right file.",
            name,
        )
    try:
        return model.model_validate(tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise SettlementError(
            f"This is not valid TOML: {error}.",
            'Text goes in straight quotes ("EUR"), dates are YYYY-MM-DD, decimals take a point, '
            "paths take /, and a key appears once.",
            name,
        ) from None
    except ValidationError as invalid:
        # A misspelt key is also a missing one, and the misspelling is the more useful news.
        first = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise _explain(model, dict(first), text, name) from None


def _explain(model: type[Section], error: dict[str, Any], text: str, name: str) -> SettlementError:
    """Turn one of pydantic's errors into a refusal."""
    keys = [part for part in error["loc"] if isinstance(part, str) and part != "[key]"]
    path = ".".join(keys)
    where = f"{name}{_line(text, keys)}"
    if error["type"] == "extra_forbidden":
        fields = _section_at(model, keys[:-1]).model_fields
        known = [field.alias or name for name, field in fields.items()]
        return SettlementError(f"Unknown key '{path}'.", suggest(keys[-1], known), where)
    if error["type"] == "missing":
        return SettlementError(f"The key '{path}' is missing.", "Add it.", name)
    remedy = error["msg"].removeprefix("Value error, ").rstrip(".") + "."
    if not keys or isinstance(error["input"], dict):
        return SettlementError(f"{path or 'The file'} is not valid.", remedy, where)
    return SettlementError(f"{path} cannot be '{error['input']}'.", remedy, where)


def _section_at(model: type[Section], keys: list[str]) -> type[Section]:
    """Return the model of the table that a path of keys leads to."""
    path = iter(keys)
    for key in path:
        annotation = model.model_fields[key].annotation
        if get_origin(annotation) is dict:  # the next key is a name of the user's own
            next(path, None)
        while not (isinstance(annotation, type) and issubclass(annotation, Section)):
            annotation = next(arg for arg in reversed(get_args(annotation)) if _holds_section(arg))
        model = annotation
    return model


def _holds_section(annotation: Any) -> bool:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return True
    return any(_holds_section(arg) for arg in get_args(annotation))


def _line(text: str, keys: list[str]) -> str:
    """Return ", line N" for where a path of keys is written; empty if none is found."""
    position = None
    for key in keys:
        pattern = re.compile(rf"^[^#\n]*?\b{re.escape(key)}\s*[=\].]", re.MULTILINE)
        if match := pattern.search(text, position or 0):
            position = match.start()
    return "" if position is None else f", line {text.count(chr(10), 0, position) + 1}"

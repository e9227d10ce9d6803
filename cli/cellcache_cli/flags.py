"""Flags made from pydantic models, so that a setting is declared once, beside the code that uses it.

A command's parameter whose type is a model becomes one flag for each field, and the command gets the model.
"""

import inspect
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

import typer
from pydantic import AfterValidator, BaseModel, BeforeValidator, SecretStr, ValidationError
from pydantic.fields import FieldInfo

from cellcache.errors import CellcacheError
from cellcache.sizes import KIB, format_size
from cellcache_cli.defaults import CONFIG_FLAG

Model = TypeVar("Model", bound=BaseModel)
Given = dict[str, Any]
"""What was typed for a model's fields, by field name: a text, a truth value or a list of texts."""


class OptionError(CellcacheError):
    """An option with a value that cannot be used."""


@dataclass(frozen=True)
class Flags:
    """`Annotated[Given, Flags(Model)]` offers a model's flags and leaves building it to the command."""

    model: type[BaseModel]
    only: Collection[str] | None = None
    without: Collection[str] = ()
    prefix: str = ""

    def fields(self) -> Iterator[tuple[str, FieldInfo]]:
        """The fields on offer."""
        for name, field in flat_fields(self.model):
            if name not in self.without and (self.only is None or name in self.only):
                yield name, field


def with_flags(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as typer should see it. Models that have a field in common share its flag."""
    parameters: dict[str, inspect.Parameter] = {}
    models: dict[str, tuple[Flags, bool]] = {}
    for name, parameter in inspect.signature(function, eval_str=True).parameters.items():
        flags = next((extra for extra in get_args(parameter.annotation) if isinstance(extra, Flags)), None)
        if flags is not None:
            models[name] = flags, _is_model(get_args(parameter.annotation)[0])
        elif _is_model(parameter.annotation):
            models[name] = Flags(parameter.annotation), True
        else:
            parameters[name] = parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
    own = list(parameters)
    for flags, _ in models.values():
        for name, field in flags.fields():
            parameters.setdefault(flags.prefix + name, _parameter(flags.prefix + name, field))
    config = typer.Option(CONFIG_FLAG, metavar="FILE", help="A TOML file with values for these options.")
    parameters["config_file"] = _keyword("config_file", Annotated[Path | None, config])

    def command(**values: Any) -> Any:
        arguments = {name: values[name] for name in own}
        for name, (flags, built) in models.items():
            typed = {field: values[flags.prefix + field] for field, _ in flags.fields()}
            given = {field: value for field, value in typed.items() if value not in (None, [], ())}
            arguments[name] = build(flags.model, given, flags.prefix) if built else given
        return function(**arguments)

    command.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
    command.__annotations__ = {name: parameter.annotation for name, parameter in parameters.items()}
    return command


def build(model: type[Model], given: Mapping[str, Any], prefix: str = "") -> Model:
    """Make a model from what was typed. A fault names the flag."""
    try:
        return model(**_nested(model, given))
    except ValidationError as error:
        fault = error.errors()[0]
        fields = dict(flat_fields(model))
        name = next((part for part in fault["loc"] if part in fields), None)
        flag = flag_for(f"{prefix}{name}")
        if fault["type"] == "missing" and name not in given:
            raise OptionError(f"{flag} is needed: {fields[str(name)].description}") from None
        if fault["type"] == "value_error":
            message = fault["msg"].removeprefix("Value error, ")
            raise OptionError(f"{flag}: {message}" if name else message) from None
        if fault["type"] == "missing":
            raise OptionError(f"{flag} has too few values") from None
        if fault["type"].endswith("_parsing"):  # Wrong usage, as with a flag that typer converts.
            raise typer.BadParameter(f"{fault['input']}: {fault['msg']}", param_hint=flag) from None
        raise OptionError(f"{flag} {fault['input']}: {fault['msg']}") from None


def flag_for(name: str) -> str:
    """`state_dir` is `--state-dir`."""
    return "--" + name.replace("_", "-")


def flat_fields(model: type[BaseModel]) -> Iterator[tuple[str, FieldInfo]]:
    """A model's fields, with those of the models inside it in their place."""
    for name, field in model.model_fields.items():
        if _is_model(field.annotation):
            yield from flat_fields(_bare(field.annotation))
        else:
            yield name, field


def _nested(model: type[BaseModel], given: Mapping[str, Any]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, field in model.model_fields.items():
        if _is_model(field.annotation):
            values[name] = _nested(_bare(field.annotation), given)
        elif name in given:
            values[name] = _shaped(name, _bare(field.annotation), given[name])
    return values


def _shaped(name: str, kind: Any, value: Any) -> Any:
    """Split texts into the items that a field holds. The model converts each."""
    if _is_mapping(kind) and not isinstance(value, Mapping):
        pairs = [re.split(r"\s*[:=]\s*", item, maxsplit=1) for item in value]
        if any(len(pair) != 2 for pair in pairs):
            raise OptionError(f"{flag_for(name)} takes NAME=VALUE")
        return dict(pairs)
    if _is_sequence(kind):
        items = [value] if isinstance(value, str) else value
        return [part.strip() for item in items for part in str(item).split(",") if part.strip()]
    return value


def _parameter(name: str, field: FieldInfo) -> inspect.Parameter:
    kind, flag = _bare(field.annotation), flag_for(name)
    help_text = " ".join(filter(None, [field.description, _default_note(field)]))
    if kind is bool:
        option = typer.Option(f"{flag}/--no-{flag[2:]}", help=help_text, show_default=False)
        return _keyword(name, Annotated[bool | None, option])
    option = typer.Option(flag, metavar=_metavar(field), help=help_text, show_default=False)
    if _is_mapping(kind) or _is_sequence(kind):
        return _keyword(name, Annotated[list[str] | None, option])
    return _keyword(name, Annotated[str | None, option])


def _keyword(name: str, annotation: Any) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _default_note(field: FieldInfo) -> str:
    default = field.default
    if field.is_required():
        return "[required]"
    if field.default_factory or default in (None, "", (), [], {}):
        return ""
    if isinstance(default, bool):
        default = "on" if default else "off"
    elif isinstance(default, tuple | list | set | frozenset):
        default = ",".join(map(str, default))
    elif _is_size(field) and default >= KIB:
        default = format_size(default).replace(".0", "").replace(" ", "")
    return f"[default: {default}]"


def _metavar(field: FieldInfo) -> str:
    """A word for the kind of value. Sizes are parsed before validation, and URLs checked after it."""
    kind = _bare(field.annotation)
    if get_origin(kind) is Literal:
        return "|".join(map(str, get_args(kind)))
    if isinstance(kind, type) and issubclass(kind, Enum):
        return "|".join(str(member.value) for member in kind)
    if _is_mapping(kind):
        return "NAME=VALUE"
    if _has(AfterValidator, field):
        return "URL"
    if _is_sequence(kind):
        return "A,B"
    if _is_size(field):
        return "SIZE"
    return {int: "N", float: "NUMBER", Path: "PATH", SecretStr: "SECRET"}.get(kind, "TEXT")


def _is_size(field: FieldInfo) -> bool:
    return _bare(field.annotation) is int and _has(BeforeValidator, field)


def _has(validator: type, field: FieldInfo) -> bool:
    """Whether a validator of this kind stands anywhere in a field's type."""
    notes = [*field.metadata, field.annotation]
    for note in notes:
        notes += get_args(note)
    return any(isinstance(note, validator) for note in notes)


def _bare(annotation: Any) -> Any:
    """A type without its constraints, and without None."""
    if get_origin(annotation) is Annotated:
        return _bare(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return _bare(next(kind for kind in get_args(annotation) if kind is not NoneType))
    return annotation


def _is_model(annotation: Any) -> bool:
    return (
        get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel)
    )


def _is_mapping(kind: Any) -> bool:
    return get_origin(kind) in (dict, Mapping)


def _is_sequence(kind: Any) -> bool:
    return get_origin(kind) in (list, tuple, set, frozenset)

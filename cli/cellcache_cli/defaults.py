"""Where an option comes from when no flag gives it: a `CELLCACHE_*` variable, else a TOML file."""

import os
import tomllib
from collections.abc import Collection, Iterator, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from typer.core import TyperCommand, TyperOption

from cellcache.errors import CellcacheError

CONFIG_FLAG = "--config"
CONFIG_VARIABLE = "CELLCACHE_CONFIG"


class ConfigError(CellcacheError):
    """A configuration file that cannot be used."""


def options_of(command: TyperCommand) -> dict[str, TyperOption]:
    """A command's options by the key that a file gives them: `--state-dir` is `state_dir`."""
    return {
        _key(next(flag for flag in option.opts if flag.startswith("--"))): option
        for option in command.params
        if isinstance(option, TyperOption)
    }


def name_variables(command: TyperCommand) -> None:
    """Let `CELLCACHE_STATE_DIR` stand for `--state-dir`, and so on."""
    for key, option in options_of(command).items():
        option.envvar = option.envvar or f"CELLCACHE_{key.upper()}"
        if option.multiple:
            # One value a line, since values such as headers hold spaces and commas.
            option.envvar_list_splitter = "\n"  # type: ignore[misc]


def read_defaults(command: TyperCommand, arguments: Sequence[str], names: Collection[str]) -> dict[str, Any]:
    """The values that the file gives a command: its top-level keys, overridden by the command's table."""
    path = _config_path(arguments)
    if path is None:
        return {}
    options = options_of(command)
    tables = [name.replace(" ", ".") for name in names]
    own_table = str(command.name).replace(" ", ".")
    document = _load(path)
    # Routes are read by whoever follows the file, which a pipe cannot be read twice for.
    values: dict[str, Any] = {"route_file": str(path)} if "route_file" in options and path.is_file() else {}
    if document.pop("route", None) and "route_file" in options and not values:
        raise ConfigError(f"{path} has routes, which need a regular file; pass one, or --route-file")
    for table, key, value in sorted(_entries(document, tables), key=lambda entry: len(entry[0])):
        if table == own_table and key not in options:
            raise ConfigError(f"{path}: `{command.name}` has no option {key}{_suggestion(key, options)}")
        if isinstance(value, dict) and table not in tables and not key.endswith("headers"):
            stray = f"{table}.{key}".lstrip(".")
            raise ConfigError(f"{path}: [{stray}] names no command{_suggestion(stray, tables)}")
        # A key outside the command's own table is for several commands, and need not be for this one.
        if table in ("", own_table, own_table.partition(".")[0]) and key in options:
            values[str(options[key].name)] = _as_typed(value, options[key])
    return values


def _entries(document: dict[str, Any], tables: list[str], table: str = "") -> Iterator[tuple[str, str, Any]]:
    """Each key and value, with the command's table that it stands in."""
    for key, value in document.items():
        inner = f"{table}.{key}".lstrip(".")
        if isinstance(value, dict) and any(inner in (known, known.partition(".")[0]) for known in tables):
            yield from _entries(value, tables, inner)
        else:
            yield table, _key(key), value


def _config_path(arguments: Sequence[str]) -> Path | None:
    path = os.environ.get(CONFIG_VARIABLE)
    for argument, following in zip(arguments, [*arguments[1:], None], strict=False):
        if argument == CONFIG_FLAG:
            path = following
        elif argument.startswith(f"{CONFIG_FLAG}="):
            path = argument.partition("=")[2]
    return Path(path) if path else None


def _load(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise ConfigError(f"cannot read the configuration {path}: {error.strerror}") from error
    except ValueError as error:
        raise ConfigError(f"{path} is not valid TOML: {error}") from error


def _as_typed(value: Any, option: TyperOption) -> Any:
    """A TOML value as it would have been typed on the command line."""
    if isinstance(value, bool) and not option.multiple:
        return value
    if isinstance(value, dict):
        value = [f"{name}={item}" for name, item in value.items()]
    items = [str(item) for item in value] if isinstance(value, list) else [str(value)]
    return items if option.multiple or option.nargs > 1 else ",".join(items)


def _key(name: str) -> str:
    return name.removeprefix("--").replace("-", "_")


def _suggestion(word: str, known: Collection[str]) -> str:
    near = get_close_matches(word, known, n=1)
    return f"; did you mean {near[0]}?" if near else ""

"""Flags, variables and files: how an option reaches a command, and how a wrong one is refused."""

import os
import sys
from importlib.metadata import version
from types import ModuleType
from typing import Annotated, Literal

import pytest
import typer
from pydantic import BaseModel, Field

from cellcache_cli import main
from cellcache_services.runtime.settings import BaseUrl, Size


class Inner(BaseModel):
    group_size: int = Field(default=3, ge=1)
    cooperate: bool | None = None


class Settings(BaseModel):
    capacity: Size = 1
    origin: BaseUrl | None = None
    headers: dict[str, str] = {}
    position: tuple[float, float] | None = None
    level: Literal["low", "high"] = "low"
    inner: Inner = Inner()


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    """Runs a command `probe`, and returns what it was given or else the line that refused it."""
    received = []

    def command(settings: Settings, cells: Annotated[int, typer.Option()] = 1):
        received.append({"cells": cells, **settings.model_dump(exclude_defaults=True)})

    module = ModuleType("cellcache_cli.probe")
    module.command = command
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(main.COMMANDS, "probe", "A probe.")
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("CELLCACHE_")]:
        monkeypatch.delenv(name)

    def run(*arguments, file=None):
        if file is not None:
            (tmp_path / "c.toml").write_text(file)
            arguments += ("--config", "c.toml")
        with pytest.raises(SystemExit) as ended:
            main.main(arguments)
        printed = capsys.readouterr()
        if ended.value.code == 0:
            return received.pop() if received else printed.out
        assert len(printed.err.splitlines()) == 1
        return printed.err

    return run


def test_a_model_becomes_flags(run):
    flags = "--capacity 2KiB --position=-3,4 --no-cooperate --group-size 5 --headers a=b,c --headers d:e=f"
    assert run("probe", *flags.split()) == {
        "cells": 1,
        "capacity": 2048,
        "position": (-3, 4),
        "headers": {"a": "b,c", "d": "e=f"},
        "inner": {"group_size": 5, "cooperate": False},
    }


def test_a_flag_beats_a_variable_beats_a_table_beats_the_top_of_the_file(run, monkeypatch):
    assert run("probe", file="cells = 2\nstrategy = 'for other commands'")["cells"] == 2
    file = "cells = 2\n[probe]\ncells = 3\n[up]\ncells = 9"
    assert run("probe", file=file)["cells"] == 3
    monkeypatch.setenv("CELLCACHE_CELLS", "4")
    assert run("probe", file=file)["cells"] == 4
    assert run("probe", "--cells", "5", file=file)["cells"] == 5


def test_files_and_variables_hold_every_kind_of_value(run, monkeypatch):
    file = "[probe]\ngroup-size = 2\ncooperate = false\nposition = [1, 2.5]\nheaders = {Key = 'a b'}"
    expected = {
        "cells": 1,
        "position": (1, 2.5),
        "headers": {"Key": "a b"},
        "inner": {"group_size": 2, "cooperate": False},
    }
    assert run("probe", file=file) == expected
    for name, value in {
        "GROUP_SIZE": "2",
        "COOPERATE": "no",
        "POSITION": "1, 2.5",
        "HEADERS": "Key: a b",
    }.items():
        monkeypatch.setenv(f"CELLCACHE_{name}", value)
    assert run("probe") == expected


@pytest.mark.parametrize(
    ("arguments", "file", "named"),
    [
        ("probe --capacity lots", None, "--capacity: 'lots' is not a size"),
        ("probe --group-size 0", None, "--group-size 0"),
        ("probe --level middle", None, "'low' or 'high'"),
        ("probe --origin example.com", None, "not an HTTP URL"),
        ("probe --position 1", None, "--position"),
        ("probe --headers bare", None, "NAME=VALUE"),
        ("probe --cells many", None, "--cells"),
        ("probe --cels 2", None, "--cels"),
        ("probe --config none.toml", None, "none.toml"),
        ("probe", "cells = ", "not valid TOML"),
        ("probe", "[probe]\ncapacty = 1", "did you mean capacity?"),
        ("probe", "[prob]\ncells = 1", "did you mean probe?"),
        ("probe", "[serve.cel]\nport = 1", "did you mean serve.cell?"),
        ("prob", None, "did you mean probe?"),
        ("serve soup", None, "controller"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(run, arguments, file, named):
    assert named in run(*arguments.split(), file=file)


def test_version_and_help(run):
    assert run("--version") == f"cellcache {version('cellcache')}\n"
    assert all(name in run("--help") for name in main.COMMANDS)
    assert "--group-size" in run("probe", "--help")

"""The `cellcache` command: finds the subcommand, loads only that, and turns faults into one line."""

import os
import sys
from collections.abc import Callable, Sequence
from difflib import get_close_matches
from importlib.metadata import version
from typing import NoReturn

import typer
from typer.core import TyperCommand

from cellcache.errors import CellcacheError
from cellcache_cli.defaults import name_variables, read_defaults
from cellcache_cli.flags import with_flags
from cellcache_cli.loading import load_module

COMMANDS = {
    "demo": "Start everything, replay a trace, show what was saved, and stop.",
    "up": "Run a controller and cells on this machine until interrupted.",
    "serve": "Run one service: controller, cell, origin or device.",
    "check": "Try an origin: what would be cached, and the route that caches more.",
    "trace": "Say what a trace holds.",
    "generate": "Make a seeded synthetic trace.",
    "places": "Check files of cell sites, user types, ties and presence, or send them.",
    "compare": "Simulate strategies and capacities on a trace, and write a report.",
    "simulate": "Run a trace through one strategy, without sockets.",
    "replay": "Send a trace as real HTTP load, and verify every body.",
    "play": "Have modelled viewers watch HLS or DASH titles, and report their stalls.",
    "status": "Show the cells and what they have saved.",
    "plan": "Show the plan, or make a new one.",
    "preload": "Fetch objects before they are asked for.",
    "purge": "Make every cell forget a path.",
    "drain": "Move a cell's content to its peers.",
    "get": "Download an object from several cells at once.",
    "bench": "Run a benchmark beside its peer.",
    "reproduce": "Repeat a paper's experiment.",
}
"""Each is a module of this package that defines `command`."""

SERVICES = {
    "controller": "Plan, send viewers to cells, and show the dashboard.",
    "cell": "Cache and serve content.",
    "origin": "Serve a media folder and synthetic objects.",
    "device": "Play through a local port, and share the download with nearby devices.",
}
"""Each is a package of `cellcache_services` with `settings` and `app`."""


class UsageError(CellcacheError):
    """A command line that names no command."""


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command line and exit: 1 for a fault, 2 for wrong usage, 130 if interrupted."""
    try:
        status = _run(list(sys.argv[1:] if arguments is None else arguments))
        sys.stdout.flush()
    except KeyboardInterrupt:
        status = 130
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 1
    except typer.TyperException as error:
        _fail(error.format_message(), error.exit_code)
    except CellcacheError as error:
        _fail(str(error), 2 if isinstance(error, UsageError) else 1)
    except ModuleNotFoundError as error:
        _fail(f"this needs the package {error.name}, which is not installed; install cellcache in full", 1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)
    sys.exit(status)


def command_names() -> list[str]:
    """Every command that can be run, such as `up` and `serve cell`."""
    return [full for name in COMMANDS for full in _full_names(name)]


def load_command(name: str) -> TyperCommand:
    """Import one command, and give each of its options a variable."""
    first, _, service = name.partition(" ")
    module = load_module(f"cellcache_cli.{first}")
    function: Callable[..., object] = module.command_for(service) if service else module.command
    app = typer.Typer(add_completion=False, rich_markup_mode=None)
    app.command(
        name,
        help=function.__doc__ or SERVICES.get(service) or COMMANDS[name],
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )(with_flags(function))
    command = typer.main.get_command(app)
    assert isinstance(command, TyperCommand)
    name_variables(command)
    return command


def _run(arguments: list[str]) -> int:
    if arguments[:1] in (["--version"], ["-V"]):
        print(f"cellcache {version('cellcache')}")
        return 0
    name = _choose(arguments, COMMANDS, "cellcache")
    if name == "serve":
        service = _choose(arguments, SERVICES, "cellcache serve")
        name = service and f"serve {service}"
    if name is None:
        return 0
    command = load_command(name)
    defaults = read_defaults(command, arguments, command_names())
    status = command.main(arguments, f"cellcache {name}", standalone_mode=False, default_map=defaults)
    return status if isinstance(status, int) else 0


def _choose(arguments: list[str], choices: dict[str, str], program: str) -> str | None:
    """Take the next word, which must be one of the choices; or list them and return None."""
    if not arguments or arguments[0] in ("-h", "--help", "help"):
        print(f"Usage: {program} COMMAND [OPTIONS]\n\nA cooperative edge cache for video.\n\nCommands:")
        for choice, summary in choices.items():
            print(f"  {choice:<12}{summary}")
        print(f"\n`{program} COMMAND --help` lists a command's options; `cellcache --version` the version.")
        return None
    word = arguments.pop(0)
    if word not in choices:
        near = get_close_matches(word, choices, n=1)
        advice = f"did you mean {near[0]}?" if near else f"choose from {', '.join(choices)}"
        raise UsageError(f"no command {word!r}; {advice}")
    return word


def _full_names(name: str) -> list[str]:
    return [f"serve {service}" for service in SERVICES] if name == "serve" else [name]


def _fail(message: str, status: int) -> NoReturn:
    line = "".join(c if c.isprintable() else "?" for c in " ".join(message.split()))
    print(f"cellcache: {line}", file=sys.stderr)
    sys.exit(status)

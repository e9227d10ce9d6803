"""Writes the option reference of docs/configuration.md from the commands themselves: `make docs`."""

import re
from pathlib import Path

from typer.core import TyperOption

from cellcache_cli.defaults import options_of
from cellcache_cli.main import SERVICES, load_command
from cellcache_services.runtime.settings import ServiceSettings

PAGE = Path(__file__).parents[2] / "docs" / "configuration.md"
MARK = "<!-- `make docs` writes the rest of this page. -->"


def page() -> str:
    """The page as it should be."""
    from cellcache.planning import Options

    options = {name: options_of(load_command(f"serve {name}")) for name in SERVICES}
    common = [key for key in ServiceSettings.model_fields if key != "port"]
    tables = {"Every service": [options["origin"][key] for key in common]}
    for name, own in options.items():
        hidden = {*common, "config", *(Options.model_fields if name == "controller" else ())}
        tables[f"`serve {name}`"] = [option for key, option in own.items() if key not in hidden]
    tables["Strategies"] = [options["controller"][key] for key in Options.model_fields]
    passed_on = {*options["controller"], *options["cell"]} - {"port", "state_dir"}
    tables["`up`"] = [
        option for key, option in options_of(load_command("up")).items() if key not in passed_on
    ]

    sections = [PAGE.read_text().partition(MARK)[0] + MARK]
    for title, listed in tables.items():
        sections.append(
            "\n".join(
                [f"## {title}", "", "| Option | Default | Meaning |", "|---|---|---|", *map(row, listed)]
            )
        )
    return "\n\n".join(sections) + "\n"


def row(option: TyperOption) -> str:
    meaning, noted = re.fullmatch(
        r"(.*?)(?: ?\[(?:default: )?([^\[\]]*)\])?", option.help or "", re.DOTALL
    ).groups()
    default = noted if option.default is None else option.default
    flag = f"--[no-]{option.opts[0][2:]}" if option.secondary_opts else f"{option.opts[0]} {option.metavar}"
    cells = [f"`{flag}`", "" if default is None else f"`{default}`", meaning]
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


if __name__ == "__main__":
    PAGE.write_text(page())

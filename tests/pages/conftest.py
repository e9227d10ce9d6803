"""Running a command without a new interpreter, whose imports would cost more than the command."""

import os

import pytest

from cellcache_cli.main import main
from tests.support.command import Outcome


@pytest.fixture
def cellcache_here(tmp_path, monkeypatch, capsys):
    """As `cellcache`, but in the test's own process."""
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("CELLCACHE_")]:
        monkeypatch.delenv(name)

    def run(*arguments, env=None):
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as ending:
            for name, value in (env or {}).items():
                patch.setenv(name, value)
            main(list(map(str, arguments)))
        return Outcome(ending.value.code, *capsys.readouterr())

    return run

"""The manual's option reference is that of the program."""

import pytest

from cellcache_cli.defaults import options_of
from cellcache_cli.main import command_names, load_command
from tests.cli.reference import PAGE, page


def test_the_reference_is_current():
    assert PAGE.read_text() == page(), "run `make docs`"


@pytest.mark.parametrize("name", command_names())
def test_every_option_has_help_and_a_variable(name):
    for key, option in options_of(load_command(name)).items():
        assert option.help, key
        assert option.envvar == f"CELLCACHE_{key.upper()}"

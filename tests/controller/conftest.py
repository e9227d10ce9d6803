from contextlib import ExitStack

import pytest

from tests.controller.stand_ins import running_stage


@pytest.fixture
def start_stage(tmp_path):
    """`start_stage(strategy="hash")` runs a controller until the test ends."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(running_stage(tmp_path / "controller", **options))

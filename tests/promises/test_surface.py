"""A program written against a release keeps working in every later one."""

from tests.promises import surface


def test_nothing_public_has_gone_and_nothing_new_is_unrecorded():
    promised, offered = surface.recorded(), surface.current()
    assert sorted(promised - offered) == [], "these were promised: keep them working"
    assert sorted(offered - promised) == [], "to promise these, run python -m tests.promises.surface"

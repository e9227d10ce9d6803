"""Tables in a terminal."""

import sys

from cellcache_cli.output import print_table


def test_the_table_of_status_breaks_no_word_in_eighty_columns(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    columns = ["Cell", "State", "Used", "Capacity", "Requests", "Hits", "Served", "Backhaul", "To peers"]
    row = ["video-8001", "live", "12.3 MiB", "10.0 GiB", "1,234", "98.0%", "123.4 MiB", "45.6 MiB", "7.8 MiB"]
    print_table(columns, [row])
    printed = capsys.readouterr().out
    assert [word for word in " ".join(columns + row).split() if word not in printed] == []

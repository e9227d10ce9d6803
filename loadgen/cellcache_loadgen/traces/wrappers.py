"""What Docker, Compose, Kubernetes and syslog put around each line of a log, and how to take it off."""

from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

_MOST_LAYERS = 4
_ISO_TIME = r"\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-]\d\d:?\d\d)"
_BSD_TIME = r"[A-Z][a-z]{2} +\d\d? \d\d:\d\d:\d\d(?:\.\d+)?"
_PRIORITY = r"(?:\d+ )?<\d{1,3}>"


class Wrapper(NamedTuple):
    """One layer around a line."""

    name: str
    pattern: str
    """Matches the start of a wrapped line."""
    replacement: str = ""
    json_key: str | None = None
    """Where the line stands, if the layer is a JSON object."""
    unmistakable: bool = True
    """False if a table's row or a log's own line could look the same."""

    def unwrap(self, lines: pl.Series) -> pl.Series:
        """The lines without this layer. Those that lack it stay as they are."""
        if self.json_key:
            return lines.str.json_path_match(f"$.{self.json_key}").str.strip_chars_end().fill_null(lines)
        return lines.str.replace(self.pattern, self.replacement)


_WRAPPERS = (
    *(
        Wrapper(name, rf'^\s*\{{.*"{key}" ?: ?"', json_key=key, unmistakable=False)
        for name, key in [("Docker", "log"), ("the journal", "MESSAGE"), ("a log shipper", "message")]
    ),
    Wrapper("Kubernetes", rf"^(?:{_ISO_TIME} std(?:out|err) [FP]|\[pod/\S+\]) "),
    Wrapper("syslog", rf"^{_PRIORITY}1 (?:\S+ ){{5}}(?:-|(?:\[(?:[^\]\\]|\\.)*\])+) "),  # RFC 5424
    Wrapper(
        "syslog", rf"^(?:{_PRIORITY})?(?:{_BSD_TIME}|{_ISO_TIME}) (?:\S+ )?[\w./@-]+(?:\[\d+\])?: +"
    ),  # RFC 3164
    Wrapper("Compose", r"^[\w.@-]+ +\| ?", unmistakable=False),
    Wrapper("Docker's timestamps", rf"^{_ISO_TIME} ", unmistakable=False),
    # Caddy's console encoder writes the time and the message, and then the other fields as JSON.
    Wrapper("Caddy's console format", r'^(\d[\d/:. e+]+)\t[^{]*\t\{"', '{"ts": "${1}", "'),
)


def find_wrappers(head: Sequence[str]) -> list[Wrapper]:
    """The layers that most of these lines seem to have, the outermost first."""
    lines = pl.Series([line for line in head if line.strip()], dtype=pl.String)
    found: list[Wrapper] = []
    while len(found) < _MOST_LAYERS:
        wrapper = next((w for w in _WRAPPERS if lines.str.contains(w.pattern).sum() * 2 > len(lines)), None)
        if wrapper is None:
            break
        found.append(wrapper)
        lines = wrapper.unwrap(lines)
    return found


def unwrap(lines: pl.Series, wrappers: Sequence[Wrapper]) -> pl.Series:
    """The lines without any of these layers."""
    for wrapper in wrappers:
        lines = wrapper.unwrap(lines)
    return lines

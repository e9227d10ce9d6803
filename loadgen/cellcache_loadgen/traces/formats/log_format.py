"""Any log that nginx writes, by the `log_format` that the operator gives."""

import re
from collections.abc import Iterator

import polars as pl

from cellcache_loadgen.traces.errors import TraceError
from cellcache_loadgen.traces.layouts import QUOTED, Layout, LineFormat
from cellcache_loadgen.traces.reading import Reading

_COMBINED = (
    '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent'
    ' "$http_referer" "$http_user_agent"'
)
_STRING = r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)\""""
_DIRECTIVE = re.compile(
    rf"(?:log_format\s+)?(?:[\w-]+\s+)?(?:escape=\w+\s+)?(?P<strings>(?:(?:{_STRING})\s*)+);?", re.S
)
_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\w+))", re.ASCII)
_ESCAPES = {"t": "\t", "n": "\n", "r": "\r", '"': '"', "'": "'", "\\": "\\"}
_NUMBER = r"\d*|-"
_LIST = r"[^\s,]*?(?:(?:, | : |,)[^\s,]+?)*?"
_SHAPES = {
    "time_local": r"\d+/\w+/\d+:[\d:]+ [-+]\d+",
    "time_iso8601": r"\d{4}-[\d-]+T[\d:]+(?:Z|[-+][\d:]+)",
    "msec": r"\d+\.\d+",
    "request": r"[A-Za-z]+ .*? HTTP/[\d.]+|.*?",
    "sent_http_content_range": r"bytes \S+|-?",
    "is_args": r"\??",
    "scheme": "https?",
    "request_method": "[A-Za-z_-]*",
    "request_uri": r"/\S*|\S*?",
    "uri": r"/[^?\s]*|/[^?]*?|-?",
    **dict.fromkeys(("remote_addr", "args", "query_string"), r"\S*?"),
    **dict.fromkeys(("host", "http_host", "server_name"), r"[\w.:-]*|\S*?"),
    **dict.fromkeys(("status", "body_bytes_sent", "bytes_sent", "remote_port", "server_port"), _NUMBER),
    **dict.fromkeys(
        ("http_x_forwarded_for", "upstream_addr", "upstream_status", "upstream_response_time"), _LIST
    ),
}
"""What tells a variable from its neighbours where no quotes do."""
_MISLEADING = {"request_time", "content_length"}
"""In a table these are a time and a size. To nginx they are a duration and the size of the request's body."""


def recognises(reading: Reading) -> int:
    return _format(reading).recognises(reading) if reading.options.log_format else 0


def read(reading: Reading) -> Iterator[pl.DataFrame]:
    return _format(reading).read(reading)


def _format(reading: Reading) -> LineFormat:
    template = _template(reading.options.log_format or "")
    variables = list(_VARIABLE.finditer(template))
    if not variables:
        raise TraceError(
            "--log-format has no nginx variable; give the log_format string in single quotes,"
            """ so that the shell leaves it alone: '$remote_addr [$time_local] "$request" $status'"""
        )
    # Lines lose their outer spaces, so an empty last variable takes its separator with it.
    pattern, end, seen = "^", 0, _MISLEADING - set(reading.columns.given.values()) | {"rest", "fits"}
    for variable in variables:
        name = (variable[1] or variable[2]).lower()
        quoted = template[: variable.start()].endswith('"') and template[variable.end() :].startswith('"')
        shape = QUOTED if quoted else _SHAPES.get(name, ".*?")
        pattern += _literal(template[end : variable.start()])
        pattern += f"(?:{shape})" if name in seen or name[0].isdigit() else f"(?P<{name}>{shape})"
        seen.add(name)
        end = variable.end()
    return LineFormat("the --log-format", Layout(pattern + _literal(template[end:]) + "$"))


def _literal(text: str) -> str:
    return "".join(rf"(?:\U{ord(c):08x}|$)" if c.isspace() else rf"\U{ord(c):08x}" for c in text)


def _template(option: str) -> str:
    """The format string itself, from that string or from the whole directive as nginx.conf has it."""
    option = option.strip()
    if option == "combined":
        return _COMBINED
    # A bare format may begin and end with a double quote of its own.
    if not option.startswith('"') and (directive := _DIRECTIVE.fullmatch(option)):
        option = "".join(
            single or double for single, double in re.findall(_STRING, directive["strings"], re.S)
        )
    return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[0]), option).strip()

"""Which column of a table holds which field of a request."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from cellcache_loadgen.traces.errors import TraceError

_NAMES = {
    "time": "timestamp datetime unixtimestamp unixtime epoch epochtime ts timeiso8601 timelocal msec"
    " eventtime eventtimestamp requestedat edgestarttimestamp reqtimesec startutc startlocal starttime"
    " startedat watchedat viewedat accessedat accesstime createdat time clocktime when date requesttime t"
    " seconds day",
    "date": "date day",
    "user": "user userid username uid viewer viewerid subscriber subscriberid customer customerid account"
    " accountid member memberid client clientid device deviceid remoteuser clientusername session sessionid",
    "address": "cip csip cliip clientip clienthost remoteaddr remoteip remotehost remoteaddress clientaddr"
    " clientaddress sourceip srcip ip ipaddress remote",
    "forwarded": "httpxforwardedfor xforwardedfor requestxforwardedfor csxforwardedfor forwardedfor xff"
    " httpcfconnectingip httpxrealip xrealip realip httpforwarded",
    "object": "object objectid obj objid objectname objectkey requesturi clientrequesturi requesturl url uri"
    " csuristem csuri path requestpath reqpath urlpath clientrequestpath video videoid movie movieid item"
    " itemid content contentid asset assetid file fileid filename filepath key cachekey resource media"
    " mediaid clip clipid request requestline httprequest title",
    "query": "csuriquery querystring querystr requestquery urlquery args",
    "host": "httphost requesthost reqhost clientrequesthost cshost xhostheader vhost virtualhost host"
    " servername",
    "size": "size objectsize objsize filesize videosize contentsize",
    "sent": "bodybytessent bodybytes responsebodysize responsebodybytes httpresponsebodybytes respbodysize"
    " downstreamcontentsize edgeresponsebodybytes bytes bytessent sentbytes sent scbytes responsesize"
    " responsebytes responselength respbytes bytesout edgeresponsebytes",
    "length": "sccontentlen rspcontentlen senthttpcontentlength downstreamcontentlength contentlength",
    "range_start": "rangestart scrangestart",
    "range_end": "rangeend scrangeend",
    "range": "httprange requestrange csrange rangeheader byterange range",
    "content_range": "senthttpcontentrange downstreamcontentrange sccontentrange contentrange",
    "status": "status statuscode httpstatus scstatus responsestatus downstreamstatus edgeresponsestatus"
    " responsecode httpcode",
    "method": "method httpmethod requestmethod reqmethod csmethod clientrequestmethod verb",
    "cell": "cell cellid site siteid",
    "type": "usertype type",
    "x": "x",
    "y": "y",
}
NAMES = {field: names.split() for field, names in _NAMES.items()}
"""The usual names of each field, the most telling first."""

_TIME_UNITS = {"s": "s", "sec": "s", "seconds": "s", "ms": "ms", "millis": "ms", "us": "us", "ns": "ns"}
_SIZE_UNITS = {unit: unit for unit in ("b", "kb", "kib", "mb", "mib", "gb", "gib")}
_SIZE_UNITS |= {"bytes": "b", "inbytes": "b"}
_BYTE_FIELDS = ("size", "sent", "length", "range_start", "range_end", "range", "content_range")
_HEADERS = {"range", "contentrange", "xforwardedfor", "xrealip", "host"}
"""The HTTP headers that are fields. Others only share a field's name, as `Date` does."""
_UNITS = {
    "time": _TIME_UNITS | {"utc": "", "gmt": "", "unix": "", "epoch": "", "iso": ""},
    **dict.fromkeys(_BYTE_FIELDS[:5], _SIZE_UNITS),
    "x": {"m": ""},
    "y": {"m": ""},
}


@dataclass(frozen=True)
class Column:
    """Where a field stands in a row."""

    index: int
    unit: str = ""
    """As the header gives it: `size (MB)`, `time_ms`."""


def folded(name: str) -> str:
    """A name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


class Columns:
    """Finds fields by the usual names, and by what `--columns` adds."""

    def __init__(self, option: str | None) -> None:
        self.given = _parse(option) if option else {}
        if self.given.get("size") == "" and not any(map(self.given.get, _BYTE_FIELDS)):
            self.given |= dict.fromkeys(_BYTE_FIELDS, "")  # each of them would give sizes

    @property
    def numbered(self) -> dict[str, Column]:
        """The fields given by number, which need no header."""
        return {field: Column(int(name) - 1) for field, name in self.given.items() if _is_number(name)}

    def find(self, header: Sequence[str]) -> dict[str, Column]:
        """The fields that this header has."""
        names = [folded(name) for name in header]
        found: dict[str, Column] = {}
        for field, wanted in self.given.items():
            if wanted in header:
                index = header.index(wanted)
            elif folded(wanted) and folded(wanted) in names:
                index = names.index(folded(wanted))
            elif _is_number(wanted) and int(wanted) <= len(header):
                index = int(wanted) - 1
            else:
                continue
            found[field] = Column(index, _unit_in(field, header[index]))
        ends = list(map(_last_part, header))
        matches = sorted(
            (*match, index)
            for index, spellings in enumerate(zip(names, ends, strict=True))
            for name in spellings
            for match in _USUAL.get(name, ())
        )
        for _, field, unit, index in matches:
            if (
                field not in self.given
                and field not in found
                and all(c.index != index for c in found.values())
            ):
                found[field] = Column(index, unit)
        return self._as_in_a_log(found, names) if "status" in found else found

    def _as_in_a_log(self, found: dict[str, Column], names: list[str]) -> dict[str, Column]:
        """Beside a status, some names mean what they do in a web server's log."""
        if "size" in found and not {"sent", "range_start", "range_end"} & {*found, *self.given}:
            name = names[found["size"].index]
            if not name.startswith(("obj", "file", "video")):
                found["sent"] = found.pop("size")
        # nginx's `$uri` has lost its query and may be rewritten; its `$request` is as the viewer sent it.
        bare = "object" in found and names[found["object"].index] == "uri" and "query" not in found
        if bare and "request" in names and "object" not in self.given:
            found["object"] = Column(names.index("request"))
        return found

    def require(self, header: Sequence[str], where: str) -> dict[str, Column]:
        """As `find`, but every given field and an object must be there, and only once."""
        found = self.find(header)
        listed = ", ".join(repr(name[:40]) for name in header[:20])
        for field, wanted in self.given.items():
            if wanted and field not in found:
                raise TraceError(f"{where}: --columns names {wanted!r}, but the columns are {listed}")
        if "object" not in found:
            raise TraceError(
                f"{where}: none of {listed} is known to name the object; pass --columns object=NAME"
            )
        names = [folded(name) for name in header]
        for field, column in found.items():
            if field not in self.given and names.count(names[column.index]) > 1:
                raise TraceError(
                    f"{where}: two columns are named {header[column.index]!r};"
                    f" pick one by number, as in --columns {field}={column.index + 1}"
                )
        return found


def _last_part(name: str) -> str:
    """The last part of a nested key such as `request.uri`, which counts as a name too."""
    parents, _, last = name.lower().rpartition(".")
    last = folded(last)
    if parents.endswith("headers") and last not in _HEADERS:
        return last if last == "contentlength" and "resp" in parents else ""
    return last


def _usual_names() -> dict[str, list[tuple[int, str, str]]]:
    """For each name, with or without a unit: its rank, its field and that unit."""
    table: dict[str, list[tuple[int, str, str]]] = {}
    ranked = [(field, name) for field, names in NAMES.items() for name in names]
    for rank, (field, name) in enumerate(ranked):
        for suffix, unit in {"": "", **_UNITS.get(field, {})}.items():
            table.setdefault(name + suffix, []).append((rank, field, unit))
    return table


_USUAL = _usual_names()


def _unit_in(field: str, name: str) -> str:
    words = re.findall(r"[^\W_]+", name.casefold())
    return _UNITS.get(field, {}).get(words[-1], "") if words else ""


def _is_number(name: str) -> bool:
    return re.fullmatch(r"[1-9][0-9]{0,5}", name) is not None


def _parse(option: str) -> dict[str, str]:
    """`object=clip,user=2`; `user=` to ignore a column; or, where there is no header, `time,user,,object`."""
    given = {}
    for number, entry in enumerate(option.split(","), 1):
        field, equals, name = (part.strip() for part in entry.partition("="))
        if not equals and field in ("", "-", "_"):
            continue
        if field.lower() not in NAMES and name.lower() in NAMES:
            field, name = name, field
        if field.lower() not in NAMES:
            raise TraceError(f"--columns: {field!r} is no field; write FIELD=COLUMN for {', '.join(NAMES)}")
        given[field.lower()] = name if equals else str(number)
    return given

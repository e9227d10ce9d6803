"""The fixed line formats of proxies, load balancers, object stores and CDNs."""

from cellcache_loadgen.traces.layouts import HOST_NAME, IP, QUOTED, RANGES, Layout, LineFormat

_STATUS = r"(?P<status>-?\d+|-)"
_EPOCH = r"(?P<msec>\d+(?:[.,]\d+)?)"

SQUID = LineFormat(
    "a Squid log",  # also Traffic Server's default
    Layout(
        rf"^{_EPOCH}\s+-?\d+\s+(?P<remote_addr>\S+)\s+[A-Za-z_]+/{_STATUS}\s+(?P<bytes_sent>\d+)"
        r"\s+(?P<request_method>\S+)\s+(?P<request_uri>\S+)(?:\s+(?P<remote_user>\S+))?",
        RANGES,
    ),
)

HAPROXY = LineFormat(
    "an HAProxy log",  # `option httplog`; headers that it captures stand in braces, separated by bars
    Layout(
        r"(?:^|\s)(?P<remote_addr>\S+):\d+\s+\[(?P<time_local>[^\]]+)\]\s+\S+\s+\S+\s+(?:[-+]?\d+/){4}[-+]?\d+"
        rf'\s+{_STATUS}\s+\+?(?P<bytes_sent>\d+)\s(?P<rest>[^"]*)"(?P<request>[^"]*)',
        RANGES
        | {
            "http_host": rf"^[^{{]*\{{(?:[^}}]*?\|)??({HOST_NAME})(?::\d+)?[|}}]",
            "http_x_forwarded_for": rf"^[^{{]*\{{(?:[^}}]*?\|)??({IP})[,|}}]",
        },
    ),
)

S3 = LineFormat(
    "an S3 access log",
    Layout(
        r"^\S+\s+(?P<host>\S+)\s+\[(?P<time_local>[^\]]+)\]\s+(?P<remote_addr>\S+)\s+(?P<requester>\S+)\s+\S+\s+"
        r"(?:(?:REST|WEBSITE)\.(?P<request_method>GET)\.OBJECT|[A-Z0-9]+\.\S+)\s+(?P<key>\S+)\s+"
        rf'(?:"[^"?]*(?:\?(?P<args>[^"\s]*))?[^"]*"|-)\s+{_STATUS}\s+\S+\s+(?P<body_bytes_sent>\d+|-)'
        r"\s+(?P<object_size>\d+|-)"
    ),
)

ELB = LineFormat(
    "an AWS load balancer's log",  # an Application Load Balancer's line begins with the protocol
    Layout(
        r"^(?:[a-z0-9]+\s+)?(?P<time_iso8601>\d{4}-\S+)\s+\S+\s+(?P<remote_addr>\S+):\d+\s+\S+(?:\s+-?[\d.]+){3}"
        rf'\s+{_STATUS}\s+\S+\s+\d+\s+(?P<bytes_sent>\d+)\s+"(?P<request>{QUOTED})"'
        rf'(?:\s+"(?P<http_user_agent>{QUOTED})")?'
    ),
)

BUNNY = LineFormat(
    "a Bunny log",
    Layout(
        rf"^[A-Z_-]+\|{_STATUS}\|{_EPOCH}\|(?P<bytes_sent>\d+)\|\d+\|(?P<remote_addr>[^|]*)\|[^|]*"
        r"\|(?P<request_uri>[^|]+)\|[^|]*\|(?P<http_user_agent>[^|]*)",
        RANGES,
    ),
)

AKAMAI = LineFormat(
    "an Akamai DataStream log",  # the structured form; the JSON form is read by its keys
    Layout(
        rf"^(?:\S+ ){{3,4}}{_EPOCH} (?P<body_bytes_sent>\d+|-) (?P<remote_addr>{IP}|-) {_STATUS} HTTP\S*"
        r" (?P<host>\S+) (?P<request_method>[A-Z]+) (?P<uri>\S+)"
        r"(?: \d+ (?P<sent_http_content_length>\d+|-)(?: \S+){4} (?P<object_size>\d+|-)(?: (?:\d+|-)){3}"
        r" (?P<args>\S+)(?:(?: \S+){2,3} (?P<http_range>\d*-\d+|\d+-))?)?"
    ),
)

_IPV4 = r"\d+\.\d+\.\d+\.\d+"
UMASS = LineFormat(
    "a UMass trace",  # time, server, client, request kind, video, content server
    Layout(rf"^{_EPOCH}\s+{_IPV4}\s+(?P<client>{_IPV4})\s+[A-Za-z]\w*\s+(?P<video>[^\s&]+)"),
)

"""Heartbeats and reports that take the short cut are treated as the API would treat them."""

import json
import re
import socket
from urllib.parse import urlsplit

import msgspec
import pytest
from pydantic import ValidationError

from cellcache.messages import MAX_BATCH, MAX_TARGET, MAX_USER, Report, ReportRows, Request
from tests.controller.stand_ins import TOKEN, running_stage

EDGES = [None, True, -1, 0, 1.5, 2**63 - 1, 2**63, "", "a\n", "-a", "\ud800", [1], [1, 2], [1, 1e999]]
EDGES += ["a" * (limit + over) for limit in (63, 64, 128, MAX_USER, MAX_TARGET) for over in (0, 1)]


@pytest.mark.parametrize("field", ["id", *Request.model_fields])
def test_the_cheap_form_of_a_report_reads_nothing_differently(field):
    read = 0
    for value in EDGES:
        body = json.dumps({field: value, "requests": [{"time": 0, "object": "/a", field: value}]})
        try:
            cheap = msgspec.json.decode(body.replace("Infinity", "1e999"), type=ReportRows)
        except msgspec.DecodeError:
            continue
        try:
            report = Report.model_validate_json(body)
        except ValidationError:
            pytest.fail(f"only the cheap form takes {value!r}")
        assert (cheap.id, msgspec.structs.asdict(cheap.requests[0])) == (report.id, dict(report.requests[0]))
        read += 1
    assert read


def post(route, body, *fields):
    content = json.dumps(body)
    head = [f"POST {route} HTTP/1.1", f"Authorization: Bearer {TOKEN}", "Content-Type: application/json"]
    return "\r\n".join([*head, f"Content-Length: {len(content)}", *fields, "", content])


def test_answers_on_one_connection_keep_their_order(tmp_path):
    row = {"time": 0, "object": "/a"}
    cell = {"id": "a", "public_url": "http://127.0.0.1:9", "peer_url": "http://127.0.0.1:9", "capacity": 1}
    requests = [
        post("/v1/cells", cell | {"boot": "1"}),
        post("/v1/cells", cell | {"boot": "2"}),
        post("/v1/cells", cell | {"boot": "1"}),
        post("/v1/requests", {"id": "large", "requests": [row] * MAX_BATCH}),
        post("/v1/requests", {"requests": [row | {"time": -1}]}),
        post("/v1/requests", {"requests": [row | {"time": "5"}]}),  # only the API reads a quoted number
        post("/v1/requests", {"id": "large", "requests": [row]}, "Connection: close"),
    ]
    with running_stage(tmp_path, heartbeat_seconds=60) as stage:
        url = urlsplit(stage.controller.url)
        with socket.create_connection((url.hostname, url.port), timeout=60) as connection:
            connection.sendall("".join(requests).encode())
            answers = connection.makefile().read()
    assert re.findall(r"HTTP/1.1 (\d+)", answers) == ["200", "200", "409", "200", "422", "200", "200"]
    assert re.findall(r'"accepted":(\d+)', answers) == [str(MAX_BATCH), "1", "0"]

"""Every route of the controller's OpenAPI document: guarded where it must be, and never a 5xx."""

import os
from functools import partial

import hypothesis
import pytest
import schemathesis
from schemathesis.checks import not_a_server_error

from cellcache.messages import MAX_BATCH
from tests.controller.stand_ins import TOKEN, running_stage

EXAMPLES = int(os.environ.get("CELLCACHE_EXAMPLES", 6))
OPEN = {
    "GET /health",
    "GET /metrics",
    "GET /steering/{protocol}",
    "GET /v1/cells",
    "GET /v1/cells/{id}",
    "GET /v1/plan",
    "GET /v1/stats",
    "GET /v1/stats/series",
    "POST /v1/fractions",
}


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    with running_stage(tmp_path_factory.mktemp("controller"), strategy="hash", heartbeat_seconds=60) as stage:
        stage.join(2)
        yield stage


def test_all_but_the_listed_routes_need_the_token(stage):
    paths = stage.read("/openapi.json")["paths"]
    routes = [(method.upper(), path) for path in paths for method in paths[path]]
    answered = {
        f"{method} {path}"
        for method, path in routes
        if stage.controller.request(method, path, headers={"Authorization": "Bearer wrong"}).status_code
        != 401
    }
    assert answered == OPEN


def test_a_report_past_its_limits_is_refused_by_name(stage):
    def refusal(*rows):
        response = stage.controller.post("/v1/requests", token=True, json={"requests": rows})
        assert (response.status_code, response.headers["content-type"]) == (422, "application/problem+json")
        return response.json()["detail"]

    assert "requests" in refusal(*[{"time": 0, "object": "/a"}] * (MAX_BATCH + 1))
    assert "user" in refusal({"time": 0, "object": "/a", "user": "u" * 257})
    assert "time" in refusal({"time": -1, "object": "/a"})


def test_schemathesis_finds_no_server_error(stage):
    schema = schemathesis.openapi.from_url(f"{stage.controller.url}/openapi.json")
    operations = [found.ok() for found in schema.get_all_operations()]
    # A plan from the made-up cells and requests comes last.
    for operation in sorted(operations, key=lambda operation: operation.label == "POST /v1/plan"):

        @hypothesis.settings(
            max_examples=1 if operation.label == "POST /v1/plan" else EXAMPLES,
            derandomize=True,
            database=None,
            deadline=None,
            suppress_health_check=list(hypothesis.HealthCheck),
        )
        @hypothesis.given(
            hypothesis.strategies.one_of(map(partial(_cases, operation), schemathesis.GenerationMode))
        )
        def try_it(case):
            if isinstance(case.body, dict) and "peer_url" in case.body:
                # The controller calls a cell's address, so that one must be ours and not a made-up host.
                case.body["peer_url"] = stage.cells[0].url
            headers = {"Authorization": f"Bearer {TOKEN}"}
            case.call_and_validate(headers=headers, checks=[not_a_server_error], timeout=120)

        try_it()
    assert "Traceback" not in stage.controller.log()


def _cases(operation, mode):
    return operation.as_strategy(generation_mode=mode)

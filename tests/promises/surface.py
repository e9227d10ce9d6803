"""The public surface as one fact a line: Python names, the command line, and the OpenAPI documents.

`python -m tests.promises.surface` adds new facts to `surface.txt`. It never takes one out.
"""

import dataclasses
import inspect
from importlib import import_module
from pathlib import Path

from pydantic import BaseModel

from cellcache_cli.main import command_names, load_command
from cellcache_loadgen.benchmarks import BENCHMARKS
from cellcache_loadgen.experiments import EXPERIMENTS
from tests.support.running import running_pool

SNAPSHOT = Path(__file__).with_name("surface.txt")
MODULES = {
    "cellcache.coding": None,
    "cellcache.planning": None,
    "cellcache.eviction": None,
    "cellcache_client": None,
    "cellcache_loadgen.traces": None,
    "cellcache_loadgen.simulation": None,
    "cellcache_loadgen.replay": None,
    "cellcache.errors": ["CellcacheError"],
    "cellcache.messages": ["Request", "Rules"],
    "cellcache_loadgen.result": ["Result"],
}


def recorded():
    return set(SNAPSHOT.read_text().splitlines()) if SNAPSHOT.exists() else set()


def current():
    with running_pool(cells=1) as pool:
        documents = {
            "controller": pool.controller.get("/openapi.json").json(),
            "cell": pool.cells[0].get("/_cellcache/openapi.json").json(),
            "origin": pool.origin.get("/_cellcache/openapi.json").json(),
        }
    routes = [fact for service, document in documents.items() for fact in _routes(service, document)]
    return {*_python(), *_commands(), *routes}


def _python():
    for name, listed in MODULES.items():
        module = import_module(name)
        for public in listed or module.__all__:
            yield from _thing(f"python {name}.{public}", getattr(module, public))


def _thing(name, thing):
    yield name
    if isinstance(thing, dict):
        return
    if inspect.isfunction(thing) or inspect.ismethod(thing):
        yield from _parameters(name, thing)
    if not inspect.isclass(thing):
        return
    if issubclass(thing, BaseModel):
        for field, about in thing.model_fields.items():
            yield f"{name}.{field}"
            yield from [] if about.is_required() else [f"{name}.{field} is optional"]
    elif dataclasses.is_dataclass(thing) or inspect.isfunction(vars(thing).get("__init__")):
        yield from _parameters(name, thing.__init__)
    for owner in (base for base in thing.__mro__ if base.__module__.startswith("cellcache")):
        for member in vars(owner):
            if not member.startswith(("_", "model_")):
                yield from _thing(f"{name}.{member}", getattr(thing, member, None))


def _parameters(name, function):
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for place, each in enumerate(parameters):
        where = f" at {place}" if each.kind is each.POSITIONAL_OR_KEYWORD else ""
        yield f"{name}({each.name}{where})"
    yield f"{name} needs {[each.name for each in parameters if each.default is each.empty]}"


def _commands():
    yield from (f"command bench {name}" for name in BENCHMARKS)
    yield from (f"command reproduce {name}" for name in EXPERIMENTS)
    for name in command_names():
        parameters = load_command(name).params
        yield f"command {name} needs {[each.opts[0] for each in parameters if each.required]}"
        for each in parameters:
            yield from (f"command {name} {flag}" for flag in [*each.opts, *each.secondary_opts])


def _routes(service, document):
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            route = f"route {service} {method.upper()} {path}"
            parameters = operation.get("parameters", [])
            yield f"{route} needs {[each['name'] for each in parameters if each.get('required')]}"
            yield from (f"{route} takes {each['in']} {each['name']}" for each in parameters)
            bodies = {status: each for status, each in operation["responses"].items() if status[0] == "2"}
            for part, body in {"body": operation.get("requestBody", {}), **bodies}.items():
                schema = body.get("content", {}).get("application/json", {}).get("schema", {})
                yield from (f"{route} {part} {key}" for key in _keys(schema, document, "$"))


def _keys(schema, document, path):
    if "$ref" in schema:
        schema = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
    if "type" in schema and schema["type"] != "null":
        yield f"{path}: {schema['type']}"
    for name, inner in schema.get("properties", {}).items():
        yield from _keys(inner, document, f"{path}.{name}")
    for inner in schema.get("anyOf", []):
        yield from _keys(inner, document, path)
    for inner in (schema.get("items"), schema.get("additionalProperties")):
        if isinstance(inner, dict):
            yield from _keys(inner, document, f"{path}[]")


if __name__ == "__main__":
    SNAPSHOT.write_text("".join(f"{fact}\n" for fact in sorted(recorded() | current())))

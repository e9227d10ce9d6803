"""The files of deploy/, checked by their engines' own validators and against cellcache's options."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from kubernetes_validate import validate
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from cellcache_cli.defaults import options_of, read_defaults
from cellcache_cli.flags import build
from cellcache_cli.main import command_names, load_command
from cellcache_services.cell.settings import CellSettings

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def check(program, *arguments, **variables):
    if not shutil.which(program):
        pytest.skip(f"needs {program}")
    done = subprocess.run([program, *arguments], env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def documents(name):
    return list(yaml.safe_load_all((DEPLOY / "kubernetes" / name).read_text()))


def resources(kind=None):
    [kustomization] = documents("kustomization.yaml")
    every = [resource for name in kustomization["resources"] for resource in documents(name)]
    return [resource for resource in every if kind in (None, resource["kind"])]


def test_kubernetes_manifests_follow_the_api_schemas():
    assert len(resources()) == 10
    for resource in resources():
        validate(resource, "1.33", strict=True)


def test_kubernetes_pods_use_nothing_of_their_node():
    """The baseline policy refuses host ports, and a node's address is internal and may be IPv6."""
    pods = yaml.safe_dump([each["spec"]["template"] for each in resources("StatefulSet")])
    assert not re.search("hostPort|hostNetwork|hostPath|hostIP|privileged", pods)


def test_in_kubernetes_each_cells_public_url_leads_to_that_cell():
    [kustomization], [ingress] = documents("kustomization.yaml"), resources("Ingress")
    domain = dict(pair.split("=") for pair in kustomization["configMapGenerator"][0]["literals"])["domain"]
    [cells] = (
        each["spec"] for each in resources("StatefulSet") if each["metadata"]["name"].endswith("-cell")
    )
    variables = {
        each["name"]: each.get("value") for each in cells["template"]["spec"]["containers"][0]["env"]
    }
    backends = {rule["host"]: rule["http"]["paths"][0]["backend"] for rule in ingress["spec"]["rules"]}
    selectors = {each["metadata"]["name"]: each["spec"]["selector"] for each in resources("Service")}
    for pod in (f"cellcache-cell-{number}" for number in range(cells["replicas"])):
        url = variables["CELLCACHE_PUBLIC_URL"].replace("$(CELLCACHE_ID)", pod).replace("$(DOMAIN)", domain)
        service = backends[url.removeprefix("https://")]["service"]["name"]
        assert selectors[service] == {"statefulset.kubernetes.io/pod-name": pod}


def test_the_swarm_stack_loads():
    stack = check(
        "docker",
        "stack",
        "config",
        "-c",
        DEPLOY / "swarm" / "stack.yml",
        IMAGE="image",
        ORIGIN="http://origin",
    )
    assert yaml.safe_load(stack)["services"]["cell"]["deploy"]["mode"] == "global"


def test_the_systemd_unit_is_sound(tmp_path):
    unit = (DEPLOY / "systemd" / "cellcache@.service").read_text()
    (tmp_path / "cellcache@cell.service").write_text(
        unit.replace("/opt/cellcache/bin/cellcache", sys.executable)
    )
    assert "%d" not in unit, "systemd knows it only from 251"
    assert "cellcache@" not in check("systemd-analyze", "verify", tmp_path / "cellcache@cell.service")


def test_a_cell_without_llvmlite_says_so_at_start(tmp_path):
    hidden = "import sys; sys.modules['llvmlite'] = None; from cellcache_cli.main import main; main()"
    cell = ["serve", "cell", "--origin", "http://127.0.0.1:1", "--port", "0"]
    done = subprocess.run([sys.executable, "-c", hidden, *cell], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode
    [line] = done.stderr.splitlines()
    assert "32-bit ARM" in line


def test_the_sample_configuration_makes_a_cell():
    arguments = ["--config", str(DEPLOY / "systemd" / "cellcache.toml")]
    cell = build(CellSettings, read_defaults(load_command("serve cell"), arguments, command_names()))
    assert (cell.host, cell.port, cell.capacity) == ("0.0.0.0", 8001, 100 << 30)


def test_every_variable_that_a_deployment_sets_is_an_option():
    known = {
        option.envvar
        for service in ("controller", "cell")
        for option in options_of(load_command(f"serve {service}")).values()
    }
    for file in [ROOT / "Dockerfile", ROOT / "docker-compose.yml", *DEPLOY.glob("*/*")]:
        assert set(re.findall(r"CELLCACHE_[A-Z_]+", file.read_text())) <= known, file


def test_prometheus_takes_the_configuration_and_alerts_fire_when_they_should():
    check("promtool", "check", "config", DEPLOY / "prometheus" / "prometheus.yml")
    check("promtool", "test", "rules", Path(__file__).with_name("alerts.test.yml"))


def test_alerts_name_metrics_that_the_services_expose(start_pool):
    pool = start_pool(cells=1)
    exposed = pool.cells[0].get("/_cellcache/metrics").text + pool.controller.get("/metrics").text
    named = set(re.findall(r"cellcache_\w+", (DEPLOY / "prometheus" / "alerts.yml").read_text()))
    assert named <= set(re.findall(r"^\w+", exposed, re.MULTILINE))


@pytest.mark.parametrize(
    ("lock", "extras"), [("full", ["postgres"]), ("dev", ["postgres", "dask", "bench", "dev"])]
)
def test_the_pins_cover_the_declared_dependencies(lock, extras):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = project["dependencies"] + [
        line for extra in extras for line in project["optional-dependencies"][extra]
    ]
    text = (ROOT / "requirements" / f"{lock}.txt").read_text()
    assert "://" not in text
    pins = dict(re.findall(r"^([\w.-]+)==(\S+)", text, re.MULTILINE))
    for requirement in map(Requirement, declared):
        if requirement.name != "cellcache":
            pin = pins.get(canonicalize_name(requirement.name))
            assert pin and pin in requirement.specifier, f"{requirement}: run `make lock`"

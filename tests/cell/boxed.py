"""Stories that change a box's network or mounts. `test_half_failures` runs each in new namespaces."""

import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from cellcache.sizes import KIB, MIB
from tests.cell.scripted_origin import scripted_origin
from tests.controller.stand_ins import running_service
from tests.support.waiting import wait_until


def run(command):
    subprocess.run(command.split(), check=True)


def address(folder):
    """A cell starts before its network is up and its controller's name resolves."""
    hosts = folder / "hosts"
    hosts.write_text("")
    run(f"mount --bind {hosts} /etc/hosts")
    options = {"host": "0.0.0.0", "controller": "http://controller.test:9"}
    with running_service("cell", folder / "cell", **options) as cell:
        cell.health_path = "/_cellcache/metrics"
        cell.start()

        def announces(host):
            wait_until(
                lambda: f"//{host}:" in cell.get("/_cellcache/stats", token=True).json()["public_url"], host
            )

        announces("127.0.0.1")
        hosts.write_text("127.0.1.1 controller.test\n")
        run("ip link add lan type veth peer name backhaul")
        for interface, own in (("lan", "10.1.0.5/24"), ("backhaul", "10.2.0.5/24")):
            run(f"ip link set {interface} up")
            run(f"ip address add {own} dev {interface}")
        announces("10.1.0.5")
        hosts.write_text("10.2.0.9 controller.test\n")
        announces("10.2.0.5")


def small_disk(folder):
    """The file system is a hundredth of the capacity, and what is popular changes."""
    run(f"mount -t tmpfs -o size={16 * MIB} small {folder}")
    with (
        scripted_origin() as origin,
        running_service("cell", folder / "cell", origin=origin.url, capacity="1600MiB") as cell,
    ):
        cell.start()

        def all_are_hits(paths):
            before = len(origin.targets)
            for path in paths:
                assert cell.get(path).content == origin.resources[path].body
                cell.post("/_cellcache/flush", token=True)
            return len(origin.targets) == before

        for number in range(60):
            origin.publish(f"/old-{number}.mp4", 400 * KIB)
        assert not all_are_hits([f"/old-{number}.mp4" for number in range(60)])
        new = [f"/new-{number}.mp4" for number in range(10)]
        for path in new:
            origin.publish(path, 400 * KIB)

        def are_on_disk():
            all_are_hits(new)
            stored = []
            for file in folder.glob("cell/pieces/*/*"):
                with suppress(FileNotFoundError):
                    stored.append(file.read_bytes()[:1000])
            return all(any(path.encode() in header for header in stored) for path in new)

        wait_until(are_on_disk, "the new videos to take the place of old ones")
        wait_until(lambda: "less than --capacity" in cell.log(), "the warning")


if __name__ == "__main__":
    assert [name for _, name in socket.if_nameindex() if name.startswith(("e", "w"))] == [], (
        "not in a namespace"
    )
    run("ip link set lo up")
    globals()[sys.argv[1]](Path(sys.argv[2]))

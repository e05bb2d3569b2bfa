"""Hosts as network namespaces on one private bridge, each behind a link whose delay is real.

Needs root, iproute2, vde-switch and vde-wirefilter.
"""

import os
import subprocess
from pathlib import Path

from clusters import kill
from support import wait_until


def ip(*arguments):
    subprocess.run(["ip", *map(str, arguments)], check=True)


class Network:
    def __init__(self, processes, folder, hosts):
        self.processes, self.folder, self.prefix = processes, Path(folder), f"gridfas{os.getpid()}-"
        self.addresses = {host: f"10.77.0.{number}" for number, host in enumerate(hosts, 1)}
        self._wires = []
        for name in ("switch", *hosts):
            ip("netns", "add", self.prefix + name)
            processes.callback(ip, "netns", "delete", self.prefix + name)
            self.ip(name, "link set lo up")
            (self.folder / name).mkdir()
        self.ip("switch", "link add lan up type bridge")
        for host, address in self.addresses.items():
            self.ip("switch", f"link add {host}-0 up type veth peer name eth0 netns {self.prefix}{host}")
            self.ip(host, f"address add {address}/24 dev eth0")
            self.ip(host, "link set eth0 up")
            self.ip("switch", f"link set {host}-0 master lan")

    def ip(self, host, command):
        ip("-n", self.prefix + host, *command.split())

    def on(self, host, *command):
        """The command as run on a host, in a /mnt that no other host sees."""
        private = f'mount --bind {self.folder / host} /mnt && cd /mnt && exec "$@"'
        return ["ip", "netns", "exec", self.prefix + host, "sh", "-c", private, "sh", *map(str, command)]

    def add_wires(self, hosts):
        """Route each host's link through a pair of taps, which `delay` joins."""
        self._wired = hosts
        for host in hosts:
            self.ip("switch", f"link add {host}-br up type bridge")
            self.ip("switch", f"link set {host}-0 master {host}-br")
            for tap, bridge in ((f"{host}-a", f"{host}-br"), (f"{host}-b", "lan")):
                self.ip("switch", f"tuntap add {tap} mode tap")
                self.ip("switch", f"link set {tap} up master {bridge}")
            socket = self.folder / f"{host}.vde"
            hub = f"sleep infinity | vde_switch --hub --tap {host}-a --sock {socket}"
            self.processes.start(*self.on("switch", "sh", "-c", hub))
            wait_until((socket / "ctl").exists)

    def delay(self, milliseconds):
        """In each direction."""
        for wire in self._wires:
            kill(wire)
        filters = (
            f"sleep infinity | wirefilter -v {self.folder}/{h}.vde:tap://{h}-b -d {milliseconds}" for h in self._wired
        )
        self._wires = [self.processes.start(*self.on("switch", "sh", "-c", command)) for command in filters]

    def cut(self, host, cut):
        self.ip("switch", f"link set {host}-0 {'down' if cut else 'up'}")

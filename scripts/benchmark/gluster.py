"""A GlusterFS volume of two bricks. It needs network, mount and process namespaces of its own."""

import os
import time
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

from rig import Failed, Rig

# Gluster refuses a brick at a loopback address.
ADDRESS = "192.0.2.1"
NAME = "team"
# The bricks count these when they drop an inode or a descriptor; no client waits for them.
NOT_CALLS = {"FORGET", "RELEASE", "RELEASEDIR"}


class Volume:
    def __init__(self, rig: Rig, replicated: bool, settings: list[str]) -> None:
        if os.getpid() != 1:
            raise Failed("this would cover the machine's own /run; start it through scripts/bench-cluster")
        self.rig = rig
        rig.run("ip", "link", "set", "lo", "up")
        rig.run("ip", "address", "add", f"{ADDRESS}/32", "dev", "lo")
        for name, place in ("run", "/run"), ("state", "/var/lib/glusterd"), ("logs", "/var/log/glusterfs"):
            rig.run("mount", "--no-mtab", "--bind", rig.directory(name), place)
        rig.spawn("glusterd", "--no-daemon")
        rig.until(Path("/run/glusterd.socket").exists, time.monotonic(), 0.1)
        layout = ["replica", "2"] if replicated else []
        bricks = [f"{ADDRESS}:{rig.directory(f'brick{number}')}" for number in range(2)]
        self.ask("create", NAME, *layout, *bricks, "force")
        for setting in settings:
            self.ask("set", NAME, *setting.split("=", 1))
        self.ask("start", NAME)

    def ask(self, *words: str) -> str:
        return self.rig.run("gluster", "--mode=script", "volume", *words)

    def client(self, name: str, options: list[str]) -> Path:
        """Mounts the volume with a process and caches of its own, as another machine would."""
        path = self.rig.directory(name)
        source = f"--volfile-server={ADDRESS}", f"--volfile-id={NAME}"
        self.rig.serve(path, "glusterfs", "--no-daemon", *source, *options, path)
        self.rig.run("stat", path)
        return path

    def calls_during(self, seconds: float) -> Counter[str]:
        """What reaches the bricks from all clients, by kind of call."""
        self.ask("profile", NAME, "start")
        self.ask("profile", NAME, "info", "clear")
        time.sleep(seconds)
        profile = ElementTree.fromstring(self.ask("profile", NAME, "info", "cumulative", "--xml"))
        calls: Counter[str] = Counter()
        for row in profile.iterfind(".//cumulativeStats/fopStats/fop"):
            kind = row.findtext("name", "")
            if kind not in NOT_CALLS:
                calls[kind] += int(row.findtext("hits", ""))
        return calls

"""Times how soon a save and a large file show on a neighbour, and `scp` of that file between the same two hosts.

The hosts are network namespaces joined by a veth pair. Run it through scripts/bench-nearby, which makes the first.
"""

import argparse
import json
import os
import statistics
import time
from pathlib import Path

from rig import Rig
from systems import STASHFS

SAVES = 10


class Host:
    def __init__(self, rig: Rig, name: str, inside: list[str]) -> None:
        self.rig, self.inside, self.path = rig, inside, rig.directory(name)
        rig.serve(self.path, *inside, STASHFS, "mount", "-f", "-o", f"device={name},nearby=on", rig.server, self.path)
        self.ask("pin", ".")
        self.ask("disconnect")
        self.fingerprint = json.loads(self.ask("--json", "devices"))[0]["fingerprint"]

    def ask(self, *words: str) -> str:
        return self.rig.run(*self.inside, STASHFS, "-C", self.path, *words)

    def await_neighbour(self, words: str) -> None:
        self.rig.until(lambda: words in self.ask("nearby"), time.monotonic(), 0.1)


def second_host(rig: Rig) -> list[str]:
    """Returns the words that run a command there."""
    rig.run("mount", "-t", "tmpfs", "run", "/run")
    Path("/run/far").touch()
    rig.run("unshare", "--net=/run/far", "true")
    rig.run("ip", "link", "add", "near", "type", "veth", "peer", "name", "far", "netns", "/run/far")
    far = ["nsenter", "--net=/run/far"]
    for inside, link, address in (([], "near", "192.0.2.1/24"), (far, "far", "192.0.2.2/24")):
        rig.run(*inside, "ip", "address", "add", address, "dev", link)
        rig.run(*inside, "ip", "link", "set", link, "up")
    return far


def start_sshd(rig: Rig, far: list[str]) -> list[object]:
    """Returns the options with which scp gets in."""
    key, settings = rig.root / "key", rig.root / "sshd_config"
    rig.run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
    Path("/run/sshd").mkdir()
    lines = [f"HostKey {key}", f"AuthorizedKeysFile {key}.pub", "StrictModes no", "Subsystem sftp internal-sftp"]
    settings.write_text("\n".join([*lines, "PidFile none", ""]))
    rig.spawn(*far, "/usr/sbin/sshd", "-D", "-f", settings)
    rig.until(lambda: ":22 " in rig.run(*far, "ss", "-ltn"), time.monotonic(), 0.1)
    return ["-q", "-F", os.devnull, "-i", key, "-oStrictHostKeyChecking=no", f"-oUserKnownHostsFile={os.devnull}"]


def arrival(rig: Rig, path: Path, size: int) -> float:
    """Seconds until the file shows with this size."""
    begun = time.monotonic()
    rig.until(lambda: path.exists() and path.stat().st_size == size, begun, 0.02)
    return time.monotonic() - begun


def measure(rig: Rig, mebibytes: int) -> dict[str, list[float]]:
    far = second_host(rig)
    scp = start_sshd(rig, far)
    (rig.server / "notes").write_text("")
    ann, bob = Host(rig, "ann", []), Host(rig, "bob", far)
    for host, other in ((ann, bob), (bob, ann)):
        host.await_neighbour(other.fingerprint)
        host.ask("devices", "--trust", other.fingerprint)
    ann.await_neighbour("(paired)")

    times: dict[str, list[float]] = {"a save": [], "scp": [], "stashfs": []}
    for number in range(1, SAVES + 1):
        (ann.path / "notes").write_text("line\n" * number)
        times["a save"].append(arrival(rig, bob.path / "notes", 5 * number))
    for run in range(3):
        source, copy, name = rig.root / "source", rig.root / "copy", f"large{run}"
        rig.run("dd", "if=/dev/urandom", f"of={source}", "bs=1M", f"count={mebibytes}", "conv=fsync")
        times["scp"].append(rig.timed("scp", *scp, source, f"192.0.2.2:{copy}"))
        copy.unlink()
        os.sync()
        # As for scp, the file is on the sender's disk when the clock starts.
        rig.run("dd", f"if={source}", f"of={ann.path / name}", "bs=1M", "conv=fsync")
        times["stashfs"].append(arrival(rig, bob.path / name, mebibytes << 20))
        rig.run("cmp", source, bob.path / name)
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mebibytes", type=int, default=1024, help="the large file's size")
    with Rig(1, 300) as rig:
        for name, seconds in measure(rig, parser.parse_args().mebibytes).items():
            print(f"{name:8} median {statistics.median(seconds):.2f} s, from {min(seconds):.2f} to {max(seconds):.2f}")


if __name__ == "__main__":
    main()

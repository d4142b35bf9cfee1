"""Measures one mount of a local share with many small files, 50 to a directory.

Each step reports its time, the longest that a read of a cached file elsewhere had to wait, and the peak memory of
daemon and worker since they were started. The large directory has half as many files as the tree.
"""

import argparse
import contextlib
import multiprocessing
import os
import time
from collections.abc import Iterator
from multiprocessing.connection import Connection
from pathlib import Path

from rig import Failed, Rig, run_script
from systems import STASHFS
from trees import KIB, age, holds, put

PROBE = "apart/probe"
PROBE_PAUSE = 0.01
IDLE_SECONDS = 20


def probe(path: Path, parent: Connection) -> None:
    """Reads the file until it is asked for the longest wait. It has a process of its own, so Python adds no wait."""
    longest = 0.0
    while not parent.poll(PROBE_PAUSE):
        begun = time.monotonic()
        path.read_bytes()
        longest = max(longest, time.monotonic() - begun)
    parent.send(longest)


class Mount:
    def __init__(self, rig: Rig) -> None:
        self.rig, self.path = rig, rig.directory("work")
        self.start()

    def start(self) -> None:
        self.rig.serve(self.path, STASHFS, "mount", "-f", self.rig.server, self.path)
        self.daemon = self.rig.children[-1]

    def stop(self) -> None:
        self.rig.run("umount", self.path)
        self.daemon.wait(self.rig.limit)

    def do(self, *words: str) -> None:
        self.rig.timed(STASHFS, "-C", self.path, *words)

    def processes(self) -> list[Path]:
        daemon = Path(f"/proc/{self.daemon.pid}")
        workers = (pid for thread in daemon.glob("task/*/children") for pid in thread.read_text().split())
        return [daemon, *(Path("/proc", pid) for pid in workers)]

    def peak_mib(self) -> float:
        rows = (row.split() for process in self.processes() for row in (process / "status").read_text().splitlines())
        return sum(int(row[1]) for row in rows if row[0] == "VmHWM:") / KIB

    def cpu_seconds(self) -> float:
        rows = ((process / "stat").read_text().rpartition(")")[2].split() for process in self.processes())
        return sum(int(ticks) for row in rows for ticks in row[11:13]) / os.sysconf("SC_CLK_TCK")

    @contextlib.contextmanager
    def step(self, name: str) -> Iterator[None]:
        ours, theirs = multiprocessing.Pipe()
        multiprocessing.Process(target=probe, args=(self.path / PROBE, theirs), daemon=True).start()
        theirs.close()
        begun = time.monotonic()
        yield
        seconds = time.monotonic() - begun
        ours.send(None)
        print(f"| {name} | {seconds:.1f} s | {ours.recv():.2f} s | {self.peak_mib():.0f} MiB |", flush=True)


def expect(is_right: bool, failure: str) -> None:
    if not is_right:
        raise Failed(failure)


def work(rig: Rig, mount: Mount, names: list[str]) -> None:
    with mount.step("pin the tree"):
        mount.do("pin", "tree")
    mount.do("unpin", "tree")
    with mount.step("list all of it"):
        found = sum(len(files) for _, _, files in os.walk(mount.path / "tree"))
        expect(found == len(names), "the walk lacks a file")
    mount.do("disconnect")
    edits = dict.fromkeys(names[::10], b"edited")
    with mount.step("edit a tenth offline"):
        put(mount.path, edits)
    with mount.step("replay that"):
        mount.do("reconnect")
    expect(holds(rig.server, edits), "the share lacks an edit")
    with mount.step("fill the large directory, and send it"):
        put(mount.path, {f"large/{number}": b"x" for number in range(len(names) // 2)})
        mount.do("sync", "--timeout", f"{rig.limit}s")
    expect(len(os.listdir(rig.server / "large")) == len(names) // 2, "the share lacks a new file")
    with mount.step("send one save"):
        put(mount.path, {"one": b"1"})
        rig.until((rig.server / "one").exists, time.monotonic(), PROBE_PAUSE)
    with mount.step("settle"):
        time.sleep(IDLE_SECONDS)


def report_idle(mount: Mount) -> None:
    before = mount.cpu_seconds()
    time.sleep(IDLE_SECONDS)
    print(f"| idle: {(mount.cpu_seconds() - before) / IDLE_SECONDS:.2%} of a core | | | |", flush=True)


def come_back(rig: Rig, mount: Mount, names: list[str]) -> None:
    mount.stop()
    begun = time.monotonic()
    mount.start()
    (mount.path / names[-1]).read_bytes()
    print(f"| mount again, and read a file | {time.monotonic() - begun:.2f} s | | |", flush=True)
    with mount.step("list the large directory"):
        expect(len(os.listdir(mount.path / "large")) == len(names) // 2, "the listing lacks a file")
    with mount.step("take in a colleague's deletion of the large directory"):
        delete(rig, mount, "large")
    with mount.step("take in a colleague's deletion of the tree"):
        delete(rig, mount, "tree")


def delete(rig: Rig, mount: Mount, name: str) -> None:
    (rig.server / name).rename(rig.root / f"deleted-{name}")
    rig.until(lambda: name not in os.listdir(mount.path), time.monotonic(), 0.1)


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/bench-scale", description=__doc__)
    parser.add_argument("files", type=int, nargs="?", default=100_000, help="in the tree (%(default)s)")
    files = parser.parse_args().files
    if files < 10:
        parser.error("it takes at least 10 files")
    names = [f"tree/a{number // 5000}/b{number // 50}/file-{number}.txt" for number in range(files)]
    with Rig(scale=1, limit=3600) as rig:
        put(rig.server, {name: name.encode() * 8 for name in [*names, PROBE]})
        age(rig.server)
        os.sync()
        mount = Mount(rig)
        (mount.path / PROBE).read_bytes()
        print(f"| {files:,} files | time | longest wait | peak memory |\n|---|---|---|---|")
        work(rig, mount, names)
        report_idle(mount)
        come_back(rig, mount, names)
    return 0


if __name__ == "__main__":
    run_script("scripts/bench-scale", main, if_over="a step took over an hour")

"""Counts the saves that many mounts lose on one GlusterFS volume, and then the calls that they make while idle.

Each mount has a Gluster client of its own, pins the whole share, and edits a few files as in scripts/bench-team. A save
is lost if, after `sync`, it is neither on the share nor in a file that its mount lists as a conflict. Idle calls are
those that reach the bricks, by `gluster volume profile`.
"""

import argparse
import json
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from gluster import Volume
from rig import Rig, run_script
from systems import STASHFS
from team import blank_files, edit
from trees import age, put, sources

FILES = 4
UNEDITED_FILES = 100
REST_SECONDS = 10
LONGEST_ABSENCE = 15


def ask(rig: Rig, mount: Path, *words: str) -> Any:
    return json.loads(rig.run(STASHFS, "-C", mount, "--json", *words))


def sync(rig: Rig, mount: Path) -> None:
    rig.run(STASHFS, "-C", mount, "sync", "--timeout", f"{rig.limit}s", codes=(0, 4))


def read_again_if_missing(path: Path) -> str:
    """On GlusterFS a name is absent for a moment while another client renames a file onto it."""
    begun = time.monotonic()
    try:
        return path.read_text()
    except FileNotFoundError:
        while not path.exists() and time.monotonic() - begun < LONGEST_ABSENCE:
            time.sleep(0.05)
        print(f"{path} was missing for {time.monotonic() - begun:.1f} s", flush=True)
        return path.read_text()


def save_together(rig: Rig, mounts: list[Path], saves: int) -> dict[Path, list[str]]:
    """Returns the words that each mount saved."""
    with ThreadPoolExecutor(len(mounts)) as editors:
        work = {
            mount: editors.submit(edit, mount, at, saves, 0.5, False, FILES, read_again_if_missing)
            for at, mount in enumerate(mounts)
        }
    with ThreadPoolExecutor(len(mounts)) as callers:
        list(callers.map(lambda mount: sync(rig, mount), mounts))
    for mount in mounts:
        sync(rig, mount)
    return {mount: words.result() for mount, words in work.items()}


def words_in(paths: list[Path]) -> set[str]:
    return {word for path in paths if path.exists() for word in path.read_text().split()}


def count_lost(rig: Rig, share: Path, saved: dict[Path, list[str]]) -> int:
    """Prints where each mount's saves are, and returns how many are nowhere."""
    edited = [share / f"{number}.txt" for number in range(FILES)]
    on_share = words_in(edited)
    total = 0
    for mount, words in saved.items():
        conflicts = ask(rig, mount, "conflicts")
        missing = set(words) - on_share
        lost = missing - words_in([mount / conflict["path"] for conflict in conflicts])
        total += len(lost)
        status = ask(rig, mount, "status")
        print(
            f"{mount.name}: {len(words) - len(missing)} saves on the share, {len(missing - lost)} in conflicts,"
            f" {len(lost)} lost {sorted(lost)}; {status['pending']} pending, {status['problems']} problems"
        )
        for conflict in conflicts:
            print(f"    {conflict['path']}: {conflict['reason']}")
    print("other files on the share:", *(path.name for path in share.iterdir() if path not in [*edited, share / "src"]))
    print(f"{total} of {sum(map(len, saved.values()))} saves are lost", flush=True)
    return total


def report_idle(volume: Volume, mounts: int, seconds: float) -> None:
    time.sleep(REST_SECONDS)
    calls = volume.calls_during(seconds)
    mount_minutes = mounts * seconds / 60
    kinds = ", ".join(f"{kind} {count / mount_minutes:.1f}" for kind, count in calls.most_common())
    print(f"an idle mount makes {calls.total() / mount_minutes:.1f} calls a minute to the bricks: {kinds}")


def measure(rig: Rig, args: argparse.Namespace) -> int:
    volume = Volume(rig, args.replicated, args.set)
    share = volume.client("first", [])
    blank_files(share, FILES, args.mounts)
    put(share, sources(UNEDITED_FILES))
    age(share)
    mounts = [rig.directory(f"machine{number}") for number in range(args.mounts)]
    for mount in mounts:
        client = volume.client(f"{mount.name}-share", args.client_option)
        rig.serve(mount, STASHFS, "mount", "-f", "-o", f"device={mount.name}", client, mount)
        rig.run(STASHFS, "-C", mount, "pin", ".")
    begun = time.monotonic()
    saved = save_together(rig, mounts, args.saves)
    print(f"saving and syncing took {time.monotonic() - begun:.0f} s")
    # A new client has nothing cached, and so shows what the bricks hold.
    lost = count_lost(rig, volume.client("last", []), saved)
    if args.idle > 0:
        report_idle(volume, len(mounts), args.idle)
    return lost


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/bench-cluster", description=__doc__)
    add = parser.add_argument
    add("--mounts", type=int, default=16, help="stashfs mounts (%(default)s)")
    add("--saves", type=int, default=100, help="by each mount, about three a second (%(default)s)")
    add("--idle", type=float, default=60, help="seconds to count idle calls for, or 0 (%(default)s)")
    add("--replicated", action="store_true", help="keep each file on both bricks, and not on one of them")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="for `gluster volume set`")
    add("--client-option", action="append", default=[], metavar="OPTION", help="as --client-option=--entry-timeout=0")
    args = parser.parse_args()
    if args.mounts < 1 or args.saves < 1:
        parser.error("--mounts and --saves must be positive")
    with Rig(scale=1, limit=120) as rig:
        return int(measure(rig, args) > 0)


if __name__ == "__main__":
    run_script("scripts/bench-cluster", main, if_over="glusterd did not start")

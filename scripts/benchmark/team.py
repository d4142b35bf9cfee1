"""Counts the saves that are lost when several laptops edit the same files over sshfs at a 20 ms round trip.

Each laptop reads a file, waits, adds a word to its own line and saves its buffer, in place or by a rename. A colleague
without stashfs does the same on the server's disk, with no wait, so as not to overwrite anybody themselves.
"""

import argparse
import json
import random
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from rig import Rig
from systems import STASHFS, distant_share

LAPTOPS = 4
FILES = 10
LINES_APART = 4
LONGEST_WAIT = 0.6


def blank_files(folder: Path, files: int, people: int) -> None:
    for number in range(files):
        (folder / f"{number}.txt").write_text("".join(f"{n}:\n" for n in range(people * LINES_APART)))


def edit(
    folder: Path,
    person: int,
    saves: int,
    by_rename: float,
    is_colleague: bool,
    files: int = FILES,
    read: Callable[[Path], str] = Path.read_text,
) -> list[str]:
    """One editor's work. Returns the words that it saved."""
    chance, words = random.Random(person), []
    for number in range(saves):
        path, wait = folder / f"{chance.randrange(files)}.txt", chance.uniform(0, LONGEST_WAIT)
        time.sleep(wait if is_colleague else 0)
        lines = read(path).splitlines()
        time.sleep(0 if is_colleague else wait)
        words.append(f"{person}-{number}")
        lines[person * LINES_APART] += f" {words[-1]}"
        written = path.with_suffix(f".{person}.tmp") if chance.random() < by_rename else path
        written.write_text("\n".join(lines) + "\n")
        written.rename(path)
    return words


def measure(rig: Rig, saves: int, colleague: str | None) -> int:
    """Prints what was lost, and returns how much."""
    blank_files(rig.server, FILES, LAPTOPS + 1)
    mounts = [rig.directory(f"laptop{number}") for number in range(LAPTOPS)]
    for mount in mounts:
        rig.serve(mount, STASHFS, "mount", "-f", distant_share(rig, f"{mount.name}-share"), mount)
    each = saves // LAPTOPS
    with ProcessPoolExecutor(LAPTOPS + 1) as editors:
        work = {mount.name: editors.submit(edit, mount, at, each, 0.5, False) for at, mount in enumerate(mounts)}
        if colleague:
            work["colleague"] = editors.submit(edit, rig.server, LAPTOPS, each, float(colleague == "rename"), True)
    for mount in mounts * 2:
        rig.run(STASHFS, "-C", mount, "sync", codes=(0, 4))
    kept = {word for path in rig.server.iterdir() for word in path.read_text().split()}
    lost = {name: len(set(words.result()) - kept) for name, words in work.items()}
    for name, count in lost.items():
        print(f"{name}: {count} of {each} saves are not on the share")
    for mount in mounts:
        status = json.loads(rig.run(STASHFS, "-C", mount, "--json", "status"))
        print(f"{mount.name}: {status['conflicts']} conflicts, {status['problems']} problems")
    print("other files on the share:", *(path.name for path in rig.server.iterdir() if not path.stem.isdigit()))
    return sum(lost.values())


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/bench-team", description=__doc__)
    parser.add_argument("--saves", type=int, default=2000, help="by all laptops together (default 2000)")
    parser.add_argument("--colleague", choices=["rename", "in-place"], help="add a colleague who saves in this way")
    args = parser.parse_args()
    with Rig(scale=1, limit=600) as rig:
        return int(measure(rig, args.saves, args.colleague) > 0)


if __name__ == "__main__":
    sys.exit(main())

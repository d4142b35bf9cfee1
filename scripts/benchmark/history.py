"""What history costs. Each workload returns figures, each with a baseline and a limit on their ratio."""

import contextlib
import json
import os
import random
import sqlite3
import time
from pathlib import Path
from typing import NamedTuple

from rig import Rig
from systems import STASHFS, mount
from trees import GIT, MIB, age, put, sources
from workloads import commit_all, grep, old_sources


class Figure(NamedTuple):
    what: str
    value: float
    baseline: float
    target: float
    unit: str = "s"


def cached_tree(rig: Rig, files: int) -> tuple[Path, int]:
    count = old_sources(rig, files)
    work = mount(rig, "stashfs-root")
    grep(rig, work, count)
    return work, count


def snapshot_seconds(rig: Rig, files: int, changes: dict[str, bytes]) -> float:
    work, _ = cached_tree(rig, files)
    rig.run(STASHFS, "-C", work, "snapshot", "first")
    os.sync()
    put(work, changes)
    return rig.timed(STASHFS, "-C", work, "snapshot", "second")


def snapshot(rig: Rig) -> list[Figure]:
    changes = sources(rig.scaled(50), seed=2)
    repository = rig.directory("repository")
    put(repository, sources(rig.scaled(5000)))
    # Git hashes again every file that is as new as its index.
    age(repository)
    commit_all(rig, repository)
    os.sync()
    put(repository, changes)
    git = rig.timed(*GIT, "commit", "-qam", "second", cwd=repository)
    with Rig(rig.scale, rig.limit) as other:
        small = snapshot_seconds(other, 500, changes)
    large = snapshot_seconds(rig, 5000, changes)
    return [
        Figure("snapshot / git commit -a", large, git, 1),
        # Constant time is taken to mean at most twice as long for ten times the files.
        Figure("snapshot / with a tenth of the files", large, small, 2),
    ]


def space(rig: Rig) -> list[Figure]:
    dice = random.Random(1)
    content = bytearray(dice.randbytes(rig.scaled(16 * MIB)))
    work = mount(rig, "stashfs-root")
    for _ in range(10):
        place = dice.randrange(len(content))
        content[place:place] = b"a small insertion"
        (work / "big").write_bytes(content)
        rig.run(STASHFS, "-C", work, "sync")
    rig.run(STASHFS, "-C", work, "gc")
    used = json.loads(rig.run(STASHFS, "-C", work, "--json", "status"))["history_bytes"]
    return [Figure("ten versions / the file's size", used / MIB, len(content) / MIB, 1.2, "MiB")]


def past(rig: Rig) -> list[Figure]:
    work, count = cached_tree(rig, 5000)
    rig.run(STASHFS, "-C", work, "snapshot", "then")

    def cold(path: Path) -> float:
        os.sync()
        Path("/proc/sys/vm/drop_caches").write_text("3")
        return grep(rig, path / "src", count)

    def compare(what: str) -> Figure:
        rig.run(STASHFS, "-C", work, "sync")
        rig.run(STASHFS, "-C", work, "gc")
        return Figure(
            f"grep of the past, {what} / of the present", cold(work / ".stashfs/snapshots/then"), cold(work), 3
        )

    unchanged = compare("still cached")
    put(work, sources(count, seed=2))
    return [unchanged, compare("since overwritten")]


def fill(database: Path, count: int) -> None:
    """Adds versions without content, 100 for each deleted file, too recent for retention to thin.

    Nodes start at 2^48 and version ids with a fixed word, far from the cache's counter and its random ids.
    """
    then, far = time.time_ns() - 86400 * 10**9, 1 << 48
    with contextlib.closing(sqlite3.connect(database)) as db:
        db.executescript(f"""
            PRAGMA synchronous = OFF;
            PRAGMA cache_size = -262144;
            BEGIN;
            CREATE TEMP TABLE made AS
                WITH RECURSIVE each(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM each WHERE n + 1 < {count})
                SELECT n, {far} + n / 100 AS node, {then} + n * 1000 AS time,
                    CAST(printf('bench%011d', n) AS BLOB) AS id FROM each;
            INSERT INTO versions (number, id, node, hash, size, mtime, time, origin, device, parents)
                SELECT {far} + n, id, node, CAST(printf('%032d', n) AS BLOB), 1, time, time, 'local', 'bench', x''
                FROM made;
            INSERT INTO holders SELECT node, time, {far} + n FROM made;
            INSERT INTO places
                SELECT node, node, 1, CAST('old' || n AS BLOB), time, time + 100000 FROM made WHERE n % 100 = 0;
            INSERT INTO looks SELECT node, time, 32768, 420, 0, 0, id, NULL, 0 FROM made;
            COMMIT;
        """)


def everyday(rig: Rig, versions: int) -> list[float]:
    """Seconds to mount, to save and sync, and to list one file's versions."""
    work = mount(rig, "stashfs-root")
    daemon = rig.children[-1]
    (work / "note").write_text("first")
    rig.run(STASHFS, "-C", work, "sync")
    rig.run(STASHFS, "unmount", work)
    rig.until(lambda: daemon.poll() is not None, time.monotonic(), pause=0.01)
    if versions:
        fill(work / ".stashfs/history.db", versions)
    os.sync()
    begun = time.monotonic()
    mount(rig, "stashfs-root").stat()
    mounted = time.monotonic()
    (work / "note").write_text("second")
    rig.timed(STASHFS, "-C", work, "sync")
    return [mounted - begun, time.monotonic() - mounted, rig.timed(STASHFS, "-C", work, "log", "note")]


def million(rig: Rig) -> list[Figure]:
    count = rig.scaled(1_000_000)
    with Rig(rig.scale, rig.limit) as other:
        empty = everyday(other, 0)
    steps = zip(("mount", "save and sync", "log"), everyday(rig, count), empty, strict=False)
    return [Figure(f"{step} with {count:,} versions / with none", full, none, 2) for step, full, none in steps]


HISTORY = {f"history-{work.__name__}": work for work in (snapshot, space, past, million)}

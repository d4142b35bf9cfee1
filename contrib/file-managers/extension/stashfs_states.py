"""What stashfs and the kernel report, as values. Nothing here touches a mount."""

from __future__ import annotations

import json
import os
import re
from dataclasses import dataclass
from enum import Enum
from pathlib import PurePosixPath
from typing import Any

# For `stashfs -C FOLDER --json console`, which answers each with a line.
QUESTIONS = b"ls\npending\nproblems\nconflicts\n"


class State(Enum):
    """The values name the emblems."""

    REMOTE = "stashfs-remote"
    HERE = "stashfs-here"
    PINNED = "stashfs-pinned"
    UNSENT = "stashfs-unsent"
    CONFLICT = "stashfs-conflict"
    PROBLEM = "stashfs-problem"


@dataclass(frozen=True)
class Entry:
    state: State
    is_folder: bool
    pinned: bool
    whole: bool


class Mounts:
    """The stashfs mounts in the text of /proc/self/mountinfo."""

    def __init__(self, table: bytes) -> None:
        self.roots: dict[str, str] = {}
        for line in table.split(b"\n"):
            if b" - fuse.stashfs " in line:
                fields = line.split(b" ")
                self.roots[unescape(fields[4])] = unescape(fields[3])

    def inside(self, path: str) -> PurePosixPath | None:
        """`path` as stashfs names it in JSON, or None outside every mount."""
        for point, root in self.roots.items():
            if path == point or path.startswith(point + "/"):
                return PurePosixPath((root + path[len(point) :]).lstrip("/"))
        return None


def unescape(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda digits: bytes([int(digits[1], 8)]), field))


def path_of(row: dict[str, Any]) -> str:
    return os.fsdecode(bytes(row["path_bytes"]) if "path_bytes" in row else row["path"].encode())


def names_leading_to(rows: list[dict[str, Any]], folder: PurePosixPath) -> set[str]:
    """The entries of `folder` that are among `rows`, or have one of them below."""
    prefix = "".join(part + "/" for part in folder.parts)
    paths = (path_of(row) for row in rows)
    return {path[len(prefix) :].partition("/")[0] for path in paths if path.startswith(prefix)}


def parse(answers: bytes, folder: PurePosixPath) -> dict[str, Entry]:
    """Each entry by its name. Raises ValueError unless all of QUESTIONS were answered."""
    listed, *lists = (json.loads(line) for line in answers.splitlines())
    pending, problems, conflicts = (names_leading_to(rows, folder) for rows in lists)
    entries = {}
    for row in listed:
        name = os.path.basename(path_of(row))
        if name in conflicts:
            state = State.CONFLICT
        elif name in problems:
            state = State.PROBLEM
        elif name in pending or row["state"] in ("pending", "local"):
            state = State.UNSENT
        elif not row["whole"]:
            # Also when pinned: an emblem must not promise what would be missing offline.
            state = State.REMOTE
        elif row["pinned"]:
            state = State.PINNED
        else:
            state = State.HERE
        entries[name] = Entry(state, row["kind"] == "dir", row["pinned"], row["whole"])
    return entries

"""The files that workloads start from."""

import os
import random
import time
from pathlib import Path

KIB, MIB = 1 << 10, 1 << 20
GIT = ["git", "-c", "user.name=n", "-c", "user.email=n@example.com", "-c", "safe.directory=*", "-c", "gc.auto=0"]


def sources(count: int, seed: int = 1) -> dict[str, bytes]:
    """A tree shaped like source code: 20 files a directory, of 1 to 16 KiB."""
    dice = random.Random(seed)
    names = (f"src/m{n // 200}/d{n // 20}/f{n}.c" for n in range(count))
    return {name: dice.randbytes(dice.randint(KIB // 2, 8 * KIB)).hex().encode() for name in names}


def put(root: Path, files: dict[str, bytes]) -> None:
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content)


def holds(root: Path, files: dict[str, bytes]) -> bool:
    try:
        return all((root / name).read_bytes() == content for name, content in files.items())
    except FileNotFoundError:
        return False


def age(root: Path) -> None:
    """Caches distrust a recent timestamp, and most files on a share are old."""
    yesterday = time.time() - 86400
    for path in root, *root.rglob("*"):
        os.utime(path, (yesterday, yesterday))

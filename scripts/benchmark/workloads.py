"""The workloads that compare systems. Each returns seconds."""

import os
import time
from pathlib import Path

from rig import Failed, Rig
from systems import STASHFS, mount, public
from trees import GIT, KIB, MIB, age, holds, put, sources


def grep(rig: Rig, path: Path, count: int) -> float:
    seconds, names = rig.call("grep", "-rL", "needle", path, limit=rig.limit, codes=(0, 1))
    if len(names.splitlines()) != count or "grep: " in names:
        raise Failed(f"grep did not read exactly {count} files: {names[-200:]}")
    return seconds


def old_sources(rig: Rig, count: int) -> int:
    put(rig.server, sources(rig.scaled(count)))
    rig.give_to_user(rig.server)
    age(rig.server)
    return rig.scaled(count)


def input_tree(rig: Rig, files: dict[str, bytes]) -> Path:
    put(rig.root / "input", files)
    rig.give_to_user(rig.root / "input")
    return rig.root / "input"


def old_big_file(rig: Rig, size: int) -> None:
    rig.run("dd", "if=/dev/urandom", f"of={rig.server}/big", "bs=1M", f"count={rig.scaled(size // MIB)}")
    age(rig.server)


def commit_all(rig: Rig, path: Path) -> None:
    for words in ["init", "-q"], ["add", "."], ["commit", "-qm", "first"]:
        rig.run(*GIT, *words, cwd=path)


def postmark(rig: Rig, system: str, sizes: tuple[int, int], files: int, transactions: int, block: int) -> float:
    script = rig.root / "postmark"
    script.write_text(
        f"set location {mount(rig, system)}\nset size {sizes[0]} {sizes[1]}\nset number {files}\n"
        f"set transactions {transactions}\nset read {block}\nset write {block}\nrun\nquit\n"
    )
    with script.open() as commands:
        seconds, output = rig.call("postmark", limit=rig.limit, stdin=commands)
    if "Error" in output:
        raise Failed(f"postmark: {output[output.index('Error') :][:200]}")
    return seconds


def postmark_small(rig: Rig, system: str) -> float:
    return postmark(rig, system, (50 * KIB, 100 * KIB), max(10, rig.scaled(1000)), max(10, rig.scaled(5000)), 512)


def postmark_large(rig: Rig, system: str) -> float:
    return postmark(rig, system, (rig.scaled(10 * MIB), rig.scaled(50 * MIB)), 10, 50, 64 * KIB)


def untar(rig: Rig, system: str) -> float:
    tree = input_tree(rig, sources(rig.scaled(5000)))
    rig.run("tar", "-C", tree, "-cf", tree / "src.tar", "src")
    return rig.timed("tar", "-C", mount(rig, system), "--no-same-owner", "-xf", tree / "src.tar")


def grep_warm(rig: Rig, system: str) -> float:
    count = old_sources(rig, 5000)
    work = mount(rig, system)
    return [grep(rig, work, count) for _ in range(3)][-1]


def git_status(rig: Rig, system: str) -> float:
    old_sources(rig, 5000)
    commit_all(rig, rig.server)
    work = mount(rig, system)
    return [rig.timed(*GIT, "-C", work, "status", "--short") for _ in range(4)][-1]


def write_1g(rig: Rig, system: str) -> float:
    return rig.timed("dd", "if=/dev/zero", f"of={mount(rig, system)}/big", "bs=64k", f"count={rig.scaled(16 * KIB)}")


def read_1g_warm(rig: Rig, system: str) -> float:
    old_big_file(rig, 1024 * MIB)
    read = "dd", f"if={mount(rig, system)}/big", "of=/dev/null", "bs=64k"
    for _ in range(2):
        rig.timed(*read)
    os.sync()
    return rig.timed(*read)


def wan_grep_cold(rig: Rig, system: str) -> float:
    count = old_sources(rig, 400)
    return grep(rig, mount(rig, system, wan=True), count)


def send(rig: Rig, system: str, work: Path, files: dict[str, bytes]) -> float:
    """From the start of a copy until the server holds every file."""
    tree = input_tree(rig, files)
    begun = time.monotonic()
    rig.timed("cp", "-r", tree / "src", work)
    if system == "stashfs":
        rig.timed(public(STASHFS), "-C", work, "sync")
    elif system == "direct":
        rig.timed("sync", "--file-system", work)
    rig.until(lambda: holds(rig.server, files), begun, pause=0.1)
    return time.monotonic() - begun


def wan_send(rig: Rig, system: str) -> float:
    return send(rig, system, mount(rig, system, wan=True), sources(rig.scaled(400)))


def wan_resave(rig: Rig, system: str) -> float:
    """Overwrites files that were read through the mount. The new line comes first, so that no save is an append."""
    count = old_sources(rig, 400)
    work = mount(rig, system, wan=True)
    grep(rig, work, count)
    revised = {name: b"// revised\n" + content for name, content in sources(count).items()}
    return send(rig, system, work, revised)


def wan_first_byte(rig: Rig, system: str) -> float:
    old_big_file(rig, 256 * MIB)
    big = mount(rig, system, wan=True) / "big"
    return rig.timed("dd", f"if={big}", "of=/dev/null", "bs=4k", "count=1", f"skip={rig.scaled(40000)}")


LOCAL = postmark_small, postmark_large, untar, grep_warm, git_status, write_1g, read_1g_warm
WAN = wan_grep_cold, wan_send, wan_resave, wan_first_byte
WORKLOADS = {work.__name__.replace("_", "-"): work for work in LOCAL + WAN}

"""Times stashfs and its peers in turn, and prints medians. Scratch files go to $TMPDIR, by default /var/tmp.

The user `nobody` mounts each system and runs the workloads, and so must be able to reach $TMPDIR and /dev/fuse. There
are three exceptions: root mounts stashfs-fstab, with setuid= for that user, and does all of stashfs-root and history.
"""

import argparse
import json
import math
import os
import platform
import re
import shlex
import signal
import sqlite3
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import chart
import report
from rig import NOBODY, STOPS, Failed, Over, Rig
from systems import RCLONE, SYSTEMS, USUAL_SYSTEMS, WAN_SYSTEMS
from workloads import WORKLOADS

from history import HISTORY

GROUPS = {
    "local": [name for name in WORKLOADS if not name.startswith("wan-")],
    "wan": [name for name in WORKLOADS if name.startswith("wan-")],
    "history": list(HISTORY),
}


def arguments() -> argparse.Namespace:
    known = [*WORKLOADS, *HISTORY]
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="WORKLOAD", help=f"by default all of: {', '.join([*GROUPS, *known])}")
    add(
        "--systems",
        default=",".join(USUAL_SYSTEMS),
        help="of %(default)s (the default) and stashfs-root; direct is the disk or bare sshfs",
    )
    add("--runs", type=int, default=3, help="measurements for each median (%(default)s)")
    add("--scale", type=float, default=1.0, help="multiplies the sizes, from 0.001 to 10 (%(default)s)")
    add("--limit", type=float, default=120.0, help="seconds for a measured step or its warm-up (%(default)s)")
    add("--write", type=Path, metavar="DIR", help="write benchmark.json, .md and .svg there, after each row")
    add("--merge", action="store_true", help="keep the other rows and columns of DIR/benchmark.json")
    add("--check-usage", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_intermixed_args()
    args.names = list(dict.fromkeys(name for word in args.names or known for name in GROUPS.get(word, [word])))
    args.systems = args.systems.split(",")
    for given, valid in (args.names, known), (args.systems, SYSTEMS):
        if unknown := [name for name in given if name not in valid]:
            parser.error(f"{unknown[0]!r} is none of {', '.join(valid)}")
    if not (args.runs > 0 and 0 < args.limit < math.inf and 0.001 <= args.scale <= 10):
        parser.error("--runs and --limit must be positive, and --scale from 0.001 to 10")
    if args.merge and not args.write:
        parser.error("--merge needs --write DIR")
    return args


def hardware() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    with Rig(1, 10) as rig:
        disk = rig.run("findmnt", "-no", "FSTYPE", "-T", tempfile.gettempdir()).split()[-1]
        rclone = rig.run(RCLONE, "version").splitlines()[0]
    processor = model[1] if model else platform.machine()
    return f"{os.cpu_count()} cores of {processor}, {memory:.0f} GiB, {disk}, Linux {platform.release()}; {rclone}"


def attempt(args: argparse.Namespace, label: str, user: int | None, work: Callable[..., Any], *given: str) -> Any:
    """The workload's result, or the words for why it has none."""
    try:
        with Rig(args.scale, args.limit, user) as rig:
            return work(rig, *given)
    except Over:
        return f"over {args.limit:g} s"
    except (Failed, OSError, sqlite3.Error) as error:
        print(f"{label}: {error}", file=sys.stderr)
        return "failed"


def compare(args: argparse.Namespace, name: str) -> dict[str, report.Cell]:
    times: dict[str, list[float]] = {
        system: [] for system in args.systems if name in GROUPS["local"] or system in WAN_SYSTEMS
    }
    ended = {}
    for _ in range(args.runs):
        for system in [system for system in times if system not in ended]:
            user = None if system == "stashfs-root" else NOBODY
            result = attempt(args, f"{name}, {system}", user, WORKLOADS[name], system)
            if isinstance(result, str):
                ended[system] = result
            else:
                times[system].append(result)
    return {system: ended.get(system) or median(times[system]) for system in times}


def history(args: argparse.Namespace, name: str) -> list[dict[str, Any]] | str:
    runs = []
    for _ in range(args.runs):
        runs.append(attempt(args, name, None, HISTORY[name]))
        if isinstance(runs[-1], str):
            return runs[-1]
    return [
        same[0]._replace(value=median(f.value for f in same), baseline=median(f.baseline for f in same))._asdict()
        for same in zip(*runs, strict=False)
    ]


def starting_results(args: argparse.Namespace) -> dict[str, Any]:
    results: dict[str, Any] = {"hardware": hardware(), "scale": args.scale, "commands": [], "speed": {}, "history": {}}
    if args.merge and (path := args.write / "benchmark.json").exists():
        earlier = json.loads(path.read_text())
        if any(earlier.get(key) != results[key] for key in ("hardware", "scale")):
            raise Failed(f"{path} is from other hardware or another scale; run without --merge")
        results = earlier
    results["commands"].append(shlex.join(["scripts/bench", *sys.argv[1:]]))
    if args.write:
        args.write.mkdir(parents=True, exist_ok=True)
    return results


def write(directory: Path, results: dict[str, Any]) -> None:
    texts = {
        "json": json.dumps(results, indent=1) + "\n",
        "md": report.markdown(results),
        "svg": chart.svg(results["speed"]),
    }
    for kind, text in texts.items():
        (directory / f"benchmark.{kind}").write_text(text, encoding="utf-8")


def main(args: argparse.Namespace) -> int:
    results, failed = starting_results(args), False
    print(results["hardware"])
    if any(name in WORKLOADS for name in args.names):
        print(" " * 16 + "".join(f"{report.NAMES[system]:>20}" for system in args.systems), flush=True)
    for name in args.names:
        if name in WORKLOADS:
            row = compare(args, name)
            failed |= "failed" in row.values()
            results["speed"].setdefault(name, {}).update(row)
            print(f"{name:16}" + "".join(f"{report.cell(row, system):>20}" for system in args.systems), flush=True)
        else:
            figures = results["history"][name] = history(args, name)
            failed |= figures == "failed"
            for cells in report.history_rows(name, figures):
                print("{:54}{:>24}{:>9}  {}".format(*cells), flush=True)
        if args.write:
            write(args.write, results)
    return int(failed)


if __name__ == "__main__":
    for stop in STOPS:
        signal.signal(stop, signal.default_int_handler)
    parsed = arguments()
    try:
        sys.exit(0 if parsed.check_usage else main(parsed))
    except KeyboardInterrupt:
        sys.exit(130)
    except (Failed, OSError, json.JSONDecodeError) as error:
        sys.exit(f"scripts/bench: {error}")

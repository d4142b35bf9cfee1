"""Prints the licence notices of the crates that the program links, from the crates' own files."""

import json
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

PROJECT = Path(__file__).resolve().parent.parent
NOTICE = re.compile(r"(licen[sc]e|copying|copyright|notice|unlicense)", re.IGNORECASE)
# Code that is bundled with no licence file beside it.
BUNDLED = {"libsqlite3-sys": "It includes SQLite, which its authors have dedicated to the public domain."}
# In the crate's sources, but not built.
UNUSED = {"sqlcipher", "tests", "examples", "benches"}


def output(*command: str) -> str:
    return subprocess.run(command, cwd=PROJECT, check=True, stdout=subprocess.PIPE, text=True).stdout


def linked_crates() -> list[dict[str, Any]]:
    """`cargo tree` knows which features are on, and `cargo metadata` where the sources are."""
    tree = output("cargo", "tree", "--locked", "--edges=normal,no-proc-macro", "--prefix=none")
    linked = {tuple(line.split()[:2]) for line in tree.splitlines()}
    host = output("rustc", "--print=host-tuple").strip()
    metadata = json.loads(output("cargo", "metadata", "--locked", "--format-version=1", f"--filter-platform={host}"))
    crates = [crate for crate in metadata["packages"] if (crate["name"], "v" + crate["version"]) in linked]
    return [crate for crate in crates if crate["source"]]


def notice_files(root: Path) -> list[Path]:
    """At any depth, since bundled C code has its own."""
    found = []
    for path in sorted(root.rglob("*")):
        parts = path.relative_to(root).parts
        is_named = any(NOTICE.match(part) for part in parts)
        if is_named and path.is_file() and path.suffix != ".rs" and UNUSED.isdisjoint(parts):
            found.append(path)
    return found


def main() -> None:
    print("stashfs links Rust's standard library (MIT OR Apache-2.0, by the Rust Project Developers) and these crates.")
    print("A text that several files share is given once.")
    first_with: dict[str, str] = {}
    for crate in linked_crates():
        name = f"{crate['name']} {crate['version']}"
        root = Path(crate["manifest_path"]).parent
        files = notice_files(root)
        if not files and not crate["license"]:
            sys.exit(f"{name} names no licence, so it cannot be packaged")
        print(f"\n{'=' * 79}\n{name}")
        print(f"Licence: {crate['license'] or 'see below'}")
        print(f"Source: https://crates.io/crates/{crate['name']}/{crate['version']}")
        if crate["authors"]:
            print(f"Authors: {', '.join(crate['authors'])}")
        if crate["name"] in BUNDLED:
            print(BUNDLED[crate["name"]])
        if not files:
            print("The crate has no licence file. The standard text of that licence applies.")
        for path in files:
            text = path.read_text(encoding="utf-8", errors="replace").strip()
            title = f"{path.relative_to(root)} of {name}"
            first = first_with.setdefault(" ".join(text.split()), title)
            print(f"\n--- {title}\n")
            print(text if first == title else f"The same as {first}.")


if __name__ == "__main__":
    main()

"""Makes office documents that were edited on two sides, and checks their merges in LibreOffice."""

import argparse
import re
import sys
from pathlib import Path

import folders
import libreoffice
import named
import pairs

MOST_LINES = 8


def make(office: libreoffice.LibreOffice, arguments: argparse.Namespace) -> int:
    cases = list(named.cases()) if arguments.named else []
    cases += pairs.cases(arguments.random, arguments.seed)
    maker = folders.Maker(office)
    for case in cases:
        if re.search(arguments.only, case.name):
            try:
                maker.make(case, arguments.path / case.name)
            except Exception as error:
                error.add_note(f"while making {case}")
                raise
    return 0


def check(office: libreoffice.LibreOffice, arguments: argparse.Namespace) -> int:
    merges = sorted(path for path in arguments.path.glob("*/merged*") if re.search(arguments.only, path.parent.name))
    wrong = 0
    for path in merges:
        lines = folders.differences(office, path)
        if lines:
            wrong += 1
            print(f"WRONG {path.relative_to(arguments.path)}", *lines[:MOST_LINES], sep="\n    ", flush=True)
    print(f"{len(merges)} merges checked, {wrong} wrong")
    return 1 if wrong else 0


def show(office: libreoffice.LibreOffice, arguments: argparse.Namespace) -> int:
    print(*folders.shows(office, arguments.path), sep="\n")
    return 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    making = commands.add_parser("make", help="write a folder for each case into PATH")
    checking = commands.add_parser("check", help="compare each PATH/CASE/merged* with what it should show")
    showing = commands.add_parser("show", help="print what the document at PATH shows")
    for command, action in ((making, make), (checking, check), (showing, show)):
        command.add_argument("path", metavar="PATH", type=lambda path: Path(path).resolve())
        command.set_defaults(action=action)
    for command in (making, checking):
        command.add_argument("--only", default="", metavar="REGEX", help="only cases whose names match")
    making.add_argument("--named", action="store_true", help="the named cases")
    making.add_argument("--random", type=int, default=0, metavar="COUNT", help="this many random pairs")
    making.add_argument("--seed", type=int, default=0, help="of the first pair; each further pair takes the next")
    arguments = parser.parse_args()
    with libreoffice.running() as office:
        return int(arguments.action(office, arguments))


if __name__ == "__main__":
    sys.exit(main())

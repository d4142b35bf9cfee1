#!/usr/bin/python3
"""Adds stashfs to your custom actions in Thunar. Thunar reads a single file of them, so no package can do that."""

import argparse
import os
import sys
from pathlib import Path
from xml.etree import ElementTree

# The action, its name, its icon, and %F for any number of files or %f for one. Thunar quotes both.
ACTIONS = [
    ("keep", "Keep offline", "emblem-stashfs-pinned", "%F"),
    ("free", "Free up space", "emblem-stashfs-remote", "%F"),
    ("versions", "Versions…", "document-open-recent", "%f"),
    ("resolve", "Resolve…", "emblem-stashfs-conflict", "%f"),
]
KINDS = ["directories", "audio-files", "image-files", "other-files", "text-files", "video-files"]


def current(own: Path) -> ElementTree.Element:
    """The user's file hides the system's, so a first one starts as a copy."""
    system = (os.environ.get("XDG_CONFIG_DIRS") or "/etc/xdg").split(":")
    for path in [own, *(Path(directory, "Thunar/uca.xml") for directory in system)]:
        if path.exists():
            try:
                return ElementTree.parse(path).getroot()
            except ElementTree.ParseError as error:
                sys.exit(f"{path}: {error}; repair it, and run this again")
    return ElementTree.Element("actions")


def add(actions: ElementTree.Element) -> None:
    for action, name, icon, files in ACTIONS:
        element = ElementTree.SubElement(actions, "action")
        fields = {
            "icon": icon,
            "name": name,
            "submenu": "stashfs",
            "unique-id": f"stashfs-{action}",
            "command": f"stashfs-menu {action} {files}",
            "patterns": "*",
        }
        for tag, text in fields.items():
            ElementTree.SubElement(element, tag).text = text
        for kind in KINDS:
            ElementTree.SubElement(element, kind)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--remove", action="store_true", help="take them out again")
    arguments = parser.parse_args()
    own = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config", "Thunar/uca.xml").resolve()
    actions = current(own)
    for element in list(actions):
        if element.findtext("unique-id", "").startswith("stashfs-"):
            actions.remove(element)
    if not arguments.remove:
        add(actions)
    ElementTree.indent(actions)
    own.parent.mkdir(parents=True, exist_ok=True)
    staged = own.with_suffix(".new")
    ElementTree.ElementTree(actions).write(staged, encoding="UTF-8", xml_declaration=True)
    staged.replace(own)
    print(f"Wrote {own}. Thunar reads it at its next start: run `thunar -q`.")


if __name__ == "__main__":
    main()

"""A second extension for the test: it reports what the first gives Nautilus, and chooses from its menu."""

import json
import os
from pathlib import Path
from typing import Any

import stashfs_extension
from gi.repository import GLib, Nautilus

HOME = Path.home()
files: dict[str, Any] = {}
emblems: dict[str, str] = {}
providers: list[Any] = []
add_emblem = Nautilus.FileInfo.add_emblem
update_file_info = stashfs_extension.StashfsExtension.update_file_info


def record_emblem(file: Any, emblem: str) -> None:
    add_emblem(file, emblem)
    emblems[file.get_name()] = emblem


def record_file(provider: Any, file: Any) -> None:
    providers[:] = [provider]
    files[file.get_name()] = file
    emblems.pop(file.get_name(), None)
    update_file_info(provider, file)


def menu_of(name: str) -> dict[str, Any]:
    return {item.props.label: item for item in providers[0].get_file_items([files[name]])}


def tick() -> bool:
    (HOME / "emblems.new").write_text(json.dumps(emblems))
    os.replace(HOME / "emblems.new", HOME / "emblems")
    choice = HOME / "choice"
    if choice.exists():
        name, label = json.loads(choice.read_text())
        menu = menu_of(name)
        (HOME / "menu").write_text("|".join(menu))
        menu[label].activate()
        choice.unlink()
    return True


Nautilus.FileInfo.add_emblem = record_emblem
stashfs_extension.StashfsExtension.update_file_info = record_file  # type: ignore[method-assign,assignment]
GLib.timeout_add(100, tick)

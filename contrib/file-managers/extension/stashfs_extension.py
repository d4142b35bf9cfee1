"""Emblems and a menu for stashfs mounts in Nautilus, Nemo and Caja. The files beside this one belong to it."""

from __future__ import annotations

import os
import sys
from typing import Any

from gi.repository import Gio, GLib, GObject
from stashfs_folders import Folders
from stashfs_states import Entry, Mounts, State

# Each file manager imports its own bindings before it loads an extension.
BINDINGS = ("gi.repository.Nautilus", "gi.repository.Nemo", "gi.repository.Caja")
host: Any = next(sys.modules[name] for name in BINDINGS if name in sys.modules)

LABELS = {"keep": "Keep offline", "free": "Free up space", "versions": "Versions…", "resolve": "Resolve…"}


def actions_for(entries: list[Entry | None]) -> list[str]:
    """What the menu offers for a selection. An entry is None while its state is not known."""
    actions = []
    if any(entry is None or not (entry.pinned and entry.whole) for entry in entries):
        actions.append("keep")
    # Part of a file or a folder may be here even if it is not whole.
    actions.append("free")
    if len(entries) == 1:
        actions.append("versions")
        if entries[0] and entries[0].state in (State.CONFLICT, State.PROBLEM):
            actions.append("resolve")
    return actions


class StashfsExtension(GObject.GObject, host.InfoProvider, host.MenuProvider):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__()
        self.folders = Folders()
        self.mounts = Mounts(b"")
        self.table = open("/proc/self/mountinfo", "rb", buffering=0)
        self.read_mounts()
        GLib.io_add_watch(self.table.fileno(), GLib.PRIORITY_HIGH, GLib.IOCondition.PRI, self.read_mounts)

    def read_mounts(self, *_: object) -> bool:
        self.table.seek(0)
        mounts = Mounts(self.table.readall())
        if mounts.roots != self.mounts.roots:
            self.mounts = mounts
            self.folders.wake()
        return True

    def path_of(self, file: Any) -> str | None:
        """None outside stashfs mounts."""
        if not self.mounts.roots or file.get_uri_scheme() != "file":
            return None
        path: str = file.get_location().get_path()
        return None if self.mounts.inside(path) is None else path

    def update_file_info(self, file: Any) -> None:
        path = self.path_of(file)
        if path is None:
            return
        parent, name = os.path.split(path)
        inside = self.mounts.inside(parent)
        # The mount's own folder has no emblem, so that the folder around it costs nothing.
        if inside is None:
            return
        entry = self.folders.use(parent, inside).show(name, file)
        if entry:
            file.add_emblem(entry.state.value)

    # Nautilus 4 leaves out the window, which the others pass first.
    def get_file_items(self, *arguments: Any) -> list[Any]:
        return self.menu("selection", arguments[-1])

    def get_background_items(self, *arguments: Any) -> list[Any]:
        folder = arguments[-1]
        self.folders.enter(self.path_of(folder))
        return self.menu("background", [folder])

    def menu(self, place: str, files: list[Any]) -> list[Any]:
        paths = []
        entries = []
        for file in files:
            path = self.path_of(file)
            if path is None:
                return []
            paths.append(path)
            entries.append(self.folders.entry(path))
        if not paths:
            return []
        # What is selected is often opened next, which fetches it.
        self.folders.wake()
        items = []
        for action in actions_for(entries):
            item = host.MenuItem(name=f"Stashfs::{place}-{action}", label=LABELS[action], tip="", icon="")
            item.connect("activate", self.run, action, paths)
            items.append(item)
        return items

    def run(self, _item: Any, action: str, paths: list[str]) -> None:
        try:
            process = Gio.Subprocess.new(["stashfs-menu", action, *paths], Gio.SubprocessFlags.NONE)
        except GLib.Error as error:
            notice = Gio.Notification.new(f"“{LABELS[action]}” failed")
            notice.set_body(f"{error.message}. Install stashfs-menu in a directory on your PATH.")
            Gio.Application.get_default().send_notification(None, notice)
            return
        process.wait_async(None, lambda *_: self.folders.wake())

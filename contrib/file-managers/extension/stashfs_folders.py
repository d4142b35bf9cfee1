"""The states of the folders on show. Only child processes wait for a mount, so the window never does."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable
from itertools import islice
from pathlib import PurePosixPath
from typing import Any

import stashfs_thumbnails
from gi.repository import Gio, GLib
from stashfs_states import QUESTIONS, Entry, parse

# No event tells of a fetch or an upload, so a folder is asked again: soon after a change, then ever more rarely.
SOON_MS = 500
RAREST_MS = 32_000
# Only this many folders, the last that were used, are asked again.
MOST_WATCHED = 8
# A file manager starts on thumbnails before it tells extensions of a folder, so subfolders are prepared beforehand.
MOST_PREPARED = 64
# A search can show files from thousands of folders.
MOST_AT_ONCE = 4

questions: deque[tuple[str, Callable[[bytes], None]]] = deque()
running: set[Any] = set()


def ask(path: str, then: Callable[[bytes], None]) -> None:
    """Calls `then` with the answers to QUESTIONS, which are empty or cut short after a failure."""
    questions.append((path, then))
    start_waiting()


def start_waiting() -> None:
    flags = Gio.SubprocessFlags.STDIN_PIPE | Gio.SubprocessFlags.STDOUT_PIPE | Gio.SubprocessFlags.STDERR_SILENCE
    while questions and len(running) < MOST_AT_ONCE:
        path, then = questions.popleft()
        try:
            process = Gio.Subprocess.new(["stashfs", "-C", path, "--json", "console"], flags)
        except GLib.Error:
            GLib.idle_add(then, b"")
            continue
        running.add(process)
        process.communicate_async(GLib.Bytes.new(QUESTIONS), None, on_finished, then)


def on_finished(process: Any, result: Any, then: Callable[[bytes], None]) -> None:
    running.remove(process)
    start_waiting()
    try:
        answers = process.communicate_finish(result)[1].get_data()
    except GLib.Error:
        answers = b""
    then(answers or b"")


def entries_in(answers: bytes, inside: PurePosixPath) -> dict[str, Entry]:
    try:
        return parse(answers, inside)
    except ValueError:
        return {}


class Folder:
    def __init__(self, folders: Folders, path: str, inside: PurePosixPath) -> None:
        self.folders = folders
        self.path = path
        self.inside = inside
        self.entries: dict[str, Entry] = {}
        self.answers = b""
        # Weak references. Nautilus keeps some files alive after it has left their folder.
        self.files: dict[str, Callable[[], Any]] = {}
        self.redrawn: set[str] = set()
        self.unprepared: list[str] = []
        self.is_preparing = False
        self.is_asking = False
        self.timer = 0
        self.delay = SOON_MS

    def show(self, name: str, file: Any) -> Entry | None:
        """The file manager wants this file's emblem: for the first time, after a change, or since we said so."""
        if name in self.redrawn:
            self.redrawn.remove(name)
        elif name in self.files or name not in self.entries:
            self.wake()
        self.files[name] = file.weak_ref()
        return self.entries.get(name)

    def wake(self) -> None:
        """Something may be about to change."""
        is_due = self.timer != 0 and self.delay == SOON_MS
        self.delay = SOON_MS
        if self.is_asking or is_due:
            return
        if self.timer:
            GLib.source_remove(self.timer)
            self.timer = GLib.timeout_add(SOON_MS, self.on_timer)
        else:
            self.refresh()

    def on_timer(self) -> bool:
        self.timer = 0
        self.files = {name: file for name, file in self.files.items() if file() is not None}
        self.delay = min(self.delay * 2, RAREST_MS)
        if not self.files:
            self.unprepared.clear()
            del self.folders.by_last_use[self.path]
        elif self in self.folders.watched() and (self.folders.is_in_mount or self.delay < RAREST_MS):
            self.refresh()
        else:
            self.timer = GLib.timeout_add(self.delay, self.on_timer)
        return False

    def refresh(self) -> None:
        self.is_asking = True
        ask(self.path, self.on_answers)

    def on_answers(self, answers: bytes) -> None:
        self.is_asking = False
        if answers != self.answers:
            self.answers = answers
            self.update(entries_in(answers, self.inside))
        self.timer = GLib.timeout_add(self.delay, self.on_timer)

    def update(self, entries: dict[str, Entry]) -> None:
        before = self.entries
        self.entries = entries
        for name, reference in list(self.files.items()):
            file = reference()
            if file is not None and entries.get(name) != before.get(name):
                self.redrawn.add(name)
                file.invalidate_extension_info()
        changed = {name: entry for name, entry in entries.items() if entry != before.get(name)}
        if changed:
            self.delay = SOON_MS * 2
            stashfs_thumbnails.mark(self.path, changed, lambda: None)
            self.prepare([name for name, entry in changed.items() if entry.is_folder])

    def prepare(self, subfolders: list[str]) -> None:
        self.unprepared = list(dict.fromkeys(self.unprepared + subfolders))[:MOST_PREPARED]
        if not self.is_preparing:
            self.prepare_next()

    def prepare_next(self) -> None:
        self.is_preparing = bool(self.unprepared) and self in self.folders.watched()
        if self.is_preparing:
            name = self.unprepared.pop(0)
            path = os.path.join(self.path, name)
            inside = self.inside / name
            ask(path, lambda answers: stashfs_thumbnails.mark(path, entries_in(answers, inside), self.prepare_next))


class Folders:
    """A folder removes itself once the file manager has let go of its files."""

    def __init__(self) -> None:
        self.by_last_use: dict[str, Folder] = {}
        self.is_in_mount = True

    def enter(self, path: str | None) -> None:
        """The user is in this folder, or outside every mount. Then the questions die away."""
        self.is_in_mount = path is not None
        if path is not None and path in self.by_last_use:
            self.by_last_use[path] = self.by_last_use.pop(path)

    def use(self, path: str, inside: PurePosixPath) -> Folder:
        folder = self.by_last_use.pop(path, None) or Folder(self, path, inside)
        self.by_last_use[path] = folder
        return folder

    def entry(self, path: str) -> Entry | None:
        parent, name = os.path.split(path)
        if parent not in self.by_last_use:
            return None
        return self.use(parent, self.by_last_use[parent].inside).entries.get(name)

    def watched(self) -> list[Folder]:
        return list(islice(reversed(self.by_last_use.values()), MOST_WATCHED))

    def wake(self) -> None:
        for folder in self.watched():
            folder.wake()

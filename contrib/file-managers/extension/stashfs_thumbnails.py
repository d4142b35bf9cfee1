"""Keeps thumbnailers from fetching files, by the freedesktop thumbnail standard's record of a failed attempt.

GLib takes every FUSE mount for a local disk, so "local files only" does not help. A file that is not here gets such a
record, and loses it once it is here. A thumbnail that exists already is still shown.
"""

from __future__ import annotations

import hashlib
import os
import struct
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from gi.repository import Gio, GLib
from stashfs_states import Entry

# GIO looks here on behalf of Nautilus, Nemo and Caja alike.
RECORDS = Path(GLib.get_user_cache_dir(), "thumbnails/fail/gnome-thumbnail-factory")
SIGNATURE = b"Software\0stashfs"
PREVIEWED = ("image/", "video/", "audio/", "application/pdf", "application/epub", "application/vnd.")
# The fast content type goes by the name. The full one would read the file.
ATTRIBUTES = "standard::name,standard::fast-content-type,time::modified"
BATCH = 100


def chunk(kind: bytes, content: bytes) -> bytes:
    return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))


def record_of(uri: str, modified: int) -> bytes:
    """A PNG of one clear pixel."""
    return b"".join(
        [
            b"\x89PNG\r\n\x1a\n",
            chunk(b"IHDR", struct.pack(">IIBBBBB", 1, 1, 8, 6, 0, 0, 0)),
            chunk(b"tEXt", b"Thumb::URI\0" + uri.encode()),
            chunk(b"tEXt", b"Thumb::MTime\0%d" % modified),
            chunk(b"tEXt", SIGNATURE),
            chunk(b"IDAT", zlib.compress(bytes(5))),
            chunk(b"IEND", b""),
        ]
    )


def mark_file(uri: str, modified: int, is_here: bool) -> None:
    path = RECORDS / f"{hashlib.md5(uri.encode(), usedforsecurity=False).hexdigest()}.png"
    present = path.read_bytes() if path.exists() else b""
    if is_here:
        if SIGNATURE in present:
            path.unlink()
        return
    record = record_of(uri, modified)
    if record != present:
        # The names of a user's files are private, and the standard asks for these modes.
        for directory in (RECORDS.parents[1], RECORDS.parent, RECORDS):
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.touch(mode=0o600)
        path.write_bytes(record)


def mark(folder: str, entries: dict[str, Entry], then: Callable[[], None]) -> None:
    """Brings the records for `folder` up to date, a batch at a time, and calls `then`."""

    def opened(directory: Any, result: Any) -> None:
        try:
            listing = directory.enumerate_children_finish(result)
        except GLib.Error:
            then()
            return
        listing.next_files_async(BATCH, GLib.PRIORITY_DEFAULT, None, listed)

    def listed(listing: Any, result: Any) -> None:
        try:
            batch = listing.next_files_finish(result)
        except GLib.Error:
            batch = []
        for about in batch:
            entry = entries.get(about.get_name())
            kind = about.get_attribute_string("standard::fast-content-type") or ""
            if entry and kind.startswith(PREVIEWED):
                uri = GLib.filename_to_uri(os.path.join(folder, about.get_name()))
                # Without a record, the file is only fetched sooner.
                with suppress(OSError):
                    mark_file(uri, about.get_attribute_uint64("time::modified"), entry.whole)
        if batch:
            listing.next_files_async(BATCH, GLib.PRIORITY_DEFAULT, None, listed)
        else:
            listing.close_async(GLib.PRIORITY_DEFAULT, None, lambda *_: then())

    flags = Gio.FileQueryInfoFlags.NOFOLLOW_SYMLINKS
    Gio.File.new_for_path(folder).enumerate_children_async(ATTRIBUTES, flags, GLib.PRIORITY_DEFAULT, None, opened)

"""The shares, and what is mounted over them."""

import os
import socket
import sys
from pathlib import Path

from rig import Failed, Rig

STASHFS = os.environ.get("STASHFS", "stashfs")
RCLONE = os.environ.get("RCLONE", "rclone")
SYSTEMS = ["direct", "bindfs", "rclone", "stashfs", "stashfs-off"]
WAN_SYSTEMS = ["direct", "rclone", "stashfs"]
SFTP_SERVERS = [Path("/usr", place, "sftp-server") for place in ("lib/openssh", "libexec/openssh", "lib/ssh")]


def distant_share(rig: Rig, name: str = "share") -> Path:
    """The server's directory through sshfs and a slow link, with no network involved."""
    program = next((path for path in SFTP_SERVERS if path.exists()), None)
    if not program:
        raise Failed("sftp-server is missing; scripts/bench installs it")
    share = rig.directory(name)
    (client, near), (far, server) = socket.socketpair(), socket.socketpair()
    with client, near, far, server:
        ends = near.fileno(), far.fileno()
        rig.spawn(program, stdin=server, stdout=server)
        rig.spawn(sys.executable, Path(__file__).with_name("link.py"), *ends, pass_fds=ends)
        rig.serve(share, "sshfs", "-f", "-o", "passive", f":{rig.server}", share, stdin=client, stdout=client)
    return share


def mount(rig: Rig, system: str, wan: bool = False) -> Path:
    share = distant_share(rig) if wan else rig.server
    if system == "direct":
        return share
    work = rig.directory("work")
    rclone = ["--config", os.devnull, "--cache-dir", rig.root / "cache", "--vfs-cache-mode", "full"]
    commands: dict[str, list[object]] = {
        "bindfs": ["bindfs", "-f", "--multithreaded"],
        "rclone": [RCLONE, "mount", *rclone, "--vfs-write-back", "1s", "--transfers", "16"],
        "stashfs": [STASHFS, "mount", "-f"],
        "stashfs-off": [STASHFS, "mount", "-f", "-o", "passthrough=off"],
    }
    rig.serve(work, *commands[system], share, work)
    return work

"""The shares, and what is mounted over them."""

import atexit
import functools
import os
import shutil
import socket
import sys
import tempfile
from pathlib import Path

from rig import Failed, Rig

STASHFS = os.environ.get("STASHFS", "stashfs")
RCLONE = os.environ.get("RCLONE", "rclone")
USUAL_SYSTEMS = ["stashfs", "stashfs-fstab", "direct", "bindfs", "rclone"]
SYSTEMS = [*USUAL_SYSTEMS, "stashfs-root"]
WAN_SYSTEMS = ["stashfs", "direct", "rclone"]
SFTP_SERVERS = [Path("/usr", place, "sftp-server") for place in ("lib/openssh", "libexec/openssh", "lib/ssh")]


@functools.cache
def public(program: str) -> Path:
    """A copy that any user can run, since the program may lie in a closed home directory."""
    folder = Path(tempfile.mkdtemp(prefix="stashfs-bench-")).resolve()
    atexit.register(shutil.rmtree, folder)
    copy = Path(shutil.copy(shutil.which(program) or program, folder))
    copy.chmod(0o755)
    folder.chmod(0o755)
    os.sync()
    return copy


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
        rig.spawn(sys.executable, Path(__file__).with_name("link.py"), *ends, pass_fds=ends, as_root=True)
        rig.serve(share, "sshfs", "-f", "-o", "passive", f":{rig.server}", share, stdin=client, stdout=client)
    return share


def mount(rig: Rig, system: str, wan: bool = False) -> Path:
    share = distant_share(rig) if wan else rig.server
    if system == "direct":
        return share
    work = rig.directory("work")
    rclone = ["--config", os.devnull, "--cache-dir", rig.directory("cache"), "--vfs-cache-mode", "full"]
    commands: dict[str, list[object]] = {
        "stashfs": [public(STASHFS), "mount", "-f"],
        "stashfs-fstab": [public(STASHFS), "mount", "-f", "-o", f"setuid={rig.user}"],
        "stashfs-root": [STASHFS, "mount", "-f"],
        "bindfs": ["bindfs", "-f", "--multithreaded", "--no-allow-other"],
        "rclone": [public(RCLONE), "mount", *rclone, "--vfs-write-back", "1s", "--transfers", "16"],
    }
    rig.serve(work, *commands[system], share, work, as_root=system == "stashfs-fstab")
    return work

"""One measurement's scratch directory and processes, none of which outlive it."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

STOPS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
SETUP_SECONDS = 600
NOBODY = 65534


class Failed(Exception):
    """The measurement has no valid figure."""


class Over(Exception):
    """A step took longer than the limit."""


def mount_points() -> list[Path]:
    rows = Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()
    return [Path(row.split()[4].replace("\\040", " ")) for row in rows]


class Rig:
    def __init__(self, scale: float, limit: float, user: int | None = None) -> None:
        """With `user`, commands run as that user and group, who own the directories. This process stays root."""
        self.scale, self.limit, self.user = scale, limit, user
        self.children: list[subprocess.Popen[bytes]] = []
        self.root = Path(tempfile.mkdtemp(prefix="stashfs-bench-")).resolve()
        self.server = self.directory("server")
        self.environment: dict[str, str] | None = None
        if user is not None:
            os.chown(self.root, -1, user)
            self.root.chmod(0o750)
            self.environment = {name: value for name, value in os.environ.items() if not name.startswith("XDG_")}
            self.environment["HOME"] = str(self.directory("home"))

    def __enter__(self) -> "Rig":
        os.sync()
        return self

    def __exit__(self, *_: object) -> None:
        caught: list[int] = []
        handlers = {stop: signal.signal(stop, lambda number, _: caught.append(number)) for stop in STOPS}
        # All are killed before any is awaited: a caller stuck in a mount is freed only by its daemon's end.
        for child in reversed(self.children):
            if child.poll() is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(child.pid, signal.SIGKILL)
        for child in self.children:
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(10)
        for path in reversed(mount_points()):
            if path.is_relative_to(self.root):
                subprocess.run(["umount", "--lazy", "--no-canonicalize", path], start_new_session=True, check=False)
        shutil.rmtree(self.root, ignore_errors=True)
        for stop, handler in handlers.items():
            signal.signal(stop, handler)
        if caught:
            raise KeyboardInterrupt

    def scaled(self, count: int) -> int:
        return max(1, round(count * self.scale))

    def directory(self, name: str) -> Path:
        (self.root / name).mkdir(exist_ok=True)
        self.give_to_user(self.root / name)
        return self.root / name

    def give_to_user(self, tree: Path) -> None:
        if self.user is not None:
            for path in tree, *tree.rglob("*"):
                os.lchown(path, self.user, self.user)

    def spawn(self, *argv: object, as_root: bool = False, **how: Any) -> subprocess.Popen[bytes]:
        how = {"stdin": subprocess.DEVNULL, "env": self.environment, **how}
        if self.user is not None and not as_root:
            # Popen's own `user` would fork this whole process inside the measured time.
            argv = ("setpriv", f"--reuid={self.user}", f"--regid={self.user}", "--clear-groups", *argv)
            how.setdefault("cwd", self.root)
        self.children.append(subprocess.Popen([str(word) for word in argv], start_new_session=True, **how))
        return self.children[-1]

    def call(self, *argv: object, limit: float, codes: tuple[int, ...] = (0,), **how: Any) -> tuple[float, str]:
        """Returns a command's seconds and output."""
        with tempfile.TemporaryFile() as output:
            begun = time.monotonic()
            child = self.spawn(*argv, stdout=output, stderr=output, **how)
            # `wait` with a timeout polls, which would round short times up.
            waiter = threading.Thread(target=child.wait, daemon=True)
            waiter.start()
            waiter.join(limit)
            seconds = time.monotonic() - begun
            if waiter.is_alive():
                raise Over
            output.seek(0)
            text = output.read().decode(errors="replace")
        if child.returncode not in codes:
            raise Failed(f"{argv[0]} exited with {child.returncode}: {' '.join(text.split())[-200:]}")
        return seconds, text

    def run(self, *argv: object, **how: Any) -> str:
        """Runs a step that is not measured."""
        try:
            return self.call(*argv, limit=SETUP_SECONDS, **how)[1]
        except Over:
            raise Failed(f"{argv[0]} did not finish in {SETUP_SECONDS} s") from None

    def timed(self, *argv: object, **how: Any) -> float:
        return self.call(*argv, limit=self.limit, **how)[0]

    def until(self, holds: Callable[[], bool], begun: float, pause: float) -> None:
        while not holds():
            if time.monotonic() - begun > self.limit:
                raise Over
            time.sleep(pause)

    def serve(self, path: Path, *argv: object, **how: Any) -> None:
        """Starts a daemon, and returns once it has mounted `path`."""
        log = path.with_suffix(".log")
        with log.open("wb") as output:
            daemon = self.spawn(*argv, **{"stdout": output, "stderr": output, **how})
        deadline = time.monotonic() + 60
        while path not in mount_points():
            if daemon.poll() is not None or time.monotonic() > deadline:
                raise Failed(f"{argv[0]} did not mount: {log.read_text(errors='replace')[-200:]}")
            time.sleep(0.001)


def run_script(name: str, main: Callable[[], int], if_over: str) -> NoReturn:
    """Has every stop unwind the rigs, and ends with one line on a failure."""
    for stop in STOPS:
        signal.signal(stop, signal.default_int_handler)
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
    except Over:
        sys.exit(f"{name}: {if_over}")
    except Failed as error:
        sys.exit(f"{name}: {error}")

#!/usr/bin/env python3
"""Runs a command as root in a throwaway Debian VM with systemd, NFS and Samba, and no network card.

    vm.py --binary target/release/stashfs --cases cases -- bash /vm/cases/merge.sh nfs4

In the guest, the binary is /usr/bin/stashfs and /sbin/mount.stashfs, --cases is /vm/cases (read-only) and --out is
/vm/out. The command may call `vm-power-cut` or `vm-reboot`: the same disk then boots again, and the command starts
again with $VM_BOOT one higher. The exit code is the command's, 124 at the time limit, or 125 if the VM failed.

Needs a Debian host with qemu-system-x86, mmdebstrap and e2fsprogs, and root for the first run, which builds the image
under $STASHFS_VM_CACHE (default ~/.cache/stashfs-vm). $STASHFS_VM_QEMU replaces the qemu command.
"""

import argparse
import hashlib
import os
import select
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PACKAGES = """linux-image-amd64 systemd-sysv udev dbus libpam-systemd kmod procps psmisc iproute2 nftables e2fsprogs
fuse3 nfs-kernel-server nfs-common samba smbclient cifs-utils keyutils autofs netbase git jq attr acl strace""".split()
MARK = b"@@vm "
NINE_P = "9p trans=virtio,version=9p2000.L,msize=262144 0 0"
FILES = {
    "etc/hostname": "laptop\n",
    "etc/hosts": "127.0.0.1 localhost laptop\n",
    "etc/fstab": "/dev/vda / ext4 defaults 0 1\n"
    + "".join(f"{t} /vm/{t} {NINE_P}\n" for t in ("cases", "job", "out")),
    "etc/initramfs-tools/conf.d/small": "MODULES=list\nRESUME=none\n",
    "etc/systemd/system/vm-job.service": """[Unit]
After=multi-user.target
[Service]
ExecStart=/usr/local/bin/vm-job
Environment=HOME=/root LANG=C.UTF-8
[Install]
WantedBy=multi-user.target
""",
    "usr/local/bin/vm-job": """#!/bin/sh
stty -F /dev/ttyS1 raw
exec </dev/null >/dev/ttyS1 2>&1
export VM_BOOT=$(cat /vm/job/boot)
[ $VM_BOOT = 1 ] && install /vm/job/stashfs /usr/bin/ && ln -s /usr/bin/stashfs /sbin/mount.stashfs && sync
echo "@@vm ready"
sh /vm/job/command
echo "@@vm exit $?"
""",
    "usr/local/bin/vm-power-cut": '#!/bin/sh\necho "@@vm cut" >/dev/ttyS1\nexec sleep infinity\n',
    "usr/local/bin/vm-reboot": '#!/bin/sh\necho "@@vm reboot" >/dev/ttyS1\nsystemctl poweroff\nexec sleep infinity\n',
}
# The servers are installed but stopped: the cases start their own.
SETUP = """chmod +x /usr/local/bin/vm-*; mkdir -p /vm/cases /vm/job /vm/out; systemctl enable vm-job
systemctl disable smbd nmbd samba-ad-dc nfs-server autofs e2scrub_reap; systemctl mask serial-getty@ttyS0 getty@tty1
rm -f /etc/systemd/system/timers.target.wants/*
printf 'virtio_pci\\nvirtio_blk\\next4\\ncrc32c_generic\\n' >>/etc/initramfs-tools/modules; update-initramfs -u
printf '9p\\n9pnet_virtio\\n' >>/etc/modules"""
QEMU = [*shlex.split(os.environ.get("STASHFS_VM_QEMU", "qemu-system-x86_64")), "-nodefaults", "-nic", "none"]
QEMU += ["-display", "none", "-no-reboot"]


def say(text: str) -> None:
    """Writes a line of our own, apart from the guest's output."""
    print(f"vm: {text}", file=sys.stderr, flush=True)


def sources() -> list[str]:
    """The host's own Debian sources, as lines for apt."""
    query = ["apt-get", "indextargets", "--format", "deb $(REPO_URI) $(RELEASE) main", "Origin: Debian"]
    lines = set(subprocess.check_output(query, text=True).splitlines())
    if not lines:
        sys.exit("vm: apt knows no Debian source; run apt-get update")
    return sorted(lines, key=lambda line: ("-" in line.split()[2], line))


def image() -> Path:
    """The directory with `disk`, `vmlinuz` and `initrd.img`, built if the recipe is new."""
    cache = Path(os.environ.get("STASHFS_VM_CACHE") or Path.home() / ".cache/stashfs-vm").resolve()
    mirrors = sources()
    done = cache / hashlib.sha256(repr((PACKAGES, FILES, SETUP, mirrors)).encode()).hexdigest()[:12]
    if done.exists():
        return done
    cache.mkdir(parents=True, exist_ok=True)
    began = time.monotonic()
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        files, root, built = (Path(scratch, name) for name in ("files", "root", "built"))
        for name, text in FILES.items():
            (files / name).parent.mkdir(parents=True, exist_ok=True)
            (files / name).write_text(text)
        copy = f'cp -r {shlex.quote(str(files))}/. "$1"'
        build = ["mmdebstrap", "--variant=apt", f"--include={','.join(PACKAGES)}", f"--essential-hook={copy}"]
        build += ['--aptopt=Acquire::Check-Valid-Until "false"', f"--customize-hook={copy}"]
        build += [f"--dpkgopt=path-exclude=/usr/share/{unread}/*" for unread in ("doc", "man", "locale")]
        build += ["--dpkgopt=force-unsafe-io"]
        build += [f'--customize-hook=chroot "$1" sh -ec {shlex.quote(SETUP)}', mirrors[0].split()[2], str(root)]
        subprocess.run([*build, *mirrors], check=True, stdout=sys.stderr)
        built.mkdir()
        for name in ("vmlinuz", "initrd.img"):
            shutil.copy(max(root.glob(f"boot/{name}-*")), built / name)
        subprocess.run(["mke2fs", "-q", "-t", "ext4", "-d", root, built / "disk", "8G"], check=True, stdout=sys.stderr)
        built.rename(done)
    say(f"built {done} in {time.monotonic() - began:.0f} s")
    return done


def accelerator(built: Path) -> list[str]:
    """KVM if it takes a kernel as far as looking for a disk within 10 s, else emulation. The answer is cached."""
    kvm, answer = ["-accel", "kvm", "-cpu", "host"], built / "kvm-works"
    if not answer.exists():
        trial = [*QEMU, *kvm, "-m", "256", "-kernel", str(built / "vmlinuz"), "-append", "panic=-1"]
        tried = subprocess.run(["timeout", "-sKILL", "10", *trial], capture_output=True, check=False)
        answer.write_text(str(tried.returncode == 0))
    return kvm if answer.read_text() == "True" else ["-accel", "tcg", "-cpu", "qemu64"]


def boot(qemu: list[str], deadline: float) -> int | None:
    """Streams one boot's output. Returns the exit code, or None if the guest asked for another boot."""
    began, rebooting, rest = time.monotonic(), 0.0, b""
    with subprocess.Popen(qemu, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, bufsize=0) as guest:
        assert guest.stdout
        try:
            while select.select([guest.stdout], [], [], max(0, deadline - time.monotonic()))[0]:
                if not (data := guest.stdout.read(65536)):
                    say(f"powered off in {time.monotonic() - rebooting:.0f} s" if rebooting else "the VM ended early")
                    return None if rebooting else 125
                *lines, rest = (rest + data).split(b"\n")
                for line in lines:
                    text, marked, order = line.partition(MARK)
                    if text or not marked:
                        print(text.decode(errors="replace"), flush=True)
                    match order.split():
                        case [b"ready"]:
                            say(f"booted in {time.monotonic() - began:.0f} s")
                        case [b"reboot"]:
                            rebooting = time.monotonic()
                        case [b"cut"]:
                            say("power cut")
                            return None
                        case [b"exit", code] if not rebooting:
                            return int(code)
            say("time limit reached" + (" while powering off" if rebooting else ""))
            return 124
        finally:
            guest.kill()


def run(binary: Path, cases: Path, out: Path | None, command: list[str], limit: float, cpus: int) -> int:
    """Runs the command on a fresh copy of the image, through as many boots as it asks for."""
    built = image()
    accel = accelerator(built)
    say(f"using {accel[1]}")
    with tempfile.TemporaryDirectory(dir=built.parent) as scratch:
        disk, job = Path(scratch, "disk"), Path(scratch, "job")
        out = out or Path(scratch, "out")
        for directory in (job, out):
            directory.mkdir(parents=True, exist_ok=True)
        subprocess.run(["cp", "--sparse=always", "--reflink=auto", built / "disk", disk], check=True)
        shutil.copy(binary, job / "stashfs")
        (job / "command").write_text(shlex.join(command))
        qemu = [*QEMU, *accel, "-m", "1G", "-smp", str(cpus), "-drive", f"file={disk},format=raw,if=virtio"]
        qemu += ["-kernel", str(built / "vmlinuz"), "-initrd", str(built / "initrd.img"), "-device", "virtio-rng-pci"]
        qemu += ["-append", "root=/dev/vda rw console=ttyS0 loglevel=4 systemd.show_status=1 mitigations=off panic=-1"]
        for tag, path, extra in (("cases", cases, ",readonly=on"), ("job", job, ",readonly=on"), ("out", out, "")):
            qemu += ["-virtfs", f"local,path={path.resolve()},mount_tag={tag},security_model=none{extra}"]
        deadline, number, code = time.monotonic() + limit, 0, None
        while code is None:
            number += 1
            (job / "boot").write_text(str(number))
            code = boot([*qemu, "-serial", f"file:{out / f'console-{number}.log'}", "-serial", "stdio"], deadline)
        return code


def main() -> int:
    """Reads the command line."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--binary", type=Path, help="the stashfs program")
    parser.add_argument("--cases", type=Path, default=Path(__file__).parent / "cases", help="shown as /vm/cases")
    parser.add_argument("--out", type=Path, help="shown as /vm/out; gets each boot's console log")
    parser.add_argument("--limit", type=float, default=900, help="seconds for all boots together (default 900)")
    parser.add_argument("--cpus", type=int, default=1)
    parser.add_argument("command", nargs="*", help="with none, only builds the image")
    args = parser.parse_args()
    if not args.command:
        built = image()
        accelerator(built)
        print(built)
        return 0
    if not args.binary:
        parser.error("a command needs --binary")
    return run(args.binary, args.cases, args.out, args.command, args.limit, args.cpus)


if __name__ == "__main__":
    sys.exit(main())

//! Mounting and unmounting: by system call as root, through `fusermount3` otherwise.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::IoSliceMut;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use nix::unistd::{Gid, Uid, geteuid};

use super::options::{FLAGS, Options};
use crate::console::{Failure, Token};
use crate::types::Bytes;

const DEVICE: &str = "/dev/fuse";

/// The means to mount, gathered while a refusal still changes nothing.
pub struct Mounter {
    device: File,
    flags: MsFlags,
    allow_other: bool,
    contexts: Vec<String>,
}

impl Mounter {
    pub fn prepare(options: &Options) -> Result<Self, Failure> {
        let device = File::options()
            .read(true)
            .write(true)
            .open(DEVICE)
            .map_err(|error| {
                let advice = match error.kind() {
                    std::io::ErrorKind::PermissionDenied => {
                        "ask for access to it, or mount as root with setuid=USER"
                    }
                    _ => "run `modprobe fuse`, or give the container this device",
                };
                Failure::at(DEVICE.as_ref(), format!("{error}; {advice}"))
            })?;
        let is_root = geteuid().is_root();
        if is_root && lacks_sys_admin() {
            return Err(Failure::failed(
                "mounting as root needs CAP_SYS_ADMIN; give the container that capability",
            ));
        }
        // A daemon that has given up root needs it to unmount.
        if !is_root
            || options
                .user
                .as_ref()
                .is_some_and(|user| !user.uid.is_root())
        {
            fusermount()?;
        }
        if !is_root && options.settings.allow_other && forbids_allow_other() {
            return Err(Failure::failed(
                "option allow_other needs the line user_allow_other in /etc/fuse.conf",
            ));
        }
        // As mount(8) does, since a kernel without SELinux would refuse them.
        let has_selinux = Path::new("/sys/fs/selinux/enforce").exists();
        let contexts = if has_selinux {
            options.contexts.clone()
        } else {
            Vec::new()
        };
        Ok(Self {
            device,
            flags: options.flags,
            allow_other: options.settings.allow_other,
            contexts,
        })
    }

    pub fn mount(
        self,
        source: &Path,
        dir: &Path,
        (uid, gid): (Uid, Gid),
        token: Token,
    ) -> Result<OwnedFd, Failure> {
        let allow_other = if self.allow_other { ",allow_other" } else { "" };
        let contexts: String = self
            .contexts
            .iter()
            .map(|context| format!(",{context}"))
            .collect();
        let common = format!(
            "default_permissions,{}{allow_other}{contexts}",
            token.mount_option()
        );
        let mounted = if geteuid().is_root() {
            let data = format!(
                "fd={},rootmode=40000,user_id={uid},group_id={gid},{common}",
                self.device.as_raw_fd()
            );
            let flags = self.flags | MsFlags::MS_NOSUID | MsFlags::MS_NODEV;
            let mounted = nix::mount::mount(
                Some(source),
                dir,
                Some("fuse.stashfs"),
                flags,
                Some(data.as_str()),
            );
            mounted
                .map(|()| self.device.into())
                .map_err(|errno| errno.desc().into())
        } else {
            mount_as_user(
                fusermount()?,
                dir,
                user_options(source, self.flags, &common),
            )
        };
        mounted.map_err(|cause| Failure::at(dir, format!("cannot mount: {cause}")))
    }
}

fn lacks_sys_admin() -> bool {
    const SYS_ADMIN: u64 = 1 << 21;
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let held = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    held.is_some_and(|held| held & SYS_ADMIN == 0)
}

/// Where the file cannot be read, `fusermount3` has the last word.
fn forbids_allow_other() -> bool {
    let allows = |line: &str| {
        line.split('#')
            .next()
            .is_some_and(|words| words.trim() == "user_allow_other")
    };
    fs::read_to_string("/etc/fuse.conf").is_ok_and(|text| !text.lines().any(allows))
}

/// The usual places come first: a mount helper has no PATH, and a user's PATH may lead onto the
/// share.
fn fusermount() -> Result<Command, Failure> {
    let usual = ["/usr/bin", "/bin", "/usr/local/bin", "/run/wrappers/bin"].map(PathBuf::from);
    let path = std::env::var_os("PATH").unwrap_or_default();
    let places = usual
        .into_iter()
        .chain(std::env::split_paths(&path).filter(|place| place.is_absolute()));
    let program = places
        .map(|place| place.join("fusermount3"))
        .find(|program| program.is_file());
    let mut command = Command::new(program.ok_or(Failure::failed(
        "fusermount3 is missing; install the package fuse3",
    ))?);
    command.env("LC_ALL", "C");
    Ok(command)
}

fn run(mut command: Command) -> Result<(), String> {
    match command.output() {
        Ok(output) if output.status.success() => Ok(()),
        Ok(output) => Err(Bytes::from(output.stderr.trim_ascii()).to_string()),
        Err(error) => Err(format!("cannot run fusermount3: {error}")),
    }
}

fn user_options(source: &Path, flags: MsFlags, common: &str) -> OsString {
    let words: String = FLAGS
        .iter()
        .filter(|(.., flag)| flags.contains(*flag))
        .map(|(on, ..)| format!("{on},"))
        .collect();
    let mut options = format!("{words}nosuid,nodev,{common},subtype=stashfs,fsname=").into_bytes();
    for &byte in source.as_os_str().as_bytes() {
        if matches!(byte, b',' | b'\\') {
            options.push(b'\\');
        }
        options.push(byte);
    }
    OsString::from_vec(options)
}

/// `fusermount3` passes the descriptor back over a socket, here its standard input.
fn mount_as_user(mut command: Command, dir: &Path, options: OsString) -> Result<OwnedFd, String> {
    let (ours, theirs) = UnixStream::pair().map_err(|error| error.to_string())?;
    command
        .env("_FUSE_COMMFD", "0")
        .stdin(OwnedFd::from(theirs))
        .arg("-o")
        .arg(options)
        .arg("--")
        .arg(dir);
    run(command)?;
    let mut byte = [0];
    let mut space = nix::cmsg_space!(RawFd);
    let mut buffers = [IoSliceMut::new(&mut byte)];
    let message = recvmsg::<()>(
        ours.as_raw_fd(),
        &mut buffers,
        Some(&mut space),
        MsgFlags::MSG_CMSG_CLOEXEC,
    );
    match message.and_then(|message| Ok(message.cmsgs()?.next())) {
        Ok(Some(ControlMessageOwned::ScmRights(fds))) if fds.len() == 1 => {
            // SAFETY: the kernel has just made this descriptor for us, and nothing else knows of
            // it.
            Ok(unsafe { OwnedFd::from_raw_fd(fds[0]) })
        }
        _ => Err("fusermount3 passed back no descriptor".into()),
    }
}

/// What to do about a mount that programs still use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Busy {
    Refuse,
    Detach,
}

pub fn unmount(point: &Path, busy: Busy) -> Result<(), Failure> {
    let outcome = if geteuid().is_root() {
        let lazily = if busy == Busy::Detach {
            MntFlags::MNT_DETACH
        } else {
            MntFlags::empty()
        };
        nix::mount::umount2(point, lazily | MntFlags::UMOUNT_NOFOLLOW)
            .map_err(|errno| errno.desc().into())
    } else {
        let mut command = fusermount()?;
        command
            .arg(if busy == Busy::Detach { "-uz" } else { "-u" })
            .arg("--")
            .arg(point);
        run(command)
    };
    outcome.map_err(|cause| {
        if cause.ends_with("busy") {
            Failure::at(point, "is busy; close its files and leave its directories (`fuser -vm` lists who is there)")
        } else {
            Failure::at(point, format!("cannot unmount: {cause}"))
        }
    })
}

/// Whether the kernel has lost the daemon of the mount on `point`. It tells only those who may use
/// the mount.
pub fn is_dead(point: &Path) -> bool {
    matches!(
        nix::sys::statfs::statfs(point),
        Err(Errno::ENOTCONN | Errno::ECONNABORTED | Errno::ECONNREFUSED)
    )
}

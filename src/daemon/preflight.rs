//! Whether DIR and SHARE can be used, found out before anything is changed and without waiting for
//! the share.

use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::statfs::{FsType, TMPFS_MAGIC, statfs};

use super::fuse;
use crate::console::{Client, Exit, Failure, MountTable, follow_links};
use crate::types::shown;

/// Makes this program print where a path leads, and nothing else.
pub const RESOLVE_ARG: &str = "--resolve-path";
const RESOLVE_MILLISECONDS: u16 = 250;

pub struct Paths {
    pub share: PathBuf,
    pub dir: PathBuf,
}

/// A dead mount on `dir` is cleared.
pub fn check(share: &Path, typed: &Path) -> Result<Paths, Failure> {
    let table = MountTable::read()?;
    let follow = |path| follow_links(path, |path| table.may_hang(path));
    let share = follow(share)?;
    let dir = follow(typed)?;
    clear(&table, &dir)?;
    if table.is_automount(&dir) {
        let cause = "is an automount, which hides the cache underneath; give x-systemd.automount to the share's own \
                     entry in fstab, and not to this one";
        return Err(Failure::at(typed, cause));
    }
    // Before DIR is touched, in case it lies on a share that hangs.
    refuse_nesting(&share, &dir)?;

    let dir = dir.canonicalize().map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => Failure::at(typed, "no such directory; create it first"),
        _ => Failure::at(typed, error),
    })?;
    if !dir.is_dir() {
        return Err(Failure::at(
            typed,
            "not a directory; stashfs mounts over a directory and keeps its cache there",
        ));
    }
    clear(&MountTable::read()?, &dir)?;
    refuse_nesting(&share, &dir)?;
    if share.parent().is_some_and(|parent| table.may_hang(parent))
        && let Some(share) = resolve_at_arms_length(&share)
    {
        refuse_nesting(&share, &dir)?;
    }
    Ok(Paths { share, dir })
}

/// What the user should know about keeping a cache in `dir`, which is not mounted over yet.
pub fn warning(dir: &Path) -> Option<String> {
    const RAMFS_MAGIC: FsType = FsType(0x8584_58f6_u32 as _);
    let in_memory = matches!(
        statfs(dir).ok()?.filesystem_type(),
        TMPFS_MAGIC | RAMFS_MAGIC
    );
    if !in_memory {
        return None;
    }
    Some(format!(
        "{}: the cache is in memory, so unsent work ends with a reboot; run `stashfs sync` first",
        shown(dir)
    ))
}

/// A warning if the share looks like a mount point on which nothing is mounted.
pub fn bare_share(share: &Path) -> Option<String> {
    let table = MountTable::read().ok()?;
    let is_plain = !table.may_hang(share) && !table.is_mount_point(share);
    let is_empty = is_plain && std::fs::read_dir(share).ok()?.next().is_none();
    if !is_empty {
        return None;
    }
    Some(format!(
        "{} is empty and nothing is mounted on it; if the share is mounted there later, your work is sent again",
        shown(share)
    ))
}

fn clear(table: &MountTable, dir: &Path) -> Result<(), Failure> {
    let Some(mount) = table.stashfs_around(dir) else {
        return Ok(());
    };
    let point = shown(&mount.point);
    if mount.point != dir {
        Err(Failure::at(
            dir,
            format!("is inside the stashfs mount on {point}; choose a directory on a local disk"),
        ))
    } else if Client(&mount).has_daemon() {
        Err(Failure::at(
            dir,
            format!("is already mounted; `stashfs unmount {point}` ends that mount"),
        ))
    } else if fuse::is_dead(dir) {
        fuse::unmount(dir, fuse::Busy::Detach)
    } else {
        Err(Failure::at(
            dir,
            format!("is mounted, but no daemon answers; `stashfs unmount {point}` clears it"),
        ))
    }
}

fn refuse_nesting(share: &Path, dir: &Path) -> Result<(), Failure> {
    let table = MountTable::read()?;
    if table.is_within(share, dir) || table.is_within(dir, share) {
        let share = shown(share);
        let dir = shown(dir);
        return Err(Failure::usage(format!(
            "the share {share} and {dir} overlap; choose a directory outside the share"
        )));
    }
    Ok(())
}

/// Follows links on a share. A call that hangs there cannot be killed, so another process makes it.
fn resolve_at_arms_length(path: &Path) -> Option<PathBuf> {
    let mut command = Command::new("/proc/self/exe");
    command.arg(RESOLVE_ARG).arg(path).current_dir("/");
    let mut child = command
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .ok()?;
    let mut output = child.stdout.take()?;
    let mut answer = Vec::new();
    let answered = poll(
        &mut [PollFd::new(output.as_fd(), PollFlags::POLLIN)],
        RESOLVE_MILLISECONDS,
    ) == Ok(1);
    if answered && output.read_to_end(&mut answer).is_ok() {
        let status = child.wait().ok()?;
        return if status.success() {
            Some(OsString::from_vec(answer).into())
        } else {
            None
        };
    }
    let _ = child.kill();
    let _ = std::thread::Builder::new()
        .name("reaper".into())
        .spawn(move || child.wait());
    None
}

pub fn resolve_main(path: &Path) -> Result<Exit, Failure> {
    io::stdout().write_all(follow_links(path, |_| false)?.as_os_str().as_bytes())?;
    Ok(Exit::Done)
}

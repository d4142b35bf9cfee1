//! The seam between the link's logic and whatever makes the calls.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Weak;
use std::time::Duration;

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use super::identity::Identity;
use super::{Applied, Fetched, Listener, Meta, Open, Stat};
use crate::types::{Bytes, Kind, Name};

pub trait Backend: Send + Sync {
    /// The number of [`Self::abandon`] calls so far.
    fn session(&self) -> u64;
    /// Ends the calls in flight, and fails those of this session that have yet to begin. Never waits for the share.
    fn abandon(&self);
    /// Looks at whatever is at the share's path.
    fn probe(&self, session: u64) -> Result<Sighting, Failure>;
    fn call(&self, session: u64, mount: Mount, request: &Request, stream: &mut Stream) -> Result<Reply, Failure>;
    fn silent_for(&self) -> Duration;
    fn listen(&self, listener: Weak<dyn Listener>);
    fn watch(&self, mount: Mount, dir: &Path);
}

/// One mounting of a file system. Unlike an [`Identity`], it is cheap to check and does not outlive an unmount.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mount {
    pub id: u64,
    pub device: (u32, u32),
    pub family: Family,
}

/// File systems that need the same care.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Family {
    /// A disk or memory: nothing is cached from elsewhere.
    Local,
    /// A disk behind FUSE, such as exFAT or NTFS.
    FuseDisk,
    Sshfs,
    /// rclone, davfs2, gvfs, bindfs and the like.
    OtherFuse,
    /// NFS, SMB, and any type that we do not know.
    Network,
}

impl Family {
    pub fn of(fs_type: &str) -> Self {
        match fs_type {
            "ext2" | "ext3" | "ext4" | "xfs" | "btrfs" | "bcachefs" | "f2fs" | "zfs" | "tmpfs" | "ramfs"
            | "overlay" | "vfat" | "exfat" | "ntfs3" | "hfsplus" | "udf" | "iso9660" | "squashfs" => Self::Local,
            "fuse.sshfs" => Self::Sshfs,
            _ if fs_type.starts_with("fuseblk") => Self::FuseDisk,
            _ if fs_type.starts_with("fuse") => Self::OtherFuse,
            _ => Self::Network,
        }
    }

    pub fn is_fuse(self) -> bool {
        matches!(self, Self::FuseDisk | Self::Sshfs | Self::OtherFuse)
    }

    /// Whether every change to it passes through this machine's kernel.
    pub fn is_attached(self) -> bool {
        matches!(self, Self::Local | Self::FuseDisk)
    }
}

/// What a probe found.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sighting {
    pub identity: Identity,
    pub mount: Mount,
    /// The share's path with symbolic links resolved.
    pub path: Bytes,
    /// A mount point at or above the path that fstab lists and that is not mounted.
    pub awaited: Option<Bytes>,
    pub empty: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Stat { path: Bytes },
    List { path: Bytes },
    Read { path: Bytes, range: Range<u64> },
    Write { path: Bytes, open: Open, size: u64, meta: Meta, like: Option<Bytes> },
    SetMeta { path: Bytes, meta: Meta },
    Mkdir { path: Bytes, mode: u32 },
    Symlink { path: Bytes, target: Bytes },
    HardLink { from: Bytes, to: Bytes },
    Rename { from: Bytes, to: Bytes, replace: bool },
    Remove { path: Bytes, kind: Kind },
}

impl Request {
    pub fn paths(&self) -> Vec<&Path> {
        match self {
            Self::HardLink { from, to } | Self::Rename { from, to, .. } => vec![from.as_path(), to.as_path()],
            Self::Stat { path }
            | Self::List { path }
            | Self::Read { path, .. }
            | Self::Write { path, .. }
            | Self::SetMeta { path, .. }
            | Self::Mkdir { path, .. }
            | Self::Symlink { path, .. }
            | Self::Remove { path, .. } => vec![path.as_path()],
        }
    }

    pub fn mutates(&self) -> bool {
        !matches!(self, Self::Stat { .. } | Self::List { .. } | Self::Read { .. })
    }

    /// Whether this must wait for an abandoned change to `paths` that may still land.
    pub fn waits_for(&self, paths: &[PathBuf]) -> bool {
        let meet = |ours: &Path, theirs: &Path| ours.starts_with(theirs) || self.mutates() && theirs.starts_with(ours);
        self.paths().iter().any(|ours| paths.iter().any(|theirs| meet(ours, theirs)))
    }
}

/// Where a call's bulk data comes from or goes.
pub enum Stream<'a> {
    None,
    Entries(&'a mut Vec<(Name, Stat)>),
    Sink(&'a mut dyn FnMut(&[u8]) -> io::Result<()>),
    Source { fill: &'a mut dyn FnMut(u64, &mut [u8]) -> io::Result<()>, synced: &'a mut dyn FnMut(u64) },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Done,
    /// Nothing is there, or nothing of the kind that the call needs.
    Absent {
        root_empty: bool,
    },
    Stat(Stat),
    Fetched(Fetched),
    Applied(Applied),
    Sighting(Box<Sighting>),
}

#[derive(Debug)]
pub enum Failure {
    /// The link is down, for this reason.
    Lost(String),
    /// The call broke off for a reason that says nothing about the link.
    Interrupted,
    /// Not begun: an abandoned change to one of its paths may still land.
    Blocked,
    /// Not begun: the share's path no longer leads to the approved mount.
    Moved,
    Errno(Errno),
    Changed,
    Local(io::Error),
}

/// Whether a listing has this name. Temporary ones are there so that strays can be cleared up.
pub fn is_listed(name: &Name) -> bool {
    is_shown(name) || (name.is_component() && name.starts_with(crate::types::TEMPORARY.as_bytes()))
}

/// Whether this name is the share's own: not ours, and not what NFS, SMB or libfuse make of a removed open file.
pub fn is_shown(name: &Name) -> bool {
    let leftover = |(prefix, digits): (&str, usize)| {
        name.strip_prefix(prefix.as_bytes())
            .is_some_and(|rest| rest.len() == digits && rest.iter().all(u8::is_ascii_hexdigit))
    };
    name.is_component()
        && !name.is_reserved()
        && ![(".nfs", 24), (".__smb", 4), (".fuse_hidden", 16)].into_iter().any(leftover)
}

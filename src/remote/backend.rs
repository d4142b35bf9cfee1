//! The seam between the link's logic and whatever makes the calls.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Weak;
use std::time::Duration;

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use super::identity::Identity;
use super::wire::Stop;
use super::{Act, Applied, Birth, Fetched, Guard, Listener, Meta, Open, Stat};
use crate::types::{Bytes, CLAIM, Kind, Name, TEMPORARY};

pub trait Backend: Send + Sync {
    /// The number of [`Self::abandon`] calls so far.
    fn session(&self) -> u64;
    /// Ends the calls in flight, and fails those of this session that have yet to begin. Never
    /// waits for the share.
    fn abandon(&self);
    /// Waits up to `limit` for abandoned calls to end.
    fn await_abandoned(&self, limit: Duration);
    /// Looks at whatever is at the share's path.
    fn probe(&self, session: u64) -> Result<Probed, Failure>;
    fn call(
        &self,
        session: u64,
        mount: Mount,
        request: &Request,
        stream: &mut Stream,
    ) -> Result<Reply, Failure>;
    fn silent_for(&self) -> Duration;
    fn listen(&self, listener: Weak<dyn Listener>);
    fn watch(&self, mount: Mount, dir: &Path);
}

/// One mounting of a file system. Unlike an [`Identity`], it is cheap to check and does not outlive
/// an unmount.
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
    Rclone,
    Gvfs,
    /// davfs2, bindfs and the like.
    OtherFuse,
    Nfs,
    Smb,
    /// A distributed file system, or any type that we do not know.
    Network,
}

impl Family {
    pub fn of(fs_type: &str) -> Self {
        match fs_type {
            "ext2" | "ext3" | "ext4" | "xfs" | "btrfs" | "bcachefs" | "f2fs" | "zfs" | "tmpfs"
            | "ramfs" | "overlay" | "vfat" | "exfat" | "ntfs3" | "hfsplus" | "udf" | "iso9660"
            | "squashfs" => Self::Local,
            "fuse.sshfs" => Self::Sshfs,
            "fuse.rclone" => Self::Rclone,
            "fuse.gvfsd-fuse" => Self::Gvfs,
            // These are whole file systems, behind a client that caches.
            "fuse.glusterfs" | "fuse.ceph-fuse" => Self::Network,
            "nfs" | "nfs4" => Self::Nfs,
            "cifs" | "smb3" => Self::Smb,
            _ if fs_type.starts_with("fuseblk") => Self::FuseDisk,
            _ if fs_type.starts_with("fuse") => Self::OtherFuse,
            _ => Self::Network,
        }
    }

    pub fn is_fuse(self) -> bool {
        matches!(self, Self::FuseDisk | Self::Sshfs) || self.is_gateway()
    }

    /// Whether it may stand for storage that is no file system. Opening a file can then start a
    /// download, and writes may have to come in order.
    pub fn is_gateway(self) -> bool {
        matches!(self, Self::Rclone | Self::Gvfs | Self::OtherFuse)
    }

    /// Whether the kernel trusts a name for as long as it trusts the attributes of its directory.
    pub fn caches_names(self) -> bool {
        matches!(self, Self::Nfs | Self::Network)
    }

    /// Whether the server may keep what is deleted in a recycle bin.
    pub fn may_recycle(self) -> bool {
        matches!(self, Self::Smb | Self::Rclone | Self::Gvfs)
    }

    /// Whether every change to it passes through this machine's kernel.
    pub fn is_attached(self) -> bool {
        matches!(self, Self::Local | Self::FuseDisk)
    }
}

/// What a probe found.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Probed {
    pub identity: Identity,
    pub mount: Mount,
    /// The share's path with symbolic links resolved.
    pub path: Bytes,
    /// A mount point at or above the path that fstab lists and that is not mounted.
    pub awaited: Option<Bytes>,
    pub empty: bool,
    /// The path is itself where something is mounted.
    pub is_mount_point: bool,
    /// Where other file systems are mounted below the share, from its root.
    pub volumes: Vec<Bytes>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Stat {
        path: Bytes,
    },
    List {
        path: Bytes,
    },
    Read {
        path: Bytes,
        range: Range<u64>,
    },
    ReadGrowing {
        path: Bytes,
        ranges: Vec<Range<u64>>,
    },
    /// Fails as opening the file to write would.
    MayWrite {
        path: Bytes,
    },
    /// Fails with `ENODEV` if the path is an empty directory on which nothing is mounted.
    Volume {
        path: Bytes,
    },
    Write {
        path: Bytes,
        open: Open,
        size: u64,
        meta: Meta,
        like: Option<Bytes>,
        guard: Option<Guard>,
    },
    SetMeta {
        path: Bytes,
        meta: Meta,
    },
    Mkdir {
        path: Bytes,
        birth: Birth,
    },
    Symlink {
        path: Bytes,
        target: Bytes,
    },
    HardLink {
        from: Bytes,
        to: Bytes,
    },
    Rename {
        from: Bytes,
        to: Bytes,
        replace: bool,
    },
    Remove {
        path: Bytes,
        kind: Kind,
    },
    Guarded {
        path: Bytes,
        guard: Guard,
        act: Act,
    },
}

impl Request {
    pub fn paths(&self) -> Vec<&Path> {
        match self {
            Self::HardLink { from, to } | Self::Rename { from, to, .. } => {
                vec![from.as_path(), to.as_path()]
            }
            Self::Guarded { path, act, .. } => {
                act.source().into_iter().chain([path.as_path()]).collect()
            }
            Self::Stat { path }
            | Self::List { path }
            | Self::Read { path, .. }
            | Self::ReadGrowing { path, .. }
            | Self::MayWrite { path }
            | Self::Volume { path }
            | Self::Write { path, .. }
            | Self::SetMeta { path, .. }
            | Self::Mkdir { path, .. }
            | Self::Symlink { path, .. }
            | Self::Remove { path, .. } => vec![path.as_path()],
        }
    }

    /// What a change may still do to the share after it has been abandoned.
    pub fn affected(&self) -> Vec<PathBuf> {
        let mut paths: Vec<PathBuf> = self.paths().into_iter().map(PathBuf::from).collect();
        if let Self::Guarded { path, guard, .. }
        | Self::Write {
            path,
            guard: Some(guard),
            ..
        } = self
        {
            let names = guard.claim.iter().chain([&guard.aside]);
            paths.extend(names.map(|name| path.as_path().with_file_name(name.as_path())));
        }
        paths
    }

    pub fn removes(&self) -> bool {
        matches!(
            self,
            Self::Remove { .. }
                | Self::Guarded {
                    act: Act::Remove,
                    ..
                }
        )
    }

    pub fn mutates(&self) -> bool {
        !matches!(
            self,
            Self::Stat { .. }
                | Self::List { .. }
                | Self::Read { .. }
                | Self::ReadGrowing { .. }
                | Self::MayWrite { .. }
                | Self::Volume { .. }
        )
    }

    /// Whether this must wait for an abandoned change to `paths` that may still land.
    pub fn waits_for(&self, paths: &[PathBuf]) -> bool {
        let meet = |ours: &Path, theirs: &Path| {
            let changes_an_ancestor = self.mutates() && theirs.starts_with(ours);
            ours.starts_with(theirs) || changes_an_ancestor
        };
        self.paths()
            .iter()
            .any(|ours| paths.iter().any(|theirs| meet(ours, theirs)))
    }
}

/// Where a call's bulk data comes from or goes.
pub enum Stream<'a> {
    None,
    Entries(&'a mut Vec<(Name, Stat)>),
    Sink(&'a mut dyn FnMut(&[u8]) -> io::Result<()>),
    Source {
        fill: &'a mut dyn FnMut(u64, &mut [u8]) -> io::Result<()>,
        synced: &'a mut dyn FnMut(u64),
    },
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
    Probed(Box<Probed>),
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
    Unexpected,
    Claimed,
    Local(io::Error),
}

impl From<Stop> for Failure {
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::Errno(errno) => Self::Errno(Errno::from_raw(errno)),
            Stop::Moved => Self::Moved,
            Stop::Changed => Self::Changed,
            Stop::Unexpected => Self::Unexpected,
            Stop::Claimed => Self::Claimed,
            Stop::Cancelled => Self::Interrupted,
        }
    }
}

/// Whether a listing has this name. Temporary ones and claims are there so that strays can be
/// cleared up.
pub fn is_listed(name: &Name) -> bool {
    let is_ours = name.starts_with(TEMPORARY.as_bytes()) || name.starts_with(CLAIM.as_bytes());
    is_shown(name) || (name.is_component() && is_ours)
}

/// Whether this name is the share's own: not ours, and not what NFS, SMB or libfuse make of a
/// removed open file.
pub fn is_shown(name: &Name) -> bool {
    let leftover = |(prefix, digits): (&str, usize)| {
        name.strip_prefix(prefix.as_bytes())
            .is_some_and(|rest| rest.len() == digits && rest.iter().all(u8::is_ascii_hexdigit))
    };
    name.is_component()
        && !name.is_reserved()
        && !name.starts_with(b".__smbfile_")
        && ![(".nfs", 24), (".__smb", 4), (".fuse_hidden", 16)]
            .into_iter()
            .any(leftover)
}

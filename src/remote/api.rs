//! What the rooms above give to the share and get from it.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;
use std::{fmt, io};

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use super::{Guard, Memory};
use crate::types::{Bytes, Kind, Stamp, Time, Xattrs};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stat {
    pub kind: Kind,
    pub stamp: Stamp,
    /// The `0o7777` bits.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    /// Where a symbolic link points.
    /// `None` also for a symbolic link whose target the share will not tell.
    pub target: Option<Bytes>,
    /// This user's `rwx` rights, where the share gives more than the mode and the owners say.
    /// Otherwise zero.
    pub granted: u8,
    /// Only in a listing: the name is there, and nothing is known of it but its kind.
    pub unreadable: bool,
}

impl Stat {
    pub(super) fn unreadable(kind: Kind) -> Self {
        let stamp = Stamp::default();
        Self {
            kind,
            stamp,
            mode: 0,
            uid: 0,
            gid: 0,
            links: 1,
            target: None,
            granted: 0,
            unreadable: true,
        }
    }
}

/// The mode that a program asked for when it made something, and its umask. A default ACL overrides
/// the umask.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Birth {
    pub mode: u32,
    pub umask: u32,
}

impl Birth {
    pub fn exactly(mode: u32) -> Self {
        Self { mode, umask: 0 }
    }

    pub fn masked(self) -> u32 {
        self.mode & !self.umask
    }
}

/// Metadata to set. What is not named stays as it is.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Meta {
    pub mode: Option<u32>,
    /// For a new file with no `mode`: it gets what its directory makes of this.
    pub birth: Option<Birth>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub mtime: Option<Time>,
    pub xattrs: Option<Xattrs>,
    pub unset_xattrs: Vec<String>,
}

impl Meta {
    /// The mode that may be set on `file`. A set-id bit is dropped where it would run the file as
    /// somebody other than the owner asked for, or as root without anybody asking.
    pub(super) fn safe_mode(&self, file: &Stat) -> Option<u32> {
        let mut mode = self.mode? & 0o7777;
        for (bit, wanted, actual) in [
            (libc::S_ISUID, self.uid, file.uid),
            (libc::S_ISGID, self.gid, file.gid),
        ] {
            let runs_as_another = match wanted {
                Some(wanted) => wanted != actual,
                None => actual == 0,
            };
            if file.kind != Kind::Dir && runs_as_another {
                mode &= !bit;
            }
        }
        Some(mode)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Applied {
    /// As the share reports it afterwards.
    pub stat: Stat,
    /// Which of "mode", "owner", "mtime" and "extended attributes" the share refused or ignored.
    pub refused: Vec<String>,
    pub likeness: Likeness,
}

/// Whether an upload is open to the same people as the file that it was made like.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Likeness {
    Same,
    /// Its owner, group, mode or ACL is another, or may be.
    Differs,
    /// The mount shows made-up modes in place of the server's, or does not set them.
    ModesHidden,
}

impl Applied {
    pub(super) fn new<const N: usize>(stat: Stat, refusals: [(&str, bool); N]) -> Self {
        let refused = refusals
            .into_iter()
            .filter(|(_, refused)| *refused)
            .map(|(what, _)| what.into())
            .collect();
        Self {
            stat,
            refused,
            likeness: Likeness::Same,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fetched {
    /// Of the open file, forced fresh.
    pub stat: Stat,
    /// `user.*` only, at most 64 KiB, and only when reading from offset 0.
    pub xattrs: Xattrs,
}

/// The part of `range` that a file of this size has.
pub fn within(range: &Range<u64>, size: u64) -> Range<u64> {
    let end = range.end.min(size);
    range.start.min(end)..end
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Open {
    /// `EEXIST` if the name is taken.
    New,
    /// As `New`, for content that differs only in `ranges` from the file `original` with this stamp.
    /// Where the server can copy that, only the ranges are sent.
    Delta {
        original: Bytes,
        stamp: Stamp,
        ranges: Vec<(u64, u64)>,
    },
    /// Cuts an existing temporary file to this offset and goes on from there. `ESPIPE` if it is
    /// shorter.
    Resume(u64),
    /// Overwrites an existing file in place.
    Truncate,
    /// Overwrites only these ranges of an existing file, then sets its size.
    Patch(Vec<(u64, u64)>),
    /// Adds what follows this offset to the end of an existing file.
    Append(u64),
}

impl Open {
    /// Whether it writes a file that nobody reads yet.
    pub fn is_staged(&self) -> bool {
        matches!(self, Self::New | Self::Delta { .. } | Self::Resume(_))
    }
}

pub struct Upload<'a> {
    pub path: &'a Path,
    pub open: Open,
    pub size: u64,
    pub meta: Meta,
    /// A file whose owner, group, mode and extended attributes (ACLs) are carried over. `meta` wins
    /// over it.
    pub like: Option<&'a Path>,
    /// For a write in place.
    pub guard: Option<Guard>,
    /// Fills the buffer from that offset.
    pub source: &'a mut dyn FnMut(u64, &mut [u8]) -> io::Result<()>,
    /// Is told each offset up to which the share has synced.
    pub synced: &'a mut dyn FnMut(u64),
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The link is not online or went down during the call, or an abandoned change to this path may
    /// still land. The outcome is unknown.
    #[error("the share is out of reach")]
    Unreachable,
    /// The share is there, is itself, and said no.
    #[error("the share refused: {}", .0.desc())]
    Refused(Errno),
    #[error("the file changed on the share while it was being read")]
    Changed,
    /// Nothing was changed: the name does not hold what the guard expects.
    #[error("the file changed on the share just before it was to be replaced")]
    Unexpected,
    /// Nothing was changed: the guard's claim is taken.
    #[error("another device is changing the file")]
    Claimed,
    /// From the caller's source or sink.
    #[error(transparent)]
    Local(io::Error),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Link {
    Online,
    /// Lost.
    Offline,
    /// By command.
    Disconnected,
    /// The share is another one, or suddenly empty.
    Held,
}

impl fmt::Display for Link {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.pad(match self {
            Self::Online => "online",
            Self::Offline => "offline",
            Self::Disconnected => "disconnected",
            Self::Held => "held",
        })
    }
}

/// Never called with a lock of [`super::Remote`] held. `remember` and `link_changed` come one at a
/// time, in order.
pub trait Listener: Send + Sync {
    /// Must store `memory` durably: calls that rely on it go ahead once this returns.
    fn remember(&self, memory: Memory);
    fn link_changed(&self, link: Link, why: &str);
    /// How many files are known to be on the share.
    fn known_files(&self) -> u64;
    /// The share reported a change in this directory.
    fn changed(&self, dir: &Path);
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub timeout: Duration,
    pub auto_reconnect: bool,
    /// Refuses every change with `EROFS`.
    pub read_only: bool,
}

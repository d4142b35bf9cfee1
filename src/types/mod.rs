//! The words that every room shares.

mod bytes;
mod ids;
mod lazy_box;
mod safeguard;
mod time;

pub use bytes::{Bytes, Name, common_ancestor, shown};
pub use ids::{Hash, Id, VersionId};
pub use lazy_box::LazyBox;
pub use safeguard::Safeguard;
#[cfg(test)]
pub use time::ManualClock;
pub use time::{Clock, SystemClock, Time};

use serde::{Deserialize, Serialize};

/// Names that begin with this are ours, in DIR and on the share.
pub const RESERVED: &str = ".stashfs";
/// Folders that a package manager can fill again. Where they stay on this device, they are not work.
pub const DEPENDENCY_FOLDERS: [&str; 3] = ["node_modules", ".venv", "__pycache__"];
/// How our temporary names on the share begin.
pub const TEMPORARY: &str = ".stashfs-tmp-";
/// How a device's claim on a name begins.
pub const CLAIM: &str = ".stashfs-claim-";

/// What a name stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    File,
    Dir,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

impl Kind {
    /// Reads the type bits of `st_mode`.
    pub fn of_mode(mode: u32) -> Self {
        match mode & libc::S_IFMT {
            libc::S_IFDIR => Self::Dir,
            libc::S_IFLNK => Self::Symlink,
            libc::S_IFIFO => Self::Fifo,
            libc::S_IFSOCK => Self::Socket,
            libc::S_IFCHR => Self::CharDevice,
            libc::S_IFBLK => Self::BlockDevice,
            _ => Self::File,
        }
    }

    /// FIFOs, sockets and devices stay on the side that has them.
    pub fn is_special(self) -> bool {
        !matches!(self, Self::File | Self::Dir | Self::Symlink)
    }
}

/// Size and mtime: a hint that content has or has not changed, never a proof.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub size: u64,
    pub mtime: Time,
}

impl Stamp {
    /// Whether it could be the same stamp, seen through another kind of mount.
    pub fn rounds_to(self, other: Self) -> bool {
        self.size == other.size && self.mtime.rounds_to(other.mtime)
    }
}

/// Extended attributes by name.
pub type Xattrs = std::collections::BTreeMap<String, Bytes>;

/// For fields that JSON leaves out.
pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

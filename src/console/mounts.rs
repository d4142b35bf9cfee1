//! The kernel's table of mounts, which can be read whatever hangs.

use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};

use nix::unistd::Uid;

use super::Failure;
use crate::remote::mounts::{self, MOUNTINFO, Mounted};

/// Names a daemon's socket, and through that the daemon.
///
/// It is published as the mount's `max_read`, the one option that a FUSE mount may set freely and
/// that the kernel shows in its table; at a gigabyte or more it limits nothing. Since it is drawn
/// at random and bound before the mount shows, nobody can take the name first, and it needs no
/// directory, environment or clean-up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token(u32);

impl Token {
    pub(super) fn random() -> Self {
        const GIGABYTE: u32 = 1 << 30;
        let thirty_bits = (RandomState::new().hash_one(()) >> 34) as u32;
        Self(GIGABYTE + thirty_bits)
    }

    pub fn mount_option(self) -> String {
        format!("max_read={}", self.0)
    }

    /// In the abstract namespace.
    pub(super) fn socket_name(self) -> String {
        format!("stashfs/{}", self.0)
    }
}

/// A stashfs mount, or a bind mount of a part of one.
#[derive(Clone, Debug)]
pub struct Mount {
    pub point: PathBuf,
    /// What shows at `point`, relative to the overlay's root.
    pub root: PathBuf,
    /// The share, or a label, as it was given to `mount`.
    pub source: PathBuf,
    pub owner: Uid,
    pub token: Token,
}

impl Mount {
    /// `None` for another file system.
    fn of(entry: &Mounted) -> Option<Self> {
        if entry.fs_type != "fuse.stashfs" {
            return None;
        }
        let number = |key| {
            entry
                .options
                .split(',')
                .find_map(|option| option.strip_prefix(key)?.parse().ok())
        };
        Some(Self {
            point: entry.point.clone(),
            root: entry.root.strip_prefix("/").ok()?.into(),
            source: entry.source.clone(),
            owner: Uid::from_raw(number("user_id=")?),
            token: Token(number("max_read=")?),
        })
    }
}

/// Every path given to it is absolute and free of links.
pub struct MountTable(Vec<Mounted>);

impl MountTable {
    pub fn read() -> Result<Self, Failure> {
        mounts::table()
            .map(Self)
            .map_err(|error| Failure::at(MOUNTINFO.as_ref(), format!("{error}; mount /proc")))
    }

    #[cfg(test)]
    pub(super) fn parse(text: &[u8]) -> Self {
        Self(mounts::parse_table(text))
    }

    fn covering(&self, path: &Path) -> Option<&Mounted> {
        mounts::covering(&self.0, path)
    }

    pub fn stashfs_mounts(&self) -> impl DoubleEndedIterator<Item = Mount> {
        self.0.iter().filter_map(Mount::of)
    }

    /// The stashfs mount that `path` is in.
    pub fn stashfs_around(&self, path: &Path) -> Option<Mount> {
        Mount::of(self.covering(path)?)
    }

    /// Whether a call on `path` depends on a server or a daemon.
    pub fn may_hang(&self, path: &Path) -> bool {
        const SERVED: [&str; 10] = [
            "fuse", "nfs", "cifs", "smb", "autofs", "9p", "ceph", "afs", "coda", "lustre",
        ];
        self.covering(path)
            .is_some_and(|entry| SERVED.iter().any(|kind| entry.fs_type.starts_with(kind)))
    }

    /// What is mounted on exactly this path is an automount that has not been triggered.
    pub fn is_automount(&self, path: &Path) -> bool {
        self.covering(path)
            .is_some_and(|entry| entry.fs_type == "autofs" && entry.point == path)
    }

    pub fn is_mount_point(&self, path: &Path) -> bool {
        self.covering(path).is_some_and(|entry| entry.point == path)
    }

    /// Whether `inner` is `outer` or below it, by name or through a bind mount.
    pub fn is_within(&self, inner: &Path, outer: &Path) -> bool {
        let on_device = |path: &Path| {
            let entry = self.covering(path)?;
            Some((
                &entry.device,
                entry.root.join(path.strip_prefix(&entry.point).ok()?),
            ))
        };
        if inner.starts_with(outer) {
            return true;
        }
        let Some((inner_device, inner_path)) = on_device(inner) else {
            return false;
        };
        let Some((outer_device, outer_path)) = on_device(outer) else {
            return false;
        };
        inner_device == outer_device && inner_path.starts_with(outer_path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &[u8] = br"1 0 8:1 / / rw shared:1 - ext4 /dev/sda1 rw
2 1 0:40 / /home/my\040work rw - tmpfs tmpfs rw
3 2 0:41 / /home/my\040work rw shared:7 master:2 - fuse.stashfs - rw,user_id=1000,group_id=1000,max_read=1073741831
4 1 0:42 / /mnt/nas rw - nfs4 nas:/ rw
5 1 8:1 /srv/data /data rw - ext4 /dev/sda1 rw
6 1 0:41 /docs /docs rw - fuse.stashfs - rw,user_id=1000,group_id=1000,max_read=1073741831
torn line";

    #[test]
    fn a_path_leads_to_its_daemon() {
        let table = MountTable::parse(SAMPLE);
        let mount = table.stashfs_around("/home/my work/a".as_ref()).unwrap();
        assert_eq!(
            (mount.owner.as_raw(), mount.token),
            (1000, Token(1073741831))
        );
        assert_eq!(
            table.stashfs_around("/docs".as_ref()).unwrap().root,
            Path::new("docs")
        );
        assert!(table.stashfs_around("/home/my workshop".as_ref()).is_none());
        assert!(table.may_hang("/mnt/nas/a".as_ref()) && !table.may_hang("/mnt".as_ref()));
    }

    #[test]
    fn nesting_shows_through_a_bind_mount() {
        let within = |inner: &str, outer: &str| {
            MountTable::parse(SAMPLE).is_within(inner.as_ref(), outer.as_ref())
        };
        assert!(
            within("/srv/data/a", "/data") && within("/data", "/srv") && within("/mnt/nas", "/mnt")
        );
        assert!(!within("/srv/other", "/data") && !within("/srv", "/mnt/nas"));
    }
}

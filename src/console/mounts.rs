//! The kernel's table of mounts, which can be read whatever hangs.

use std::ffi::OsString;
use std::fs;
use std::hash::{BuildHasher, RandomState};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use nix::unistd::Uid;

use super::Failure;

const TABLE: &str = "/proc/self/mountinfo";

/// Names a daemon's socket, and through that the daemon.
///
/// It is published as the mount's `max_read`, the one option that a FUSE mount may set freely and that the kernel shows
/// in its table; at a gigabyte or more it limits nothing. Since it is drawn at random and bound before the mount shows,
/// nobody can take the name first, and it needs no directory, environment or clean-up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token(u32);

impl Token {
    pub(super) fn random() -> Self {
        Self(1 << 30 | (RandomState::new().hash_one(()) >> 34) as u32)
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
    pub owner: Uid,
    pub token: Token,
}

struct Entry {
    device: String,
    root: PathBuf,
    point: PathBuf,
    kind: String,
    options: String,
}

impl Entry {
    fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<_> = line.split(|byte| *byte == b' ').collect();
        let dash = 6 + fields.iter().skip(6).position(|field| *field == b"-")?;
        let text = |index: usize| Some(String::from_utf8_lossy(fields.get(index)?).into_owned());
        let (root, point) = (unescape(fields[3]), unescape(fields[4]));
        Some(Self { device: text(2)?, root, point, kind: text(dash + 1)?, options: text(dash + 3)? })
    }

    fn stashfs(&self) -> Option<Mount> {
        let number = |key| self.options.split(',').find_map(|option| option.strip_prefix(key)?.parse().ok());
        (self.kind == "fuse.stashfs").then_some(())?;
        Some(Mount {
            point: self.point.clone(),
            root: self.root.strip_prefix("/").ok()?.into(),
            owner: Uid::from_raw(number("user_id=")?),
            token: Token(number("max_read=")?),
        })
    }
}

fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a & 7) << 6 | (b & 7) << 3 | c & 7, rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(bytes).into(),
        };
        bytes.push(byte);
        field = rest;
    }
}

/// Every path given to it is absolute and free of links.
pub struct MountTable(Vec<Entry>);

impl MountTable {
    pub fn read() -> Result<Self, Failure> {
        let text = fs::read(TABLE).map_err(|error| Failure::at(TABLE.as_ref(), format!("{error}; mount /proc")))?;
        Ok(Self::parse(&text))
    }

    pub(super) fn parse(text: &[u8]) -> Self {
        Self(text.split(|byte| *byte == b'\n').filter_map(Entry::parse).collect())
    }

    /// Of several mounts on one point, the last is on top.
    fn covering(&self, path: &Path) -> Option<&Entry> {
        let above = self.0.iter().filter(|entry| path.starts_with(&entry.point));
        above.max_by_key(|entry| entry.point.as_os_str().len())
    }

    pub fn stashfs_mounts(&self) -> impl DoubleEndedIterator<Item = Mount> {
        self.0.iter().filter_map(Entry::stashfs)
    }

    /// The stashfs mount that `path` is in.
    pub fn stashfs_around(&self, path: &Path) -> Option<Mount> {
        self.covering(path)?.stashfs()
    }

    /// Whether a call on `path` depends on a server or a daemon.
    pub fn may_hang(&self, path: &Path) -> bool {
        const SERVED: [&str; 10] = ["fuse", "nfs", "cifs", "smb", "autofs", "9p", "ceph", "afs", "coda", "lustre"];
        self.covering(path).is_some_and(|entry| SERVED.iter().any(|kind| entry.kind.starts_with(kind)))
    }

    /// What is mounted on exactly this path is an automount that has not been triggered.
    pub fn is_automount(&self, path: &Path) -> bool {
        self.covering(path).is_some_and(|entry| entry.kind == "autofs" && entry.point == path)
    }

    pub fn is_mount_point(&self, path: &Path) -> bool {
        self.covering(path).is_some_and(|entry| entry.point == path)
    }

    /// Whether `inner` is `outer` or below it, by name or through a bind mount.
    pub fn is_within(&self, inner: &Path, outer: &Path) -> bool {
        let on_device = |path: &Path| {
            let entry = self.covering(path)?;
            Some((&entry.device, entry.root.join(path.strip_prefix(&entry.point).ok()?)))
        };
        let both = on_device(inner).zip(on_device(outer));
        inner.starts_with(outer)
            || both.is_some_and(|(inner, outer)| inner.0 == outer.0 && inner.1.starts_with(outer.1))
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
        assert_eq!((mount.owner.as_raw(), mount.token), (1000, Token(1073741831)));
        assert_eq!(table.stashfs_around("/docs".as_ref()).unwrap().root, Path::new("docs"));
        assert!(table.stashfs_around("/home/my workshop".as_ref()).is_none());
        assert!(table.may_hang("/mnt/nas/a".as_ref()) && !table.may_hang("/mnt".as_ref()));
    }

    #[test]
    fn nesting_shows_through_a_bind_mount() {
        let within = |inner: &str, outer: &str| MountTable::parse(SAMPLE).is_within(inner.as_ref(), outer.as_ref());
        assert!(within("/srv/data/a", "/data") && within("/data", "/srv") && within("/mnt/nas", "/mnt"));
        assert!(!within("/srv/other", "/data") && !within("/srv", "/mnt/nas"));
    }
}

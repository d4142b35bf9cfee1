//! A file on the share that has been looked up but not opened.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{self, AtFlags, Mode, OFlags, StatxAttributes, StatxFlags};
use rustix::io::{Errno, Result};

use crate::remote::Stat;
use crate::remote::backend::{Family, Mount};
use crate::types::{Bytes, Kind, Stamp, Time};

/// An `O_PATH` descriptor. Making one neither blocks on a FIFO nor wakes a device.
pub struct Handle(OwnedFd);

impl AsFd for Handle {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Handle {
    /// The share's own path is the user's, so symbolic links in it are followed.
    pub fn root(path: &Path) -> Result<Self> {
        fs::open(path, OFlags::PATH | OFlags::DIRECTORY, Mode::empty()).map(Self)
    }

    pub fn of(file: &File) -> Result<Self> {
        fs::open(by_descriptor(file.as_fd()), OFlags::PATH, Mode::empty()).map(Self)
    }

    pub fn child(&self, name: &OsStr, flags: OFlags) -> Result<Self> {
        fs::openat(
            self,
            name,
            flags | OFlags::PATH | OFlags::NOFOLLOW,
            Mode::empty(),
        )
        .map(Self)
    }

    /// It follows no symbolic link.
    pub fn directory_below(&self, path: &Path) -> Result<Self> {
        let flags = OFlags::PATH | OFlags::DIRECTORY;
        let resolve = fs::ResolveFlags::NO_SYMLINKS | fs::ResolveFlags::BENEATH;
        fs::openat2(self, path, flags, Mode::empty(), resolve).map(Self)
    }

    pub fn duplicate(&self) -> Result<Self> {
        rustix::io::dup(self).map(Self)
    }

    /// A path to this very file that needs no lookup on the share, and that stops at a symbolic
    /// link.
    pub fn path(&self) -> PathBuf {
        by_descriptor(self.as_fd())
    }

    pub fn open(&self, flags: OFlags) -> Result<File> {
        fs::open(self.path(), flags | OFlags::NOCTTY, Mode::empty()).map(File::from)
    }

    pub fn kind(&self) -> Result<Kind> {
        let found = fs::statx(
            self,
            "",
            AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC,
            StatxFlags::TYPE,
        )?;
        Ok(Kind::of_mode(found.stx_mode.into()))
    }

    pub fn stat(&self, freshness: AtFlags) -> Result<Stat> {
        let found = fs::statx(
            self,
            "",
            AtFlags::EMPTY_PATH | freshness,
            StatxFlags::BASIC_STATS,
        )?;
        let kind = Kind::of_mode(found.stx_mode.into());
        let target = if kind == Kind::Symlink {
            self.link_target()?
        } else {
            None
        };
        Ok(Stat {
            kind,
            stamp: Stamp {
                size: found.stx_size,
                mtime: Time::new(found.stx_mtime.tv_sec, found.stx_mtime.tv_nsec.into()),
            },
            mode: u32::from(found.stx_mode) & 0o7777,
            uid: found.stx_uid,
            gid: found.stx_gid,
            links: found.stx_nlink,
            target,
            granted: 0,
            unreadable: false,
        })
    }

    fn link_target(&self) -> Result<Option<Bytes>> {
        match fs::readlinkat(self, "", Vec::new()) {
            Ok(target) => Ok(Some(target.into_bytes().into())),
            // It has been replaced since the lookup, which says nothing about the name being absent
            // or refused.
            Err(Errno::INVAL) => Err(Errno::STALE),
            // Since 3.7.3, sshfs hides targets that are absolute or hold `..`.
            Err(Errno::PERM) => Ok(None),
            Err(errno) => Err(errno),
        }
    }

    /// Since Linux 6.8 the id is never used twice. Older kernels give the plain one instead.
    pub fn mount(&self, family: Family) -> Result<Mount> {
        let wanted = StatxFlags::MNT_ID | StatxFlags::from_bits_retain(libc::STATX_MNT_ID_UNIQUE);
        let found = fs::statx(
            self,
            "",
            AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC,
            wanted,
        )?;
        Ok(Mount {
            id: found.stx_mnt_id,
            device: (found.stx_dev_major, found.stx_dev_minor),
            family,
        })
    }

    pub fn is_mount_root(&self) -> Result<bool> {
        let found = fs::statx(
            self,
            "",
            AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC,
            StatxFlags::empty(),
        )?;
        Ok(found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT))
    }

    /// The id of its mount in the mount table.
    pub fn mount_table_id(&self) -> Option<u64> {
        let info =
            std::fs::read_to_string(format!("/proc/self/fdinfo/{}", self.0.as_raw_fd())).ok()?;
        info.lines()
            .find_map(|line| line.strip_prefix("mnt_id:")?.trim().parse().ok())
    }
}

fn by_descriptor(descriptor: BorrowedFd) -> PathBuf {
    format!("/proc/self/fd/{}", descriptor.as_raw_fd()).into()
}

/// Syncs a file or directory, unless the share has no such thing.
pub fn sync(file: &File) -> Result<()> {
    match fs::fsync(file) {
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => Ok(()),
        outcome => outcome,
    }
}

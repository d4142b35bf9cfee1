//! How each kind of share behaves.

use std::time::Duration;

use nix::errno::Errno;

use crate::remote::backend::Family;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Profile {
    pub name: &'static str,
    pub family: Family,
    pub mtime_step: Duration,
    /// How long a listing may be stale, and on NFS a name.
    pub cache: Duration,
    /// Whether `stat` answers from that cache too.
    pub stale_stat: bool,
    pub folds_case: bool,
    /// Bytes that no name may contain, and the errno for trying.
    pub refused_names: (&'static [u8], Errno),
    pub symlinks: bool,
    pub hard_links: bool,
    /// Whether a file's other names show in its link count.
    pub counts_links: bool,
    /// Whether modes and owners are kept.
    pub chmod: bool,
    pub xattrs: bool,
    pub rename_deletes_first: bool,
    /// What a full share says.
    pub full: Errno,
    /// What calls say while the link is down. `None` is a hang, which the watchdog ends.
    pub down: Option<Errno>,
}

const WINDOWS_NAMES: &[u8] = b"\"*:<>?\\|";

impl Profile {
    pub const LOCAL: Self = Self {
        name: "local",
        family: Family::Local,
        mtime_step: Duration::from_nanos(1),
        cache: Duration::ZERO,
        stale_stat: false,
        folds_case: false,
        refused_names: (b"", Errno::EINVAL),
        symlinks: true,
        hard_links: true,
        counts_links: true,
        chmod: true,
        xattrs: true,
        rename_deletes_first: false,
        full: Errno::ENOSPC,
        down: Some(Errno::EIO),
    };
    pub const NFS: Self = Self {
        name: "nfs",
        family: Family::Nfs,
        mtime_step: Duration::from_millis(4),
        cache: Duration::from_secs(30),
        down: None,
        ..Self::LOCAL
    };
    pub const SMB: Self = Self {
        name: "smb",
        family: Family::Smb,
        mtime_step: Duration::from_nanos(100),
        cache: Duration::from_secs(1),
        folds_case: true,
        refused_names: (WINDOWS_NAMES, Errno::EINVAL),
        symlinks: false,
        chmod: false,
        rename_deletes_first: true,
        down: Some(Errno::ENOENT),
        ..Self::LOCAL
    };
    pub const SSHFS: Self = Self {
        name: "sshfs",
        family: Family::Sshfs,
        mtime_step: Duration::from_secs(1),
        cache: Duration::from_secs(20),
        counts_links: false,
        xattrs: false,
        full: Errno::EPERM,
        down: Some(Errno::ENOTCONN),
        ..Self::LOCAL
    };
    pub const RCLONE: Self = Self {
        name: "rclone",
        family: Family::Rclone,
        mtime_step: Duration::from_secs(1),
        cache: Duration::from_secs(300),
        stale_stat: true,
        symlinks: false,
        hard_links: false,
        chmod: false,
        xattrs: false,
        rename_deletes_first: true,
        full: Errno::EIO,
        down: Some(Errno::ENOENT),
        ..Self::LOCAL
    };
    pub const EXFAT: Self = Self {
        name: "exfat",
        family: Family::FuseDisk,
        mtime_step: Duration::from_millis(10),
        folds_case: true,
        refused_names: (WINDOWS_NAMES, Errno::ENOENT),
        symlinks: false,
        hard_links: false,
        chmod: false,
        xattrs: false,
        rename_deletes_first: true,
        ..Self::LOCAL
    };
    pub const ALL: [Self; 6] = [
        Self::LOCAL,
        Self::NFS,
        Self::SMB,
        Self::SSHFS,
        Self::RCLONE,
        Self::EXFAT,
    ];
}

//! Giving a new file the ACL of the one that it replaces. Each kind of share has it in another
//! extended attribute.

use std::path::Path;

use rustix::fs::{self, XattrFlags};
use rustix::io::{Errno, Result};

use super::Visit;
use super::handle::Handle;
use super::meta::{MAX_XATTRS, allowed, unless_refused};
use crate::remote::backend::Family;

pub const POSIX: &str = "system.posix_acl_access";
const NFS4: &str = "system.nfs4_acl";
/// It reads as the owner, the group and the ACL, and sets only the ACL.
pub const SMB: &str = "system.cifs_acl";
/// It sets all three.
const SMB_WITH_OWNER: &str = "system.cifs_ntsd";

/// A file's ACL, as far as the mount shows one.
#[derive(Default, PartialEq)]
pub enum Acl {
    #[default]
    None,
    Stored(&'static str, Vec<u8>),
    Unreadable,
}

impl Acl {
    /// Whether it says all about who may use the file, whatever mode and owner the mount shows.
    pub fn is_complete(&self) -> bool {
        matches!(self, Self::Stored(SMB, _))
    }
}

impl Visit<'_> {
    /// SFTP shows no ACL. But all that one grants shows in the group's bits, so a file may have one
    /// if those give more than everybody has. In a folder where the group may write, a group's
    /// right to write is nothing special.
    pub(super) fn may_hide_acl(&self, path: &Path, mode: u32) -> Result<bool> {
        if !matches!(self.family, Family::Sshfs | Family::Gvfs) {
            return Ok(false);
        }
        let others_as_group = (mode & libc::S_IRWXO) << 3;
        let group_only = mode & !others_as_group;
        if group_only & libc::S_IRGRP != 0 {
            return Ok(true);
        }
        if group_only & libc::S_IWGRP == 0 {
            return Ok(false);
        }
        let (folder, _) = self.parent(path)?;
        Ok(folder.stat(self.just_seen())?.mode & libc::S_IWGRP == 0)
    }

    pub(super) fn acl(&self, entry: &Handle) -> Result<Acl> {
        let names: &[&str] = match self.family {
            Family::Sshfs | Family::Rclone | Family::Gvfs => &[],
            Family::Smb => &[SMB],
            Family::Nfs => &[NFS4, POSIX],
            _ => &[POSIX],
        };
        for name in names {
            let mut value = vec![0; MAX_XATTRS];
            match self.unsupported(fs::getxattr(entry.path(), *name, &mut value[..])) {
                Ok(length) => return Ok(Acl::Stored(name, value[..length].into())),
                Err(Errno::NODATA | Errno::NOTSUP | Errno::NOSYS) => {}
                failure => return unless_refused(failure).map(|_| Acl::Unreadable),
            }
        }
        Ok(Acl::None)
    }

    /// Says whether the file has this ACL afterwards. Setting one can change the mode.
    pub(super) fn set_acl(&self, entry: &Handle, wanted: &Acl) -> Result<bool> {
        let set = |name: &str, value: &[u8]| {
            allowed(fs::setxattr(entry.path(), name, value, XattrFlags::empty()))
        };
        match (wanted, self.acl(entry)?) {
            (Acl::Unreadable, _) => Ok(false),
            (wanted, found) if *wanted == found => Ok(true),
            // The directory's default ACL has given it one that the old file does not have.
            (Acl::None, _) => allowed(fs::removexattr(entry.path(), POSIX)),
            (Acl::Stored(SMB, value), _) => {
                let is_set = set(SMB_WITH_OWNER, value)? || set(SMB, value)?;
                Ok(is_set && self.acl(entry)? == *wanted)
            }
            (Acl::Stored(name, value), _) => set(name, value),
        }
    }
}

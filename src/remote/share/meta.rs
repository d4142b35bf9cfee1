//! Owners, modes, times and extended attributes.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{self, AtFlags, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::{Errno, Result};

use super::Visit;
use super::handle::Handle;
use crate::remote::backend::Family;
use crate::remote::{Applied, Meta};
use crate::types::{Kind, Time, Xattrs};

/// The most that is read of one file's extended attributes. It is also the kernel's limit for one value or list.
const MAX_XATTRS: usize = 64 << 10;
/// FAT rounds times to this.
const COARSEST_STEP: Duration = Duration::from_secs(2);

/// What a file should end up with.
pub struct Wanted {
    meta: Meta,
    /// The file takes another's place, and may have to change hands.
    inherited: bool,
}

impl From<Meta> for Wanted {
    fn from(meta: Meta) -> Self {
        Self { meta, inherited: false }
    }
}

impl Wanted {
    /// rclone uploads a file after `close` has returned, and gives up if its mtime changes meanwhile.
    /// If this fails, the mtime is set with the rest.
    pub fn date_early(&self, file: &File) {
        if let Some(mtime) = self.meta.mtime {
            let _ = fs::futimens(file, &timestamps(mtime));
        }
    }

    /// The mode to create the file with: the final one if that is safe, which saves a round trip.
    pub fn first_mode(&self) -> u32 {
        let mode = self.meta.mode.unwrap_or(0) & 0o777;
        // Until its group is set, the group's bits would let the wrong people in.
        let regrouped = self.inherited || self.meta.gid.is_some();
        let favours_group = mode >> 3 & !mode & 0o7 != 0;
        // Resuming, and setting extended attributes, need leave to write.
        if regrouped && favours_group { 0o600 } else { mode | 0o600 }
    }
}

impl Visit<'_> {
    /// Fills the gaps in `meta` from the file at `like`, if that is a regular file.
    pub(super) fn inherit(&self, mut meta: Meta, like: Option<&Path>) -> Result<Wanted> {
        let entry = match like.map(|like| self.find(like)) {
            Some(Ok(entry)) if entry.kind()? == Kind::File => entry,
            None | Some(Ok(_) | Err(Errno::NOENT | Errno::NOTDIR)) => return Ok(meta.into()),
            Some(Err(errno)) => return Err(errno),
        };
        let old = entry.stat(self.just_seen())?;
        let mut carried = self.xattrs(&entry, |name| {
            name.starts_with("user.") || ["system.posix_acl_access", "system.nfs4_acl"].contains(&name)
        })?;
        carried.retain(|name, _| !meta.unset_xattrs.contains(name));
        carried.extend(meta.xattrs.take().into_iter().flatten());
        meta.xattrs = Some(carried);
        // As with a write in place, new content does not inherit set-id bits.
        meta.mode.get_or_insert(old.mode & 0o777);
        meta.uid.get_or_insert(old.uid);
        meta.gid.get_or_insert(old.gid);
        Ok(Wanted { meta, inherited: true })
    }

    /// Changes only what differs. The owner comes first, since changing it clears set-id bits, and the mode after
    /// ACLs, which change it.
    pub(super) fn set_meta(&self, entry: &Handle, wanted: &Wanted) -> Result<Applied> {
        let (meta, path) = (&wanted.meta, entry.path());
        let look = || entry.stat(self.just_seen());
        let mut stat = look()?;
        if stat.kind == Kind::Symlink && !self.family.is_attached() {
            // An SFTP server would apply the change to the link's target, wherever that is.
            return Ok(Applied { stat, refused: Vec::new() });
        }

        // To `chown`, the highest id means "no change".
        let other = |wanted: Option<u32>, actual| wanted.filter(|&id| id != actual && id != u32::MAX);
        let (uid, gid) = (other(meta.uid, stat.uid).map(Uid::from_raw), other(meta.gid, stat.gid).map(Gid::from_raw));
        if uid.is_some() || gid.is_some() {
            let chown = |uid| allowed(fs::chownat(entry, "", uid, gid, AtFlags::EMPTY_PATH));
            // Who may not give a file away may still choose its group.
            if !chown(uid)? && uid.is_some() && gid.is_some() {
                chown(None)?;
            }
            stat = look()?;
        }

        let mut xattrs_set = true;
        for name in &meta.unset_xattrs {
            match self.unsupported(fs::removexattr(&path, name)) {
                Err(Errno::NODATA | Errno::NOTSUP) => {}
                outcome => xattrs_set &= allowed(outcome)?,
            }
        }
        for (name, value) in meta.xattrs.iter().flatten() {
            // A file capability is a privilege, like a set-id bit with no owner to check it against.
            xattrs_set &= name != "security.capability"
                && allowed(self.unsupported(fs::setxattr(&path, name, value, XattrFlags::empty())))?;
        }

        let has_acl = meta.xattrs.iter().flatten().any(|(name, _)| name == "system.posix_acl_access");
        let has_mode = stat.kind != Kind::Symlink;
        if let Some(mode) = meta.safe_mode(&stat).filter(|&mode| has_mode && (mode != stat.mode || has_acl)) {
            allowed(fs::chmod(&path, Mode::from_raw_mode(mode)))?;
        }

        let mut dated = false;
        // What `date_early` has set may have been undone by the close.
        let has = |mtime| entry.stat(AtFlags::STATX_FORCE_SYNC).is_ok_and(|now| now.stamp.mtime == mtime);
        if let Some(mtime) = meta.mtime
            && !(self.family == Family::OtherFuse && has(mtime))
        {
            dated = allowed(fs::utimensat(fs::CWD, &path, &timestamps(mtime), AtFlags::empty()))?;
        }

        let just_told = dated && self.family == Family::Sshfs;
        let stat = if just_told { look()? } else { entry.stat(AtFlags::STATX_FORCE_SYNC)? };
        let refusals = [
            ("mode", has_mode && meta.mode.is_some_and(|mode| mode & 0o7777 != stat.mode)),
            ("owner", other(meta.uid, stat.uid).or(other(meta.gid, stat.gid)).is_some()),
            ("mtime", meta.mtime.is_some_and(|mtime| mtime.distance(stat.stamp.mtime) > COARSEST_STEP)),
            ("extended attributes", !xattrs_set),
        ];
        Ok(Applied::new(stat, refusals))
    }

    /// The attributes that `wanted` picks, as far as they can be read and fit in the limit.
    pub(super) fn xattrs(&self, entry: &Handle, wanted: impl Fn(&str) -> bool) -> Result<Xattrs> {
        let (path, mut found, mut room) = (entry.path(), Xattrs::new(), MAX_XATTRS);
        let mut names = vec![0; MAX_XATTRS];
        let length = unless_refused(self.unsupported(fs::listxattr(&path, &mut names[..])))?.unwrap_or(0);
        let names = names[..length].split(|&byte| byte == 0).filter_map(|name| str::from_utf8(name).ok());
        for name in names.filter(|name| wanted(name)) {
            let mut value = vec![0; MAX_XATTRS];
            if let Some(length) = unless_refused(fs::getxattr(&path, name, &mut value[..]))?
                && let Some(left) = room.checked_sub(name.len() + length)
            {
                room = left;
                found.insert(name.into(), value[..length].into());
            }
        }
        Ok(found)
    }

    /// rclone answers `EIO` to the calls on extended attributes, which it lacks.
    fn unsupported<T>(&self, outcome: Result<T>) -> Result<T> {
        let lacking = |errno| errno == Errno::IO && self.family == Family::OtherFuse;
        outcome.map_err(|errno| if lacking(errno) { Errno::NOTSUP } else { errno })
    }
}

fn timestamps(mtime: Time) -> Timestamps {
    Timestamps {
        // File systems on libfuse 2 silently ignore an mtime that comes alone.
        last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW },
        last_modification: Timespec { tv_sec: mtime.seconds(), tv_nsec: mtime.nanos() },
    }
}

fn allowed(outcome: Result<()>) -> Result<bool> {
    Ok(unless_refused(outcome)?.is_some())
}

/// Tells a share that will not keep some metadata from one that has failed.
fn unless_refused<T>(outcome: Result<T>) -> Result<Option<T>> {
    use Errno as E;
    match outcome {
        Err(E::PERM | E::ACCESS | E::NOTSUP | E::NOSYS | E::INVAL | E::OVERFLOW) => Ok(None),
        Err(E::NODATA | E::RANGE | E::TOOBIG | E::NOSPC | E::DQUOT) => Ok(None),
        outcome => outcome.map(Some),
    }
}

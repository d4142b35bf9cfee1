//! Owners, modes, times and extended attributes.

use std::fs::File;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::Duration;

use rustix::fs::{self, AtFlags, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::{Errno, Result};

use super::Visit;
use super::acl::Acl;
use super::handle::Handle;
use crate::remote::backend::Family;
use crate::remote::wire::Stop;
use crate::remote::{Applied, Birth, Likeness, Meta, Stat};
use crate::types::{Kind, Time, Xattrs};

/// The most that is read of one file's extended attributes. It is also the kernel's limit for one
/// value or list.
pub const MAX_XATTRS: usize = 64 << 10;
/// FAT rounds times to this.
const COARSEST_STEP: Duration = Duration::from_secs(2);

/// Until a file has its group and its ACL, only we may open it.
const PRIVATE: u32 = 0o600;

/// What a file should end up with.
pub struct Wanted {
    meta: Meta,
    /// Set if the file takes another's place: that one's ACL.
    acl: Option<Acl>,
}

impl From<Meta> for Wanted {
    fn from(meta: Meta) -> Self {
        Self { meta, acl: None }
    }
}

impl Wanted {
    /// rclone uploads a file after `close` has returned, and gives up if its mtime changes
    /// meanwhile. If this fails, the mtime is set with the rest.
    pub fn date_early(&self, file: &File) {
        if let Some(mtime) = self.meta.mtime {
            let _ = fs::futimens(file, &timestamps(mtime));
        }
    }

    /// How the program made the file, unless a mode has been set since.
    fn program_birth(&self) -> Option<Birth> {
        if self.meta.mode.is_some() {
            None
        } else {
            self.meta.birth
        }
    }

    /// How to create the file: as it will stay if that is safe, which saves a round trip.
    pub fn birth(&self) -> Birth {
        let birth = self.program_birth();
        let Birth { mode, umask } = birth.unwrap_or(Birth::exactly(self.meta.mode.unwrap_or(0)));
        let group_rights = (mode & libc::S_IRWXG) >> 3;
        let other_rights = mode & libc::S_IRWXO;
        let favours_group = group_rights & !other_rights != 0;
        // Until its group is set, the group's bits would let the wrong people in.
        let awaits_group = birth.is_none() && self.meta.gid.is_some();
        if self.acl.is_some() || (awaits_group && favours_group) {
            return Birth::exactly(PRIVATE);
        }
        // Resuming, and setting extended attributes, need leave to write.
        Birth {
            mode: (mode & 0o777) | PRIVATE,
            umask: umask & !PRIVATE,
        }
    }

    /// The mode that a file which now shows `stat` should have, unless it can stay as it is.
    fn mode(&self, stat: &Stat) -> Option<u32> {
        let Some(birth) = self.program_birth() else {
            return self.meta.safe_mode(stat);
        };
        let lent = PRIVATE & !birth.masked();
        if lent == 0 {
            return None;
        }
        let asked_for = birth.mode | PRIVATE;
        let is_made_up = stat.mode & !asked_for != 0;
        if is_made_up {
            Some(birth.masked() & 0o777)
        } else {
            Some(stat.mode & !lent)
        }
    }
}

/// What an upload has taken on of the file that it replaces.
#[derive(Clone, Copy, Debug)]
struct Carried {
    acl: bool,
    owner: bool,
    /// False if the mount makes modes up, or does not set them.
    mode: bool,
}

/// `acl` is that of the replaced file, and `None` if no file is replaced.
fn likeness(acl: Option<&Acl>, family: Family, carried: Carried) -> Likeness {
    let Some(acl) = acl else {
        return Likeness::Same;
    };
    if acl.is_complete() {
        return if carried.acl {
            Likeness::Same
        } else {
            Likeness::Differs
        };
    }
    if !carried.mode {
        // Behind these there are no modes but the ones that they show.
        let hides_nothing = family.is_attached() || family == Family::Rclone;
        return if hides_nothing {
            Likeness::Same
        } else {
            Likeness::ModesHidden
        };
    }
    if carried.owner && carried.acl {
        Likeness::Same
    } else {
        Likeness::Differs
    }
}

impl Visit<'_> {
    /// Fills the gaps in `meta` from the file at `like`, if that is a regular file.
    pub(super) fn inherit(&self, mut meta: Meta, like: Option<&Path>) -> Result<Wanted> {
        let Some(like) = like else {
            return Ok(meta.into());
        };
        let entry = match self.find(like) {
            Ok(entry) if entry.kind()? == Kind::File => entry,
            Ok(_) | Err(Errno::NOENT | Errno::NOTDIR) => return Ok(meta.into()),
            Err(errno) => return Err(errno),
        };
        let old = entry.stat(self.just_seen())?;
        let mut carried = self.xattrs(&entry, |name| name.starts_with("user."))?;
        carried.retain(|name, _| !meta.unset_xattrs.contains(name));
        carried.extend(meta.xattrs.take().unwrap_or_default());
        meta.xattrs = Some(carried);
        // As with a write in place, new content does not inherit set-id bits.
        meta.mode.get_or_insert(old.mode & 0o777);
        meta.uid.get_or_insert(old.uid);
        meta.gid.get_or_insert(old.gid);
        let acl = if self.may_hide_acl(like, old.mode)? {
            Acl::Unreadable
        } else {
            self.acl(&entry)?
        };
        Ok(Wanted {
            meta,
            acl: Some(acl),
        })
    }

    /// An upload that was finished once has its final mode, and must be as it was created for
    /// `set_meta` to judge it.
    pub(super) fn make_private(&self, entry: &Handle, wanted: &Wanted) -> Result<()> {
        if wanted.acl.as_ref().is_some_and(|acl| !acl.is_complete()) {
            allowed(fs::chmod(entry.path(), Mode::from_raw_mode(PRIVATE)))?;
        }
        Ok(())
    }

    /// SMB ignores the mode that a file is created with, so it has to be closed to others before it
    /// is filled.
    pub(super) fn shield(&self, entry: &Handle, wanted: &Wanted) -> Result<()> {
        if let Some(acl) = &wanted.acl
            && acl.is_complete()
        {
            self.set_acl(entry, acl)?;
        }
        Ok(())
    }

    /// Changes only what differs. The owner comes first, since changing it clears set-id bits, and
    /// the mode after the ACL, which changes it.
    pub(super) fn set_meta(&self, path: &Path, entry: &Handle, wanted: &Wanted) -> Result<Applied> {
        let meta = &wanted.meta;
        let found = entry.stat(self.just_seen())?;
        if found.kind == Kind::Symlink && !self.family.is_attached() {
            // An SFTP server would apply the change to the link's target, wherever that is.
            return Ok(Applied::new(found, []));
        }
        let mut stat = self.set_owner(entry, meta, found.clone())?;
        let xattrs_set = self.set_xattrs(entry, meta)?;
        let acl_set = match &wanted.acl {
            Some(acl) => self.set_acl(entry, acl)?,
            None => true,
        };
        if matches!(wanted.acl, Some(Acl::Stored(..))) {
            stat = entry.stat(AtFlags::STATX_FORCE_SYNC)?;
        }
        let has_mode = stat.kind != Kind::Symlink;
        if let Some(mode) = wanted.mode(&stat)
            && has_mode
            && mode != stat.mode
        {
            allowed(fs::chmod(entry.path(), Mode::from_raw_mode(mode)))?;
        }
        let stat = self.set_mtime(entry, meta.mtime)?;

        let mode_set = !has_mode || meta.mode.is_none_or(|mode| mode & 0o7777 == stat.mode);
        let owner_set =
            other_id(meta.uid, stat.uid).is_none() && other_id(meta.gid, stat.gid).is_none();
        // It was created private, so any other mode is made up.
        let has_real_modes = found.mode == PRIVATE
            && meta
                .mode
                .is_none_or(|mode| mode & 0o777 == stat.mode & 0o777);
        let owner_kept = owner_set && !self.share.hides_owners.load(Ordering::Relaxed);
        let carried = Carried {
            acl: acl_set,
            owner: owner_kept,
            mode: has_real_modes,
        };
        let likeness = likeness(wanted.acl.as_ref(), self.family, carried);
        let refusals = [
            ("mode", !mode_set),
            ("owner", !owner_set),
            (
                "mtime",
                meta.mtime
                    .is_some_and(|mtime| mtime.distance(stat.stamp.mtime) > COARSEST_STEP),
            ),
            ("extended attributes", !xattrs_set),
        ];
        Ok(Applied {
            likeness,
            ..Applied::new(self.with_rights(path, entry, stat), refusals)
        })
    }

    fn set_owner(&self, entry: &Handle, meta: &Meta, stat: Stat) -> Result<Stat> {
        let uid = other_id(meta.uid, stat.uid).map(Uid::from_raw);
        let gid = other_id(meta.gid, stat.gid).map(Gid::from_raw);
        if uid.is_none() && gid.is_none() {
            return Ok(stat);
        }
        let chown = |uid| allowed(fs::chownat(entry, "", uid, gid, AtFlags::EMPTY_PATH));
        // Who may not give a file away may still choose its group.
        if !chown(uid)? && uid.is_some() && gid.is_some() {
            chown(None)?;
        }
        entry.stat(self.just_seen())
    }

    /// Says whether the share took them all.
    fn set_xattrs(&self, entry: &Handle, meta: &Meta) -> Result<bool> {
        let path = entry.path();
        let mut all_set = true;
        for name in &meta.unset_xattrs {
            let is_gone = match self.unsupported(fs::removexattr(&path, name)) {
                Err(Errno::NODATA | Errno::NOTSUP) => true,
                outcome => allowed(outcome)?,
            };
            if !is_gone {
                all_set = false;
            }
        }
        for (name, value) in meta.xattrs.iter().flatten() {
            // A file capability is a privilege, like a set-id bit with no owner to check it
            // against.
            let is_set = name != "security.capability"
                && allowed(self.unsupported(fs::setxattr(
                    &path,
                    name,
                    value,
                    XattrFlags::empty(),
                )))?;
            if !is_set {
                all_set = false;
            }
        }
        Ok(all_set)
    }

    /// Returns the attributes as the share has them afterwards.
    fn set_mtime(&self, entry: &Handle, mtime: Option<Time>) -> Result<Stat> {
        let fresh = || entry.stat(AtFlags::STATX_FORCE_SYNC);
        let Some(mtime) = mtime else { return fresh() };
        // What `date_early` has set may have been undone by the close.
        if self.family.is_gateway() && fresh().is_ok_and(|now| now.stamp.mtime == mtime) {
            return fresh();
        }
        let is_set = allowed(fs::utimensat(
            fs::CWD,
            entry.path(),
            &timestamps(mtime),
            AtFlags::empty(),
        ))?;
        if is_set && self.family == Family::Sshfs {
            entry.stat(self.just_seen())
        } else {
            fresh()
        }
    }

    /// The attributes that `wanted` picks, as far as they can be read and fit in the limit.
    pub(super) fn xattrs(&self, entry: &Handle, wanted: impl Fn(&str) -> bool) -> Result<Xattrs> {
        let path = entry.path();
        let mut found = Xattrs::new();
        let mut room = MAX_XATTRS;
        let mut names = vec![0; MAX_XATTRS];
        let length =
            unless_refused(self.unsupported(fs::listxattr(&path, &mut names[..])))?.unwrap_or(0);
        let names = names[..length]
            .split(|&byte| byte == 0)
            .filter_map(|name| str::from_utf8(name).ok());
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
    pub(super) fn unsupported<T>(&self, outcome: Result<T>) -> Result<T> {
        let lacking = |errno| errno == Errno::IO && self.family.is_gateway();
        outcome.map_err(|errno| if lacking(errno) { Errno::NOTSUP } else { errno })
    }
}

fn timestamps(mtime: Time) -> Timestamps {
    Timestamps {
        // File systems on libfuse 2 silently ignore an mtime that comes alone.
        last_access: Timespec {
            tv_sec: 0,
            tv_nsec: fs::UTIME_NOW,
        },
        last_modification: Timespec {
            tv_sec: mtime.seconds(),
            tv_nsec: mtime.nanos(),
        },
    }
}

/// To `chown`, the highest id means "no change".
fn other_id(wanted: Option<u32>, actual: u32) -> Option<u32> {
    wanted.filter(|&id| id != actual && id != u32::MAX)
}

pub fn allowed(outcome: Result<()>) -> Result<bool> {
    Ok(unless_refused(outcome)?.is_some())
}

/// Tells a share that will not keep some metadata from one that has failed.
pub fn unless_refused<T>(outcome: Result<T>) -> Result<Option<T>> {
    use Errno as E;
    match outcome {
        Err(E::PERM | E::ACCESS | E::NOTSUP | E::NOSYS | E::INVAL | E::OVERFLOW) => Ok(None),
        Err(E::NODATA | E::RANGE | E::TOOBIG | E::NOSPC | E::DQUOT) => Ok(None),
        Err(errno) if Stop::from(errno) == Stop::Errno(libc::EOPNOTSUPP) => Ok(None),
        outcome => outcome.map(Some),
    }
}

#[cfg(test)]
mod tests {
    use super::super::acl::{POSIX, SMB};
    use super::*;

    #[test]
    fn an_upload_is_alike_only_if_all_that_grants_access_was_carried_over() {
        use Family::{FuseDisk, Local, Nfs, Rclone, Smb, Sshfs};
        use Likeness::{Differs, ModesHidden, Same};
        let posix = Acl::Stored(POSIX, vec![1]);
        let complete = Acl::Stored(SMB, vec![1]);
        let all = Carried {
            acl: true,
            owner: true,
            mode: true,
        };
        let nothing = Carried {
            acl: false,
            owner: false,
            mode: false,
        };
        let cases = [
            ("no file is replaced", None, Nfs, nothing, Same),
            ("everything is carried over", Some(&posix), Nfs, all, Same),
            (
                "the owner is another",
                Some(&Acl::None),
                Local,
                Carried {
                    owner: false,
                    ..all
                },
                Differs,
            ),
            (
                "the ACL is refused",
                Some(&posix),
                Nfs,
                Carried { acl: false, ..all },
                Differs,
            ),
            (
                "the ACL cannot be read",
                Some(&Acl::Unreadable),
                Sshfs,
                Carried { acl: false, ..all },
                Differs,
            ),
            (
                "a complete ACL is enough",
                Some(&complete),
                Smb,
                Carried {
                    acl: true,
                    ..nothing
                },
                Same,
            ),
            (
                "a complete ACL is needed",
                Some(&complete),
                Smb,
                Carried { acl: false, ..all },
                Differs,
            ),
            (
                "a server's modes are hidden",
                Some(&Acl::None),
                Smb,
                Carried { mode: false, ..all },
                ModesHidden,
            ),
            (
                "a disk has no modes",
                Some(&Acl::None),
                FuseDisk,
                nothing,
                Same,
            ),
            (
                "rclone has no modes",
                Some(&Acl::None),
                Rclone,
                nothing,
                Same,
            ),
        ];
        for (case, acl, family, carried, expected) in cases {
            assert_eq!(likeness(acl, family, carried), expected, "{case}");
        }
    }
}

//! Replacing or removing a name that others use too: claim it, look last, act, and check what was
//! displaced.
//!
//! No share can replace a file only if it is unchanged. Three things stand in for that:
//!
//! - A **claim**, a small file that only one device can create, keeps other stashfs devices away
//!   from the name.
//! - The **last look** comes directly before the act, in the same call, and gets past the client's
//!   caches.
//! - The old file stays reachable under an **aside** name. If it turns out not to be what was
//!   looked at, it goes back.
//!
//! A call that fails half way leaves the claim and the aside name for the caller to clear up.

use std::path::{Path, PathBuf};

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use super::Stat;
use super::backend::Family;
use super::wire::Stop;
use crate::types::{Bytes, Hash, Kind, Name, Safeguard, Stamp};

/// What a change to one name depends on. Its names are in that name's directory.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Guard {
    /// What the name must hold. With `None` it must be free.
    pub expected: Option<Expected>,
    pub claim: Option<Name>,
    /// Written into the claim. Whoever breaks the claim removes the file of this name, so that a
    /// late rename fails.
    pub holder: Name,
    pub aside: Name,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Expected {
    pub kind: Kind,
    pub stamp: Stamp,
    /// Of a small file's content or a link's target. It is compared in place of the mtime.
    pub hash: Option<Hash>,
    /// Mode, owner and group, where the change has copied them.
    pub access: Option<(u32, u32, u32)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Act {
    /// A finished upload in the same directory takes the name.
    Install {
        upload: Bytes,
        content: Expected,
    },
    /// Another of the share's files takes the name.
    Move {
        from: Bytes,
    },
    Remove,
}

impl Act {
    pub fn source(&self) -> Option<&Path> {
        match self {
            Self::Install { upload: source, .. } | Self::Move { from: source } => {
                Some(source.as_path())
            }
            Self::Remove => None,
        }
    }
}

/// The calls that a guarded change is made of. Its directories are already open, so none of them
/// walks a path.
pub trait Names {
    fn family(&self) -> Family;
    /// Past the client's caches, of names too.
    fn look(&self, path: &Path) -> Result<Option<Stat>, Stop>;
    /// As `look`, with the hash of a file's first `length` bytes. `None` for anything but a file.
    fn hash(&self, path: &Path, length: u64) -> Result<Option<(Stat, Hash)>, Stop>;
    /// `EEXIST` if the name is taken.
    fn create(&self, path: &Path, content: &[u8]) -> Result<(), Stop>;
    fn link(&self, from: &Path, to: &Path) -> Result<(), Stop>;
    fn rename(&self, from: &Path, to: &Path) -> Result<(), Stop>;
    /// `EEXIST` if `to` is taken.
    fn rename_to_free(&self, from: &Path, to: &Path) -> Result<(), Stop>;
    fn exchange(&self, one: &Path, other: &Path) -> Result<(), Stop>;
    fn unlink(&self, path: &Path) -> Result<(), Stop>;
    /// Runs calls on `path` with none of our other work queued between them.
    fn without_pause<T>(
        &self,
        path: &Path,
        calls: impl FnOnce() -> Result<T, Stop>,
    ) -> Result<T, Stop>;
}

impl Expected {
    fn fits(&self, stat: &Stat) -> bool {
        let same_content = match (self.hash, &stat.target) {
            (Some(hash), Some(target)) => hash == Hash::of(target),
            (Some(_), None) if self.kind == Kind::File => self.stamp.size == stat.stamp.size,
            _ => self.stamp == stat.stamp,
        };
        let same_access = self
            .access
            .is_none_or(|access| access == (stat.mode, stat.uid, stat.gid));
        self.kind == stat.kind && same_content && same_access
    }

    /// The attributes of what is at `path`, if it is as expected.
    fn find(&self, names: &impl Names, path: &Path) -> Result<Option<Stat>, Stop> {
        let found = match self.hash {
            Some(hash) if self.kind == Kind::File => match names.hash(path, self.stamp.size + 1) {
                Ok(Some((stat, found))) if found == hash => Some(stat),
                Ok(_) | Err(Stop::Changed) => None,
                Err(stop) => return Err(stop),
            },
            _ => names.look(path)?,
        };
        Ok(found.filter(|stat| self.fits(stat)))
    }
}

impl Guard {
    /// Does `act` to the name at `path`.
    pub fn act(&self, names: &impl Names, path: &Path, act: &Act) -> Result<(), Stop> {
        self.claiming(names, path, || match (&self.expected, act.source()) {
            (Some(expected), _) => Change {
                names,
                path,
                act,
                expected,
                aside: beside(path, &self.aside),
            }
            .make(),
            (None, Some(source)) if link_to_free(names, path, act)? => names.unlink(source),
            (None, Some(source)) => names.rename_to_free(source, path),
            (None, None) => Err(Stop::Unexpected),
        })
    }

    /// Runs `write`, which changes the file at `path` in place.
    pub fn write<T>(
        &self,
        names: &impl Names,
        path: &Path,
        write: impl FnOnce() -> Result<T, Stop>,
    ) -> Result<T, Stop> {
        self.claiming(names, path, || {
            let expected = self.expected.as_ref().ok_or(Stop::Unexpected)?;
            if Safeguard::LastLook.is_on() {
                expected.find(names, path)?.ok_or(Stop::Unexpected)?;
            }
            write()
        })
    }

    fn claiming<T>(
        &self,
        names: &impl Names,
        path: &Path,
        work: impl FnOnce() -> Result<T, Stop>,
    ) -> Result<T, Stop> {
        let Some(claim) = self.take_claim(names, path)? else {
            return work();
        };
        let outcome = work();
        match names.unlink(&claim) {
            // It is gone already if another device has given up waiting for us.
            Ok(()) | Err(Stop::Errno(libc::ENOENT)) => outcome,
            Err(stop) => Err(stop),
        }
    }

    /// `None` where no claim can be made, as in a full or unwritable directory.
    fn take_claim(&self, names: &impl Names, path: &Path) -> Result<Option<PathBuf>, Stop> {
        // rclone checks a new name only against its own cache, so a claim there would exclude
        // nobody.
        let is_useful = names.family() != Family::Rclone && Safeguard::Claims.is_on();
        if !is_useful {
            return Ok(None);
        }
        let Some(claim) = &self.claim else {
            return Ok(None);
        };
        let claim = beside(path, claim);
        match unless_refused(names.create(&claim, &self.holder)) {
            Ok(true) => return Ok(Some(claim)),
            Ok(false) => {}
            Err(Stop::Errno(libc::EEXIST)) => return Err(Stop::Claimed),
            Err(stop) => return Err(stop),
        }
        // sshfs refuses a taken name as it does anything else, and the claim may be gone again by
        // now.
        let trial = beside(path, &[&*self.holder, b"-trial"].concat().into());
        if unless_refused(names.create(&trial, b""))? {
            names.unlink(&trial)?;
            return Err(Stop::Claimed);
        }
        if names.look(&claim)?.is_some() {
            Err(Stop::Claimed)
        } else {
            Ok(None)
        }
    }
}

/// A link is refused by the server itself if the name is taken. Cut short, this leaves both names,
/// which is harmless only for an upload. Says whether it was made.
fn link_to_free(names: &impl Names, path: &Path, act: &Act) -> Result<bool, Stop> {
    let Act::Install { upload, content } = act else {
        return Ok(false);
    };
    let family = names.family();
    let mode = content.access.map_or(0, |(mode, ..)| mode);
    if family.is_attached() || family.is_gateway() || !can_link(family, content.kind, mode) {
        return Ok(false);
    }
    match unless_refused(names.link(upload.as_path(), path)) {
        // The client may have answered from its cache.
        Err(Stop::Errno(libc::EEXIST)) => Ok(false),
        outcome => outcome,
    }
}

/// Whether a file can have a second name for a moment and be none the worse. To remove a name of a
/// read-only file, SMB makes the file writable.
fn can_link(family: Family, kind: Kind, mode: u32) -> bool {
    let is_read_only = mode & 0o222 == 0;
    match family {
        Family::Rclone => false,
        Family::Smb if is_read_only => false,
        _ => kind == Kind::File,
    }
}

/// An act on a name that holds something.
struct Change<'a, N> {
    names: &'a N,
    path: &'a Path,
    act: &'a Act,
    expected: &'a Expected,
    aside: PathBuf,
}

impl<N: Names> Change<'_, N> {
    fn make(&self) -> Result<(), Stop> {
        if !Safeguard::LastLook.is_on() {
            return self.act_plainly();
        }
        let seen = self
            .expected
            .find(self.names, self.path)?
            .ok_or(Stop::Unexpected)?;
        let is_aside = self
            .names
            .without_pause(self.path, || self.displace(&seen))?;
        if !is_aside {
            return Ok(());
        }
        // A `chmod` in the meantime has destroyed no content.
        let content = Expected {
            access: None,
            ..self.expected.clone()
        };
        if content.find(self.names, &self.aside)?.is_some() {
            return self.names.unlink(&self.aside);
        }
        self.put_back()?;
        Err(Stop::Unexpected)
    }

    /// Does the act, and says whether the old file is now under the aside name.
    fn displace(&self, seen: &Stat) -> Result<bool, Stop> {
        if self.displace_atomically()? {
            return Ok(true);
        }
        // Race: a foreign program's rename between this link and the act is lost.
        let is_linked = can_link(self.names.family(), seen.kind, seen.mode)
            && unless_refused(self.names.link(self.path, &self.aside))?;
        // A link by name is itself a look. NFS links the file that it last knew under the name.
        if !is_linked || self.names.family().caches_names() {
            let now = self.names.look(self.path)?;
            let is_unchanged =
                now.is_some_and(|now| now.stamp == seen.stamp && self.expected.fits(&now));
            if !is_unchanged {
                self.drop_link(is_linked)?;
                return Err(Stop::Unexpected);
            }
        }
        self.act_plainly()?;
        Ok(is_linked)
    }

    /// Moves whatever has the name aside in the act itself, where the share can. That leaves no
    /// race at all.
    fn displace_atomically(&self) -> Result<bool, Stop> {
        let family = self.names.family();
        match self.act {
            // A recycle bin on the server must see a file go under its own name.
            Act::Remove if !family.may_recycle() => {
                unless_refused(self.names.rename(self.path, &self.aside))
            }
            Act::Install { upload, .. } if family == Family::Local => {
                self.names.rename(upload.as_path(), &self.aside)?;
                let is_exchanged = unless_refused(self.names.exchange(&self.aside, self.path))?;
                if !is_exchanged {
                    self.names.rename(&self.aside, upload.as_path())?;
                }
                Ok(is_exchanged)
            }
            _ => Ok(false),
        }
    }

    fn act_plainly(&self) -> Result<(), Stop> {
        match self.act.source() {
            Some(source) => self.names.rename(source, self.path),
            None => self.names.unlink(self.path),
        }
    }

    fn drop_link(&self, is_linked: bool) -> Result<(), Stop> {
        if is_linked {
            self.names.unlink(&self.aside)
        } else {
            Ok(())
        }
    }

    /// Undoes the act. If somebody has used the name since, their displaced file stays aside and
    /// this fails.
    fn put_back(&self) -> Result<(), Stop> {
        match self.act {
            Act::Install { content, .. } => self.names.without_pause(self.path, || {
                content.find(self.names, self.path)?.ok_or(Stop::Changed)?;
                self.names.rename(&self.aside, self.path)
            }),
            Act::Move { from } => {
                self.names.rename_to_free(self.path, from.as_path())?;
                self.names.rename_to_free(&self.aside, self.path)
            }
            Act::Remove => self.names.rename_to_free(&self.aside, self.path),
        }
    }
}

fn beside(path: &Path, name: &Name) -> PathBuf {
    path.with_file_name(name.as_path())
}

/// Says whether the call was done. False means that the share plainly did not do it; other failures
/// leave that open.
pub fn unless_refused(outcome: Result<(), Stop>) -> Result<bool, Stop> {
    use Errno::*;
    const REFUSALS: [Errno; 11] = [
        EPERM, EACCES, EROFS, ENOENT, ENOSPC, EDQUOT, EOPNOTSUPP, ENOSYS, EINVAL, EMLINK, EXDEV,
    ];
    match outcome {
        Ok(()) => Ok(true),
        Err(Stop::Errno(errno)) if REFUSALS.contains(&Errno::from_raw(errno)) => Ok(false),
        Err(stop) => Err(stop),
    }
}

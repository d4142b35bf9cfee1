//! Making, moving and removing names.

use std::ffi::OsStr;
use std::path::Path;

use rustix::fs::{self, AtFlags, Mode, OFlags, RenameFlags};
use rustix::io::{Errno, Result};

use super::Visit;
use super::handle::{self, Handle};
use crate::remote::Stat;
use crate::remote::backend::Family;
use crate::types::{Bytes, Kind, Name};

/// sshfs reports a taken name as `EPERM`, like most other failures.
pub fn explain(errno: Errno, dir: &Handle, name: &OsStr) -> Errno {
    if errno == Errno::PERM && dir.child(name, OFlags::empty()).is_ok() { Errno::EXIST } else { errno }
}

impl Visit<'_> {
    pub(super) fn mkdir(&self, path: &Path, mode: u32) -> Result<Stat> {
        self.make(path, |dir, name| fs::mkdirat(dir, name, Mode::from_raw_mode(mode & 0o7777)))
    }

    pub(super) fn symlink(&self, path: &Path, target: &Bytes) -> Result<Stat> {
        let made = self.make(path, |dir, name| fs::symlinkat(target.as_path(), dir, name))?;
        Ok(Stat { target: made.target.or_else(|| Some(target.clone())), ..made })
    }

    pub(super) fn hard_link(&self, from: &Path, to: &Path) -> Result<Stat> {
        let (from_dir, from_name) = self.parent(from)?;
        self.make(to, |dir, name| fs::linkat(&from_dir, from_name, dir, name, AtFlags::empty()))
    }

    fn make(&self, path: &Path, action: impl FnOnce(&Handle, &OsStr) -> Result<()>) -> Result<Stat> {
        let (dir, name) = self.parent(path)?;
        action(&dir, name).map_err(|errno| explain(errno, &dir, name))?;
        self.persist(&dir)?;
        dir.child(name, OFlags::empty())?.stat(self.just_seen())
    }

    pub(super) fn remove(&self, path: &Path, kind: Kind) -> Result<()> {
        let (dir, name) = self.parent(path)?;
        self.await_close(path);
        fs::unlinkat(&dir, name, if kind == Kind::Dir { AtFlags::REMOVEDIR } else { AtFlags::empty() })?;
        self.persist(&dir)
    }

    pub(super) fn rename(&self, from: &Path, to: &Path, replace: bool) -> Result<()> {
        let (from_dir, from_name) = self.parent(from)?;
        let other_dir = (from.parent() != to.parent()).then(|| self.parent(to)).transpose()?;
        let to_dir = other_dir.as_ref().map_or(&from_dir, |(dir, _)| dir);
        let to_name = to.file_name().ok_or(Errno::INVAL)?;
        if replace {
            self.await_close(to);
            fs::renameat(&from_dir, from_name, to_dir, to_name)?;
        } else {
            self.rename_to_free((&from_dir, from_name), (to_dir, to_name), to)?;
        }
        self.persist(to_dir)?;
        if other_dir.is_some() { self.persist(&from_dir) } else { Ok(()) }
    }

    fn rename_to_free(&self, from: (&Handle, &OsStr), to: (&Handle, &OsStr), to_path: &Path) -> Result<()> {
        // sshfs would refuse the flag, after two round trips.
        if self.family != Family::Sshfs {
            match fs::renameat_with(from.0, from.1, to.0, to.1, RenameFlags::NOREPLACE) {
                Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {}
                outcome => return outcome,
            }
        }
        // A link is refused by the server itself if the name is taken. Cut short, this leaves both names, which
        // is harmless only for a temporary one.
        if self.family == Family::Network && Name::from(from.1).is_reserved() {
            match fs::linkat(from.0, from.1, to.0, to.1, AtFlags::empty()) {
                Ok(()) => return fs::unlinkat(from.0, from.1, AtFlags::empty()),
                Err(Errno::PERM | Errno::NOTSUP | Errno::NOSYS | Errno::ACCESS) => {}
                Err(errno) => return Err(errno),
            }
        }
        // Race: what another client creates between this look and the rename is replaced.
        match to.0.child(to.1, OFlags::empty()).and_then(|entry| self.fresh_stat(to_path, &entry)) {
            Ok(_) => Err(Errno::EXIST),
            Err(Errno::NOENT) => fs::renameat(from.0, from.1, to.0, to.1),
            Err(errno) => Err(errno),
        }
    }

    /// A server has committed a change of names when it answers. A disk that can be pulled out has not.
    fn persist(&self, dir: &Handle) -> Result<()> {
        match self.family.is_attached().then(|| dir.open(OFlags::RDONLY)) {
            None | Some(Err(Errno::ACCESS)) => Ok(()),
            Some(dir) => handle::sync(&dir?),
        }
    }
}

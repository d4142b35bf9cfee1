//! Making, moving and removing names.

use std::cell::Cell;
use std::ffi::OsStr;
use std::fs::File;
use std::path::Path;

use nix::sched::{CloneFlags, unshare};
use nix::sys::stat::umask;
use rustix::fs::{self, AtFlags, Mode, OFlags};
use rustix::io::Errno;

use super::Visit;
use super::guarded::Directories;
use super::handle::{self, Handle};
use crate::remote::guard::Names;
use crate::remote::wire::{Caller, Stop};
use crate::remote::{Birth, Stat};
use crate::types::{Bytes, Kind};

type Result<T, E = Errno> = std::result::Result<T, E>;

/// sshfs reports a taken name as `EPERM`, like most other failures.
pub fn explain(errno: Errno, dir: &Handle, name: &OsStr) -> Errno {
    if errno == Errno::PERM && dir.child(name, OFlags::empty()).is_ok() {
        Errno::EXIST
    } else {
        errno
    }
}

/// Makes something under the program's own umask, so that the share applies that or a default ACL
/// as it would have.
fn with_umask<T>(birth: Birth, make: impl FnOnce(Mode) -> T) -> T {
    thread_local! {
        static HAS_OWN_UMASK: Cell<bool> = const { Cell::new(false) };
    }
    if birth.umask != 0 && !HAS_OWN_UMASK.get() {
        HAS_OWN_UMASK.set(unshare(CloneFlags::CLONE_FS).is_ok());
    }
    if !HAS_OWN_UMASK.get() {
        return make(Mode::from_raw_mode(birth.masked() & 0o7777));
    }
    let before = umask(nix::sys::stat::Mode::from_bits_truncate(birth.umask));
    let made = make(Mode::from_raw_mode(birth.mode & 0o7777));
    umask(before);
    made
}

impl Visit<'_> {
    /// A new file at `path`, which is in `dir`.
    pub(super) fn create(&self, dir: &Handle, path: &Path, birth: Birth) -> Result<File> {
        let name = path.file_name().ok_or(Errno::INVAL)?;
        let flags = self.write_flags() | OFlags::CREATE | OFlags::EXCL;
        let _turn = self.share.queues.enter(&[path]);
        let created = with_umask(birth, |mode| fs::openat(dir, name, flags, mode));
        created
            .map(File::from)
            .map_err(|errno| explain(errno, dir, name))
    }

    pub(super) fn mkdir(&self, path: &Path, birth: Birth) -> Result<Stat> {
        self.make(path, |dir, name| {
            with_umask(birth, |mode| fs::mkdirat(dir, name, mode))
        })
    }

    pub(super) fn symlink(&self, path: &Path, target: &Bytes) -> Result<Stat> {
        let made = self.make(path, |dir, name| fs::symlinkat(target.as_path(), dir, name))?;
        Ok(Stat {
            target: made.target.or_else(|| Some(target.clone())),
            ..made
        })
    }

    pub(super) fn hard_link(&self, from: &Path, to: &Path) -> Result<Stat> {
        let (from_dir, from_name) = self.parent(from)?;
        self.make(to, |dir, name| {
            fs::linkat(&from_dir, from_name, dir, name, AtFlags::empty())
        })
    }

    fn make(
        &self,
        path: &Path,
        action: impl FnOnce(&Handle, &OsStr) -> Result<()>,
    ) -> Result<Stat> {
        let (dir, name) = self.parent(path)?;
        let turn = self.share.queues.enter(&[path]);
        action(&dir, name).map_err(|errno| explain(errno, &dir, name))?;
        drop(turn);
        self.persist(&dir)?;
        let entry = dir.child(name, OFlags::empty())?;
        Ok(self.with_rights(path, &entry, entry.stat(self.just_seen())?))
    }

    pub(super) fn remove(&self, path: &Path, kind: Kind) -> Result<()> {
        let (dir, name) = self.parent(path)?;
        self.await_close(path);
        let turn = self.share.queues.enter(&[path]);
        fs::unlinkat(
            &dir,
            name,
            if kind == Kind::Dir {
                AtFlags::REMOVEDIR
            } else {
                AtFlags::empty()
            },
        )?;
        drop(turn);
        self.persist(&dir)
    }

    pub(super) fn rename(
        &self,
        from: &Path,
        to: &Path,
        replace: bool,
        caller: &Caller,
    ) -> Result<(), Stop> {
        let directories = Directories::open(self, to, Some(from), caller)?;
        if replace {
            directories.rename(from, to)?;
        } else {
            directories.rename_to_free(from, to)?;
        }
        Ok(directories.persist(to)?)
    }

    /// A server has committed a change of names when it answers. A disk that can be pulled out has
    /// not.
    pub(super) fn persist(&self, dir: &Handle) -> Result<()> {
        if !self.family.is_attached() {
            return Ok(());
        }
        match dir.open(OFlags::RDONLY) {
            Ok(dir) => handle::sync(&dir),
            Err(Errno::ACCESS) => Ok(()),
            Err(errno) => Err(errno),
        }
    }
}

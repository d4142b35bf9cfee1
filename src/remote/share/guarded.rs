//! The system calls of a guarded change, on directories that are opened once beforehand.

use std::ffi::OsStr;
use std::io::Write;
use std::path::Path;

use rustix::fs::{self, AtFlags, OFlags, RenameFlags};
use rustix::io::Errno;

use super::handle::{self, Handle};
use super::names::explain;
use super::{Trust, Visit};
use crate::remote::backend::Family;
use crate::remote::guard::Names;
use crate::remote::wire::{Caller, Report, Stop};
use crate::remote::{Birth, Stat};
use crate::types::{Hash, Kind};

/// Whoever finds a claim must be able to read whose it is.
const CLAIM_MODE: u32 = 0o644;

/// The directory of a name that is being changed, and that of its source if it is another.
pub struct Directories<'a> {
    visit: &'a Visit<'a>,
    caller: &'a Caller,
    /// A path in each, with the directory itself.
    open: Vec<(&'a Path, Handle)>,
}

impl<'a> Directories<'a> {
    pub fn open(
        visit: &'a Visit,
        path: &'a Path,
        source: Option<&'a Path>,
        caller: &'a Caller,
    ) -> Result<Self, Stop> {
        let mut paths = vec![path];
        if let Some(source) = source
            && source.parent() != path.parent()
        {
            paths.push(source);
        }
        let mut open = Vec::new();
        for path in paths {
            let parent = path.parent().ok_or(Errno::INVAL)?;
            open.push((
                path,
                visit.walk(parent, OFlags::DIRECTORY, Trust::Nothing, &mut 0)?,
            ));
        }
        Ok(Self {
            visit,
            caller,
            open,
        })
    }

    /// Makes the change last on a disk that can be pulled out.
    pub fn persist(&self, path: &Path) -> Result<(), Errno> {
        if !self.visit.family.is_attached() {
            return Ok(());
        }
        // vfat completes a renamed file's entry only when the file itself is synced.
        if let Ok(entry) = self.entry(path)
            && entry.kind()? == Kind::File
        {
            let _open = self.visit.note_open(path);
            if let Ok(file) = entry.open(OFlags::RDONLY) {
                handle::sync(&file)?;
            }
        }
        self.open
            .iter()
            .try_for_each(|(_, dir)| self.visit.persist(dir))
    }

    fn locate<'p>(&self, path: &'p Path) -> Result<(&Handle, &'p OsStr), Errno> {
        let dir = self
            .open
            .iter()
            .find(|(other, _)| other.parent() == path.parent());
        dir.map(|(_, dir)| dir)
            .zip(path.file_name())
            .ok_or(Errno::INVAL)
    }

    fn entry(&self, path: &Path) -> Result<Handle, Errno> {
        let (dir, name) = self.locate(path)?;
        self.visit.refresh_names(dir)?;
        dir.child(name, OFlags::empty())
    }

    /// Examines what is at `path`, and once more if that is replaced meanwhile.
    fn examine<T>(
        &self,
        path: &Path,
        examine: impl Fn(&Handle) -> Result<Option<T>, Stop>,
    ) -> Result<Option<T>, Stop> {
        let attempt = || examine(&self.entry(path)?);
        let outcome = match attempt() {
            Err(Stop::Errno(libc::ESTALE)) => attempt(),
            outcome => outcome,
        };
        if let Err(Stop::Errno(libc::ENOENT)) = outcome {
            Ok(None)
        } else {
            outcome
        }
    }

    fn rename_with(&self, from: &Path, to: &Path, flags: RenameFlags) -> Result<(), Stop> {
        let (from_dir, from_name) = self.locate(from)?;
        let (to_dir, to_name) = self.locate(to)?;
        let _turn = self.visit.share.queues.enter(&[from, to]);
        if flags.is_empty() {
            Ok(fs::renameat(from_dir, from_name, to_dir, to_name)?)
        } else {
            Ok(fs::renameat_with(
                from_dir, from_name, to_dir, to_name, flags,
            )?)
        }
    }
}

impl Names for Directories<'_> {
    fn family(&self) -> Family {
        self.visit.family
    }

    fn look(&self, path: &Path) -> Result<Option<Stat>, Stop> {
        self.examine(path, |entry| Ok(Some(self.visit.fresh_stat(path, entry)?)))
    }

    fn hash(&self, path: &Path, length: u64) -> Result<Option<(Stat, Hash)>, Stop> {
        self.caller.report(&Report::Progress)?;
        self.examine(path, |entry| {
            let mut hasher = blake3::Hasher::new();
            let stat = self
                .visit
                .read(path, entry, 0..length, self.caller, &mut |piece| {
                    hasher.update(piece);
                    Ok(())
                })?;
            Ok(stat.map(|stat| (stat, hasher.finalize().into())))
        })
    }

    fn create(&self, path: &Path, content: &[u8]) -> Result<(), Stop> {
        let (dir, _) = self.locate(path)?;
        let _open = self.visit.note_open(path);
        let mut file = self.visit.create(dir, path, Birth::exactly(CLAIM_MODE))?;
        // On a full share the name alone still does its job.
        let _ = file.write_all(content);
        drop(file);
        self.caller.report(&Report::Progress)
    }

    fn link(&self, from: &Path, to: &Path) -> Result<(), Stop> {
        let (from_dir, from_name) = self.locate(from)?;
        let (to_dir, to_name) = self.locate(to)?;
        let _turn = self.visit.share.queues.enter(&[to]);
        let linked = fs::linkat(from_dir, from_name, to_dir, to_name, AtFlags::empty());
        Ok(linked.map_err(|errno| explain(errno, to_dir, to_name))?)
    }

    fn rename(&self, from: &Path, to: &Path) -> Result<(), Stop> {
        self.visit.await_close(to);
        self.rename_with(from, to, RenameFlags::empty())
    }

    fn rename_to_free(&self, from: &Path, to: &Path) -> Result<(), Stop> {
        self.without_pause(to, || {
            // Race: what a foreign program creates between this look and the rename is replaced,
            // except on a local disk.
            if self.visit.family != Family::Local && self.look(to)?.is_some() {
                return Err(Errno::EXIST.into());
            }
            // sshfs would refuse the flag, after two round trips.
            if self.visit.family != Family::Sshfs {
                match self.rename_with(from, to, RenameFlags::NOREPLACE) {
                    Err(Stop::Errno(libc::EINVAL | libc::ENOSYS | libc::EOPNOTSUPP)) => {}
                    outcome => return outcome,
                }
            }
            // Before it finds that it lacks the flag, the kernel has looked for the name itself.
            self.rename_with(from, to, RenameFlags::empty())
        })
    }

    fn exchange(&self, one: &Path, other: &Path) -> Result<(), Stop> {
        self.rename_with(one, other, RenameFlags::EXCHANGE)
    }

    fn unlink(&self, path: &Path) -> Result<(), Stop> {
        let (dir, name) = self.locate(path)?;
        self.visit.await_close(path);
        let _turn = self.visit.share.queues.enter(&[path]);
        Ok(fs::unlinkat(dir, name, AtFlags::empty())?)
    }

    fn without_pause<T>(
        &self,
        path: &Path,
        calls: impl FnOnce() -> Result<T, Stop>,
    ) -> Result<T, Stop> {
        let share = self.visit.share;
        self.visit.await_close(path);
        let _quiet = if self.visit.family.is_attached() {
            None
        } else {
            Some([share.uploads.quiet(), share.downloads.quiet()])
        };
        let paths: Vec<&Path> = self.open.iter().map(|(path, _)| *path).collect();
        let turn = share.queues.enter(&paths);
        let outcome = calls();
        drop(turn);
        self.caller.report(&Report::Progress).and(outcome)
    }
}

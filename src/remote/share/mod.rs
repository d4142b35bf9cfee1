//! The system calls on the share. All of this runs in the worker process.
//!
//! Each name in a path costs a round trip on a share that caches nothing. So a call looks each name
//! up once, and works through descriptors from there.

mod acl;
mod budget;
mod closes;
mod copy;
mod growing;
mod guarded;
mod handle;
mod list;
mod meta;
mod names;
mod probe;
mod queues;
mod read;
mod rights;
mod watch;
mod write;

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, OFlags};
use rustix::io::Errno;

use self::budget::Budget;
use self::closes::Closes;
use self::guarded::Directories;
use self::handle::Handle;
use self::queues::Queues;
use self::rights::Rights;
use super::Stat;
use super::backend::{Family, Mount, Reply, Request, is_shown};
use super::wire::{Caller, Instruction, Stop};
use crate::types::{Kind, Name};

pub struct Share {
    path: PathBuf,
    uploads: Budget,
    downloads: Budget,
    closes: Closes,
    queues: Queues,
    rights: Rights,
    /// The mount shows one owner or group for every file, whatever the server has.
    hides_owners: AtomicBool,
    /// A name last seen in the root. Finding it again is cheaper than listing the root.
    witness: Mutex<Option<Name>>,
}

/// The share's root, open for the length of one call.
struct Visit<'a> {
    share: &'a Share,
    root: Handle,
    family: Family,
}

/// How far a walk trusts the names that the client has cached.
#[derive(Clone, Copy, PartialEq)]
enum Trust {
    Cache,
    Nothing,
}

impl Share {
    pub fn new(path: PathBuf, timeout: Duration) -> Self {
        Self {
            path,
            uploads: Budget::new(timeout),
            downloads: Budget::new(timeout),
            closes: Closes::default(),
            queues: Queues::default(),
            rights: Rights::default(),
            hides_owners: AtomicBool::default(),
            witness: Mutex::default(),
        }
    }

    pub fn obey(&self, instruction: Instruction, caller: &Caller) -> Result<Reply, Stop> {
        match instruction {
            Instruction::Probe => Ok(Reply::Probed(Box::new(self.probe()?))),
            Instruction::Ping => Ok(rustix::fs::statvfs(&self.path).map(|_| Reply::Done)?),
            Instruction::Call(mount, request) => self.visit(mount)?.answer(*request, caller),
            Instruction::Content | Instruction::Cancel => Err(Stop::Cancelled),
        }
    }

    /// Costs no round trip. The open root then keeps the call on this mount, whatever happens to
    /// the path.
    fn visit(&self, mount: Mount) -> Result<Visit<'_>, Stop> {
        match Handle::root(&self.path) {
            Ok(root) if root.mount(mount.family) == Ok(mount) => Ok(Visit {
                share: self,
                root,
                family: mount.family,
            }),
            _ => Err(Stop::Moved),
        }
    }
}

impl Visit<'_> {
    fn answer(&self, request: Request, caller: &Caller) -> Result<Reply, Stop> {
        match request {
            Request::Stat { path } => self.stat(path.as_path()),
            Request::List { path } => {
                // A nested export is mounted on demand only for a walk that asks for a directory.
                self.look(path.as_path(), OFlags::DIRECTORY, Trust::Cache, |dir| {
                    self.list(path.as_path(), dir, caller)
                })
            }
            Request::Read { path, range } => {
                self.look(path.as_path(), OFlags::empty(), Trust::Cache, |file| {
                    self.fetch(path.as_path(), file, range, caller)
                })
            }
            Request::ReadGrowing { path, ranges } => {
                self.look(path.as_path(), OFlags::empty(), Trust::Cache, |file| {
                    self.fetch_growing(path.as_path(), file, &ranges, caller)
                })
            }
            Request::MayWrite { path } => {
                self.check_writable(path.as_path(), &self.find(path.as_path())?)?;
                Ok(Reply::Done)
            }
            Request::Volume { path } => self.check_volume(path.as_path()),
            Request::Write {
                path,
                open,
                size,
                meta,
                like,
                guard,
            } => {
                let wanted = self.inherit(meta, like.as_ref().map(|like| like.as_path()))?;
                let writing = write::Writing {
                    path: path.as_path(),
                    open,
                    size,
                    wanted,
                    caller,
                };
                match self.write(&writing, guard.as_ref()) {
                    Err(Stop::Errno(libc::EPERM)) if self.is_full_sshfs() => {
                        Err(Errno::NOSPC.into())
                    }
                    written => written.map(Reply::Applied),
                }
            }
            Request::SetMeta { path, meta } => {
                let path = path.as_path();
                Ok(Reply::Applied(self.set_meta(
                    path,
                    &self.find(path)?,
                    &meta.into(),
                )?))
            }
            Request::Mkdir { path, birth } => Ok(Reply::Stat(self.mkdir(path.as_path(), birth)?)),
            Request::Symlink { path, target } => {
                Ok(Reply::Stat(self.symlink(path.as_path(), &target)?))
            }
            Request::HardLink { from, to } => {
                Ok(Reply::Stat(self.hard_link(from.as_path(), to.as_path())?))
            }
            Request::Rename { from, to, replace } => self
                .rename(from.as_path(), to.as_path(), replace, caller)
                .map(|()| Reply::Done),
            Request::Remove { path, kind } => {
                Ok(self.remove(path.as_path(), kind).map(|()| Reply::Done)?)
            }
            Request::Guarded { path, guard, act } => {
                let directories = Directories::open(self, path.as_path(), act.source(), caller)?;
                guard.act(&directories, path.as_path(), &act)?;
                directories.persist(path.as_path())?;
                Ok(Reply::Done)
            }
        }
    }

    /// SFTP has no word for a full disk, and sshfs reports its "failure" as `EPERM`.
    fn is_full_sshfs(&self) -> bool {
        const LAST_BYTES: u64 = 1 << 20;
        self.family == Family::Sshfs
            && rustix::fs::fstatvfs(&self.root).is_ok_and(|usage| {
                usage.f_blocks > 0 && usage.f_bavail.saturating_mul(usage.f_frsize) < LAST_BYTES
            })
    }

    fn stat(&self, path: &Path) -> Result<Reply, Stop> {
        let attempt = || {
            self.look(path, OFlags::empty(), Trust::Nothing, |entry| {
                let stat = self.fresh_stat(path, entry)?;
                Ok(Some(Reply::Stat(self.with_rights(path, entry, stat))))
            })
        };
        match attempt() {
            Err(Stop::Changed) => attempt(),
            outcome => outcome,
        }
    }

    /// Runs `examine` on what is at `path`, or makes sure that nothing is.
    fn look(
        &self,
        path: &Path,
        last: OFlags,
        trust: Trust,
        examine: impl FnOnce(&Handle) -> Result<Option<Reply>, Stop>,
    ) -> Result<Reply, Stop> {
        let mut found = 0;
        let outcome = match self.walk(path, last, trust, &mut found) {
            Ok(entry) => examine(&entry),
            Err(Errno::NOTDIR) => Ok(None),
            Err(errno) => Err(errno.into()),
        };
        match outcome {
            Ok(Some(reply)) => return Ok(reply),
            Ok(None) | Err(Stop::Errno(libc::ENOENT)) => {}
            // Somebody has replaced it since the lookup. The next lookup finds the new one.
            Err(Stop::Errno(libc::ESTALE)) => {
                return self
                    .confirm_link()
                    .map_err(Stop::from)
                    .and(Err(Stop::Changed));
            }
            Err(stop) => return Err(stop),
        }
        // A parent that was found proves that the root is not empty. The last name may have gone
        // since its lookup.
        let top_shown = path.iter().next().is_some_and(|top| is_shown(&top.into()));
        let root_has_entry = top_shown && found > 0 && path.iter().count() > 1;
        self.confirm_link()?;
        Ok(Reply::Absent {
            root_empty: !root_has_entry && self.root_is_empty()?,
        })
    }

    /// SMB and some FUSE file systems say `ENOENT` when the link is down. `statfs` goes to the
    /// server.
    fn confirm_link(&self) -> Result<(), Errno> {
        if !self.family.is_attached() && self.family != Family::Sshfs {
            rustix::fs::fstatvfs(&self.root)?;
        }
        // A gvfs share is one directory of a larger mount. Once it is ejected, only opening it
        // tells.
        if self.family.is_gateway() {
            self.root.open(OFlags::RDONLY | OFlags::DIRECTORY)?;
        }
        Ok(())
    }

    fn check_volume(&self, path: &Path) -> Result<Reply, Stop> {
        let dir = match self.walk(path, OFlags::DIRECTORY, Trust::Cache, &mut 0) {
            Err(Errno::NOENT | Errno::NOTDIR) => {
                return Ok(Reply::Absent {
                    root_empty: self.root_is_empty()?,
                });
            }
            dir => dir?,
        };
        let is_there = dir.is_mount_root()? || list::names(&dir, is_shown)?.next().is_some();
        if is_there {
            Ok(Reply::Done)
        } else {
            Err(Errno::NODEV.into())
        }
    }

    /// Follows no symbolic link: one on the way is `ENOTDIR`. Counts the names found.
    fn walk(
        &self,
        path: &Path,
        last: OFlags,
        trust: Trust,
        found: &mut usize,
    ) -> Result<Handle, Errno> {
        let (mut here, passed) = self.leap(path, trust)?;
        *found += passed;
        let mut names = path.iter().skip(passed).peekable();
        while let Some(name) = names.next() {
            if trust == Trust::Nothing {
                self.refresh_names(&here)?;
            }
            here = here.child(
                name,
                if names.peek().is_some() {
                    OFlags::DIRECTORY
                } else {
                    last
                },
            )?;
            *found += 1;
        }
        Ok(here)
    }

    /// Where a walk begins, and how many names that spares it. A deep path's directory is opened in
    /// one call, unless something is in the way.
    fn leap(&self, path: &Path, trust: Trust) -> Result<(Handle, usize), Errno> {
        const DEEP: usize = 16;
        let dir = path.parent().unwrap_or(path);
        let depth = dir.iter().count();
        let may_leap = depth >= DEEP && (trust == Trust::Cache || !self.family.caches_names());
        match may_leap.then(|| self.root.directory_below(dir)) {
            Some(Ok(dir)) => Ok((dir, depth)),
            _ => Ok((self.root.duplicate()?, 0)),
        }
    }

    /// NFS trusts a name, present or absent, until it learns that the directory has changed.
    fn refresh_names(&self, dir: &Handle) -> Result<(), Errno> {
        if self.family.caches_names() {
            dir.stat(AtFlags::STATX_FORCE_SYNC)?;
        }
        Ok(())
    }

    fn find(&self, path: &Path) -> Result<Handle, Errno> {
        self.walk(path, OFlags::empty(), Trust::Cache, &mut 0)
    }

    fn parent<'p>(&self, path: &'p Path) -> Result<(Handle, &'p OsStr), Errno> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
        Ok((
            self.walk(parent, OFlags::DIRECTORY, Trust::Cache, &mut 0)?,
            name,
        ))
    }

    /// Only an `open` gets past the caches of sshfs and NFS.
    fn fresh_stat(&self, path: &Path, entry: &Handle) -> Result<Stat, Errno> {
        // sshfs opens a directory from its cache too. `statfs` takes the path to the server.
        if self.family == Family::Sshfs
            && entry.kind()? == Kind::Dir
            && let Err(Errno::NOENT) = rustix::fs::fstatvfs(entry)
        {
            return Err(Errno::NOENT);
        }
        // Where opening can start a download or is not allowed, the attributes must do.
        if !self.family.is_attached() && !self.family.is_gateway() && entry.kind()? == Kind::File {
            let _open = self.note_open(path);
            match entry.open(OFlags::RDONLY) {
                Ok(_file) => return entry.stat(AtFlags::STATX_FORCE_SYNC),
                Err(Errno::ACCESS | Errno::PERM | Errno::BUSY) => {}
                Err(Errno::NOENT) if self.family == Family::Smb => {
                    // Under a lease the client keeps another spelling of a renamed file's old name,
                    // and would refuse to use that name. It lets go only if a lookup follows a
                    // failed `stat`.
                    let _ = entry.stat(AtFlags::STATX_FORCE_SYNC);
                    let _ = self.find(path);
                    return Err(Errno::NOENT);
                }
                Err(errno) => return Err(errno),
            }
        }
        entry.stat(AtFlags::STATX_FORCE_SYNC)
    }

    /// How to get attributes just after a lookup or a change. FUSE has them from that reply, and
    /// would ask again.
    fn just_seen(&self) -> AtFlags {
        if self.family.is_fuse() {
            AtFlags::STATX_DONT_SYNC
        } else {
            AtFlags::empty()
        }
    }
}

//! The system calls on the share. All of this runs in the worker process.
//!
//! Each name in a path costs a round trip on a share that caches nothing. So a call looks each name up once, and
//! works through descriptors from there.

mod budget;
mod closes;
mod handle;
mod list;
mod meta;
mod names;
mod probe;
mod read;
mod watch;
mod write;

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, OFlags};
use rustix::io::Errno;

use self::budget::Budget;
use self::closes::Closes;
use self::handle::Handle;
use super::Stat;
use super::backend::{Family, Mount, Reply, Request, is_shown};
use super::wire::{Caller, Order, Stop};
use crate::types::{Kind, Name};

pub struct Share {
    path: PathBuf,
    uploads: Budget,
    downloads: Budget,
    closes: Closes,
    /// A name last seen in the root. Finding it again is cheaper than listing the root.
    witness: Mutex<Option<Name>>,
}

/// The share's root, open for the length of one call.
struct Visit<'a> {
    share: &'a Share,
    root: Handle,
    family: Family,
}

impl Share {
    pub fn new(path: PathBuf, timeout: Duration) -> Self {
        let (uploads, downloads) = (Budget::new(timeout), Budget::new(timeout));
        Self { path, uploads, downloads, closes: Closes::default(), witness: Mutex::default() }
    }

    pub fn obey(&self, order: Order, caller: &Caller) -> Result<Reply, Stop> {
        match order {
            Order::Probe => Ok(Reply::Sighting(Box::new(self.probe()?))),
            Order::Ping => Ok(rustix::fs::statvfs(&self.path).map(|_| Reply::Done)?),
            Order::Call(mount, request) => self.visit(mount)?.answer(request, caller),
            Order::Content | Order::Cancel => Err(Stop::Cancelled),
        }
    }

    /// Costs no round trip. The open root then keeps the call on this mount, whatever happens to the path.
    fn visit(&self, mount: Mount) -> Result<Visit<'_>, Stop> {
        match Handle::root(&self.path) {
            Ok(root) if root.mount(mount.family) == Ok(mount) => Ok(Visit { share: self, root, family: mount.family }),
            _ => Err(Stop::Moved),
        }
    }
}

impl Visit<'_> {
    fn answer(&self, request: Request, caller: &Caller) -> Result<Reply, Stop> {
        match request {
            Request::Stat { path } => {
                let path = path.as_path();
                self.look(path, |entry| Ok(Some(Reply::Stat(self.fresh_stat(path, entry)?))))
            }
            Request::List { path } => self.look(path.as_path(), |dir| self.list(dir, caller)),
            Request::Read { path, range } => {
                self.look(path.as_path(), |file| self.read(path.as_path(), file, range, caller))
            }
            Request::Write { path, open, size, meta, like } => {
                let meta = self.inherit(meta, like.as_ref().map(|like| like.as_path()))?;
                self.write(path.as_path(), open, size, &meta, caller).map(Reply::Applied)
            }
            Request::SetMeta { path, meta } => {
                Ok(Reply::Applied(self.set_meta(&self.find(path.as_path())?, &meta.into())?))
            }
            Request::Mkdir { path, mode } => Ok(Reply::Stat(self.mkdir(path.as_path(), mode)?)),
            Request::Symlink { path, target } => Ok(Reply::Stat(self.symlink(path.as_path(), &target)?)),
            Request::HardLink { from, to } => Ok(Reply::Stat(self.hard_link(from.as_path(), to.as_path())?)),
            Request::Rename { from, to, replace } => {
                Ok(self.rename(from.as_path(), to.as_path(), replace).map(|()| Reply::Done)?)
            }
            Request::Remove { path, kind } => Ok(self.remove(path.as_path(), kind).map(|()| Reply::Done)?),
        }
    }

    /// Runs `examine` on what is at `path`, or makes sure that nothing is.
    fn look(&self, path: &Path, examine: impl FnOnce(&Handle) -> Result<Option<Reply>, Stop>) -> Result<Reply, Stop> {
        let mut found = 0;
        let entry = self.walk(path, OFlags::empty(), &mut found);
        match entry.map_err(Stop::from).and_then(|entry| examine(&entry)) {
            Ok(Some(reply)) => return Ok(reply),
            Ok(None) | Err(Stop::Errno(libc::ENOENT | libc::ENOTDIR)) => {}
            Err(stop) => return Err(stop),
        }
        // A parent that was found proves that the root is not empty. The last name may have gone since its lookup.
        let top_shown = path.iter().next().is_some_and(|top| is_shown(&top.into()));
        let root_has_entry = top_shown && found > 0 && path.iter().count() > 1;
        self.confirm_link()?;
        Ok(Reply::Absent { root_empty: !root_has_entry && self.root_is_empty()? })
    }

    /// SMB and some FUSE file systems say `ENOENT` when the link is down. `statfs` goes to the server.
    fn confirm_link(&self) -> Result<(), Errno> {
        if matches!(self.family, Family::Network | Family::OtherFuse) {
            rustix::fs::fstatvfs(&self.root)?;
        }
        Ok(())
    }

    /// Follows no symbolic link: one on the way is `ENOTDIR`. Counts the names found.
    fn walk(&self, path: &Path, last: OFlags, found: &mut usize) -> Result<Handle, Errno> {
        let mut names = path.iter().peekable();
        let mut here = self.root.duplicate()?;
        while let Some(name) = names.next() {
            here = here.child(name, if names.peek().is_some() { OFlags::DIRECTORY } else { last })?;
            *found += 1;
        }
        Ok(here)
    }

    fn find(&self, path: &Path) -> Result<Handle, Errno> {
        self.walk(path, OFlags::empty(), &mut 0)
    }

    fn parent<'p>(&self, path: &'p Path) -> Result<(Handle, &'p OsStr), Errno> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
        Ok((self.walk(parent, OFlags::DIRECTORY, &mut 0)?, name))
    }

    /// Only an `open` gets past the caches of sshfs and NFS.
    fn fresh_stat(&self, path: &Path, entry: &Handle) -> Result<Stat, Errno> {
        if !self.family.is_attached() && entry.kind()? == Kind::File {
            let _open = self.note_open(path);
            // Where opening can start a download or is not allowed, the attributes must do.
            match (self.family != Family::OtherFuse).then(|| entry.open(OFlags::RDONLY)) {
                Some(Ok(_file)) => return entry.stat(AtFlags::STATX_FORCE_SYNC),
                Some(Err(Errno::ACCESS | Errno::PERM | Errno::BUSY)) | None => {}
                Some(Err(errno)) => return Err(errno),
            }
        }
        entry.stat(AtFlags::STATX_FORCE_SYNC)
    }

    /// How to get attributes just after a lookup or a change. FUSE has them from that reply, and would ask again.
    fn just_seen(&self) -> AtFlags {
        if self.family.is_fuse() { AtFlags::STATX_DONT_SYNC } else { AtFlags::empty() }
    }
}

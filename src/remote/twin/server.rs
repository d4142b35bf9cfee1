//! What the twin does with a call that gets through.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::errno::Errno;

use super::Entry;
use super::tree::{Tree, last_name};
use crate::remote::backend::{Reply, Request, is_listed, is_shown};
use crate::remote::{Applied, Fetched, Meta, Open, Stat};
use crate::types::{Kind, Name, Xattrs};

type Listing = Vec<(Name, Stat)>;

pub struct Server {
    pub tree: Tree,
    pub capacity: u64,
    pub elapsed: Duration,
    /// The client's cache, by folded path, with the moment at which each listing was read.
    pub listings: BTreeMap<PathBuf, (Duration, Listing)>,
}

impl Server {
    pub fn root_is_empty(&self) -> bool {
        !self.tree.children(Path::new("")).iter().any(is_shown)
    }

    /// Takes a write's `content` from its starting offset. Leaves a read's there, and a listing in `entries`.
    pub fn apply(&mut self, request: &Request, content: &mut Vec<u8>, entries: &mut Listing) -> Result<Reply, Errno> {
        if request.mutates() {
            self.forget(request);
        }
        let tree = &mut self.tree;
        let outcome = match request {
            Request::Stat { path } => self.stat(path.as_path()).map(Reply::Stat),
            Request::List { path } => self.list(path.as_path()).map(|listing| {
                *entries = listing.into_iter().filter(|(name, _)| is_listed(name)).collect();
                Reply::Done
            }),
            Request::Read { path, range } => tree.get(path.as_path()).and_then(|inode| {
                let Entry::File(whole) = &inode.entry else { return Err(Errno::ENOENT) };
                let end = range.end.min(whole.len() as u64);
                *content = whole[range.start.min(end) as usize..end as usize].into();
                let mut xattrs = inode.xattrs.clone();
                xattrs.retain(|name, _| range.start == 0 && name.starts_with("user."));
                Ok(Reply::Fetched(Fetched { stat: tree.stat(path.as_path())?, xattrs }))
            }),
            Request::Write { path, open, meta, like, size } => {
                let meta = self.inherit(meta, like.as_ref().map(|like| like.as_path()));
                self.write(path.as_path(), open, content)?;
                if let Entry::File(file) = &mut self.tree.get_mut(path.as_path())?.entry {
                    file.resize(*size as usize, 0);
                }
                self.set_meta(path.as_path(), &meta)
            }
            Request::SetMeta { path, meta } => self.set_meta(path.as_path(), meta),
            Request::Mkdir { path, mode } => {
                tree.create(path.as_path(), Entry::Dir, mode & 0o7777)?;
                tree.stat(path.as_path()).map(Reply::Stat)
            }
            Request::Symlink { .. } if !tree.profile.symlinks => Err(Errno::EOPNOTSUPP),
            Request::Symlink { path, target } => {
                tree.create(path.as_path(), Entry::Symlink(target.clone()), 0o777)?;
                tree.stat(path.as_path()).map(Reply::Stat)
            }
            Request::HardLink { from, to } => {
                tree.link(from.as_path(), to.as_path())?;
                tree.stat(to.as_path()).map(Reply::Stat)
            }
            Request::Rename { from, to, replace } => {
                tree.rename(from.as_path(), to.as_path(), *replace).map(|()| Reply::Done)
            }
            Request::Remove { path, kind } => tree.remove(path.as_path(), *kind == Kind::Dir).map(|()| Reply::Done),
        };
        match outcome {
            Err(Errno::ENOENT | Errno::ENOTDIR) if !request.mutates() => {
                Ok(Reply::Absent { root_empty: self.root_is_empty() })
            }
            outcome => outcome,
        }
    }

    /// Lands the part of a change that can land alone.
    pub fn apply_part(&mut self, request: &Request, content: &[u8]) -> Result<(), Errno> {
        self.forget(request);
        match request {
            Request::Write { path, open, .. } => self.write(path.as_path(), open, content),
            Request::Rename { from, to, replace } if self.tree.profile.rename_deletes_first => {
                self.tree.clear_target(from.as_path(), to.as_path(), *replace)
            }
            _ => Ok(()),
        }
    }

    /// A client drops what it has cached around its own changes.
    fn forget(&mut self, request: &Request) {
        for key in request.paths().into_iter().map(|path| self.tree.key(path)) {
            self.listings.retain(|dir, _| !dir.starts_with(&key) && Some(dir.as_path()) != key.parent());
        }
    }

    fn list(&mut self, dir: &Path) -> Result<Listing, Errno> {
        let (tree, key) = (&self.tree, self.tree.key(dir));
        if let Some((_, listing)) = self.listings.get(&key).filter(|(at, _)| self.elapsed < *at + tree.profile.cache) {
            return Ok(listing.clone());
        }
        if tree.get(dir)?.entry != Entry::Dir {
            return Err(Errno::ENOTDIR);
        }
        let describe = |name: Name| tree.stat(&dir.join(name.as_path())).map(|stat| (name, stat));
        let listing = tree.children(dir).into_iter().map(describe).collect::<Result<Listing, _>>()?;
        self.listings.insert(key, (self.elapsed, listing.clone()));
        Ok(listing)
    }

    fn stat(&mut self, path: &Path) -> Result<Stat, Errno> {
        let Some(dir) = path.parent().filter(|_| self.tree.profile.stale_stat) else { return self.tree.stat(path) };
        let wanted = self.tree.key(last_name(path).as_path());
        let found = self.list(dir)?.into_iter().find(|(name, _)| self.tree.key(name.as_path()) == wanted);
        found.map(|(_, stat)| stat).ok_or(Errno::ENOENT)
    }

    fn write(&mut self, path: &Path, open: &Open, content: &[u8]) -> Result<(), Errno> {
        let tree = &mut self.tree;
        if *open == Open::New {
            tree.create(path, Entry::File(Vec::new()), 0o600)?;
        }
        let (used, now, full) = (tree.used(), tree.rounded(tree.now), tree.profile.full);
        let inode = tree.get_mut(path)?;
        let file = match &mut inode.entry {
            Entry::File(file) => file,
            Entry::Dir => return Err(Errno::EISDIR),
            Entry::Symlink(_) => return Err(Errno::EINVAL),
        };
        if let Open::Patch(ranges) = open {
            for (at, byte) in ranges.iter().flat_map(|(from, to)| *from as usize..*to as usize).zip(content) {
                file.resize(file.len().max(at + 1), 0);
                file[at] = *byte;
            }
            inode.mtime = now;
            return Ok(());
        }
        let start = if let Open::Resume(offset) = *open { offset as usize } else { 0 };
        let cut = file.len().checked_sub(start).ok_or(Errno::ESPIPE)?;
        let room = self.capacity.saturating_sub(used - cut as u64) as usize;
        let room = if room < content.len() { room / 512 * 512 } else { content.len() };
        file.truncate(start);
        file.extend(&content[..room]);
        inode.mtime = now;
        if room < content.len() { Err(full) } else { Ok(()) }
    }

    fn inherit(&self, meta: &Meta, like: Option<&Path>) -> Meta {
        let mut meta = meta.clone();
        if let Some(old) =
            like.and_then(|like| self.tree.get(like).ok()).filter(|old| matches!(old.entry, Entry::File(_)))
        {
            let carried = old.xattrs.clone().into_iter().filter(|(name, _)| !meta.unset_xattrs.contains(name));
            meta.xattrs = Some(carried.chain(meta.xattrs.take().into_iter().flatten()).collect());
            meta.mode.get_or_insert(old.mode & 0o777);
            meta.uid.get_or_insert(old.owner.0);
            meta.gid.get_or_insert(old.owner.1);
        }
        meta
    }

    fn set_meta(&mut self, path: &Path, meta: &Meta) -> Result<Reply, Errno> {
        let (profile, before) = (self.tree.profile, self.tree.stat(path)?);
        let mtime = self.tree.rounded(meta.mtime.unwrap_or(before.stamp.mtime));
        let owner = (meta.uid.unwrap_or(before.uid), meta.gid.unwrap_or(before.gid));
        let has_mode = before.kind != Kind::Symlink;
        let mode = meta.safe_mode(&Stat { uid: owner.0, gid: owner.1, ..before }).filter(|_| has_mode);
        let inode = self.tree.get_mut(path)?;
        inode.mtime = mtime;
        if profile.chmod {
            (inode.owner, inode.mode) = (owner, mode.unwrap_or(inode.mode));
        }
        if profile.xattrs {
            inode.xattrs.retain(|name, _| !meta.unset_xattrs.contains(name));
            inode.xattrs.extend(meta.xattrs.clone().into_iter().flatten());
        }
        let refusals = [
            ("mode", has_mode && meta.mode.is_some_and(|mode| mode & 0o7777 != inode.mode)),
            ("owner", owner != inode.owner),
            ("extended attributes", !profile.xattrs && !meta.xattrs.as_ref().is_none_or(Xattrs::is_empty)),
        ];
        Ok(Reply::Applied(Applied::new(self.tree.stat(path)?, refusals)))
    }
}

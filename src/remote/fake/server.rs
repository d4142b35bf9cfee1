//! What the fake share does with a call that gets through.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::errno::Errno;

use super::tree::{Tree, last_name};
use super::{BLOCK, Entry};
use crate::remote::backend::{Reply, Request, is_listed, is_shown};
use crate::remote::{Applied, Birth, Fetched, Likeness, Meta, Open, Stat};
use crate::types::{Kind, Name, Xattrs};

type Listing = Vec<(Name, Stat)>;

pub struct Server {
    pub tree: Tree,
    pub capacity: u64,
    pub elapsed: Duration,
    /// Who makes the present call.
    pub client: usize,
    /// Each client's cache, by folded path, with the moment at which each listing was read.
    pub listings: BTreeMap<(usize, PathBuf), (Duration, Listing)>,
    /// Likewise, on NFS, the inode that each name stood for.
    pub names: BTreeMap<(usize, PathBuf), (Duration, Result<usize, Errno>)>,
    /// Clients can neither give a file away nor write to one whose mode forbids it.
    pub checks_owners: bool,
}

impl Server {
    pub fn root_is_empty(&self) -> bool {
        !self.tree.children(Path::new("")).iter().any(is_shown)
    }

    /// Takes a write's `content` from its starting offset. Leaves a read's there, and a listing in
    /// `entries`.
    pub fn apply(
        &mut self,
        request: &Request,
        content: &mut Vec<u8>,
        entries: &mut Listing,
    ) -> Result<Reply, Errno> {
        if request.mutates() {
            self.forget(request);
        }
        let tree = &mut self.tree;
        let outcome = match request {
            Request::Stat { path } => self.stat(path.as_path()).map(Reply::Stat),
            Request::List { path } => self.list(path.as_path()).map(|listing| {
                *entries = listing
                    .into_iter()
                    .filter(|(name, _)| is_listed(name))
                    .collect();
                Reply::Done
            }),
            Request::Read { path, range } => {
                self.read(path.as_path(), std::slice::from_ref(range), content)
            }
            Request::ReadGrowing { path, ranges } => self.read(path.as_path(), ranges, content),
            Request::MayWrite { path } => self.may_write(path.as_path()).map(|()| Reply::Done),
            Request::Volume { .. } => Ok(Reply::Done),
            Request::Guarded { .. } => unreachable!("it is made of the other calls"),
            Request::Write {
                path,
                open,
                meta,
                like,
                size,
                ..
            } => {
                let path = path.as_path();
                let meta = self.inherit(meta, like.as_ref().map(|like| like.as_path()));
                self.write(path, open, content)?;
                if let Entry::File(file) = &mut self.tree.get_mut(path)?.entry
                    && !matches!(open, Open::Append(_))
                {
                    file.resize(*size as usize, 0);
                }
                self.set_meta(path, &meta)
            }
            Request::SetMeta { path, meta } => self.set_meta(path.as_path(), meta),
            Request::Mkdir { path, birth } => {
                tree.create(path.as_path(), Entry::Dir, birth.masked() & 0o7777)?;
                tree.stat(path.as_path()).map(Reply::Stat)
            }
            Request::Symlink { .. } if !tree.profile.symlinks => Err(Errno::EOPNOTSUPP),
            Request::Symlink { path, target } => {
                tree.create(path.as_path(), Entry::Symlink(target.clone()), 0o777)?;
                tree.stat(path.as_path()).map(Reply::Stat)
            }
            Request::HardLink { from, to } => {
                let number = self.look_up(from.as_path())?;
                self.tree.link(number, to.as_path())?;
                self.tree.stat(to.as_path()).map(Reply::Stat)
            }
            Request::Rename { from, to, replace } => tree
                .rename(from.as_path(), to.as_path(), *replace)
                .map(|()| Reply::Done),
            Request::Remove { path, kind } => tree
                .remove(path.as_path(), *kind == Kind::Dir)
                .map(|()| Reply::Done),
        };
        match outcome {
            Err(Errno::ENOENT | Errno::ENOTDIR) if !request.mutates() => Ok(Reply::Absent {
                root_empty: self.root_is_empty(),
            }),
            outcome => outcome,
        }
    }

    /// Lands the part of a change that can land alone.
    pub fn apply_part(&mut self, request: &Request, content: &[u8]) -> Result<(), Errno> {
        self.forget(request);
        match request {
            Request::Write { path, open, .. } => self.write(path.as_path(), open, content),
            Request::Rename { from, to, replace } if self.tree.profile.rename_deletes_first => self
                .tree
                .clear_target(from.as_path(), to.as_path(), *replace),
            _ => Ok(()),
        }
    }

    /// A client drops what it has cached around its own changes.
    fn forget(&mut self, request: &Request) {
        let source = if let Request::HardLink { from, .. } = request {
            Some(from.as_path())
        } else {
            None
        };
        for path in request
            .paths()
            .into_iter()
            .filter(|path| Some(*path) != source)
        {
            self.forget_path(path);
        }
    }

    pub fn forget_path(&mut self, path: &Path) {
        let us = self.client;
        let key = self.tree.key(path);
        let is_affected = |dir: &Path| dir.starts_with(&key) || Some(dir) == key.parent();
        self.listings
            .retain(|(client, dir), _| *client != us || !is_affected(dir));
        self.names
            .retain(|(client, name), _| *client != us || !name.starts_with(&key));
    }

    /// The inode that the client takes the name for.
    fn look_up(&mut self, path: &Path) -> Result<usize, Errno> {
        let profile = self.tree.profile;
        let key = (self.client, self.tree.key(path));
        match self.names.get(&key) {
            Some((at, number))
                if profile.family.caches_names() && self.elapsed < *at + profile.cache =>
            {
                *number
            }
            _ => {
                let number = self.tree.number(path);
                self.names.insert(key, (self.elapsed, number));
                number
            }
        }
    }

    /// Has the client ask the server again about the names in a directory.
    pub fn refresh_names(&mut self, dir: &Path) {
        let us = self.client;
        let dir = self.tree.key(dir);
        self.names
            .retain(|(client, name), _| *client != us || name.parent() != Some(&dir));
    }

    fn read(
        &mut self,
        path: &Path,
        ranges: &[Range<u64>],
        content: &mut Vec<u8>,
    ) -> Result<Reply, Errno> {
        let mut number = self.look_up(path)?;
        if self.tree.inode(number).is_err() {
            self.forget_path(path);
            number = self.look_up(path)?;
        }
        let inode = self.tree.inode(number)?;
        let Entry::File(whole) = &inode.entry else {
            return Err(Errno::ENOENT);
        };
        content.clear();
        for range in ranges {
            let range = crate::remote::within(range, whole.len() as u64);
            content.extend(&whole[range.start as usize..range.end as usize]);
        }
        let from_start = ranges.first().is_some_and(|range| range.start == 0);
        let mut xattrs = inode.xattrs.clone();
        xattrs.retain(|name, _| from_start && name.starts_with("user."));
        Ok(Reply::Fetched(Fetched {
            stat: self.tree.stat_of(number),
            xattrs,
        }))
    }

    fn may_write(&self, path: &Path) -> Result<(), Errno> {
        let inode = self.tree.get(path)?;
        let bit = if inode.owner.0 == nix::unistd::geteuid().as_raw() {
            0o200
        } else {
            0o020
        };
        if self.checks_owners && inode.mode & bit == 0 {
            Err(Errno::EACCES)
        } else {
            Ok(())
        }
    }

    fn list(&mut self, dir: &Path) -> Result<Listing, Errno> {
        self.refresh_names(dir);
        let tree = &self.tree;
        let key = (self.client, tree.key(dir));
        if let Some((at, listing)) = self.listings.get(&key)
            && self.elapsed < *at + tree.profile.cache
        {
            return Ok(listing.clone());
        }
        if tree.get(dir)?.entry != Entry::Dir {
            return Err(Errno::ENOTDIR);
        }
        let describe = |name: Name| {
            tree.stat(&dir.join(name.as_path()))
                .map(|stat| (name, stat))
        };
        let listing = tree
            .children(dir)
            .into_iter()
            .map(describe)
            .collect::<Result<Listing, _>>()?;
        self.listings.insert(key, (self.elapsed, listing.clone()));
        Ok(listing)
    }

    fn stat(&mut self, path: &Path) -> Result<Stat, Errno> {
        for dir in path.ancestors().skip(1) {
            self.refresh_names(dir);
        }
        if !self.tree.profile.stale_stat {
            return self.tree.stat(path);
        }
        let Some(dir) = path.parent() else {
            return self.tree.stat(path);
        };
        let wanted = self.tree.key(last_name(path).as_path());
        let found = self
            .list(dir)?
            .into_iter()
            .find(|(name, _)| self.tree.key(name.as_path()) == wanted);
        found.map(|(_, stat)| stat).ok_or(Errno::ENOENT)
    }

    fn write(&mut self, path: &Path, open: &Open, content: &[u8]) -> Result<(), Errno> {
        if *open == Open::New {
            self.tree.create(path, Entry::File(Vec::new()), 0o600)?;
        } else if let Open::Delta { original, .. } = open {
            let copy = self.tree.get(original.as_path())?.entry.clone();
            self.tree.create(path, copy, 0o600)?;
        } else {
            self.may_write(path)?;
        }
        let tree = &mut self.tree;
        let used = tree.used();
        let now = tree.rounded(tree.now);
        let full = tree.profile.full;
        let inode = tree.get_mut(path)?;
        let file = match &mut inode.entry {
            Entry::File(file) => file,
            Entry::Dir => return Err(Errno::EISDIR),
            Entry::Symlink(_) => return Err(Errno::EINVAL),
        };
        if let Open::Patch(ranges) | Open::Delta { ranges, .. } = open {
            for (at, byte) in ranges
                .iter()
                .flat_map(|(from, to)| *from as usize..*to as usize)
                .zip(content)
            {
                file.resize(file.len().max(at + 1), 0);
                file[at] = *byte;
            }
            inode.mtime = now;
            return Ok(());
        }
        let start = match *open {
            Open::Resume(offset) => offset as usize,
            Open::Append(_) => file.len(),
            _ => 0,
        };
        let cut = file.len().checked_sub(start).ok_or(Errno::ESPIPE)?;
        let room = self.capacity.saturating_sub(used - cut as u64) as usize;
        let room = if room < content.len() {
            room / BLOCK * BLOCK
        } else {
            content.len()
        };
        file.truncate(start);
        file.extend(&content[..room]);
        inode.mtime = now;
        if room < content.len() {
            Err(full)
        } else {
            Ok(())
        }
    }

    fn inherit(&self, meta: &Meta, like: Option<&Path>) -> Meta {
        let mut meta = meta.clone();
        if let Some(like) = like
            && let Ok(old) = self.tree.get(like)
            && matches!(old.entry, Entry::File(_))
        {
            let carried = old
                .xattrs
                .clone()
                .into_iter()
                .filter(|(name, _)| !meta.unset_xattrs.contains(name));
            meta.xattrs = Some(
                carried
                    .chain(meta.xattrs.take().into_iter().flatten())
                    .collect(),
            );
            meta.mode.get_or_insert(old.mode & 0o777);
            meta.uid.get_or_insert(old.owner.0);
            meta.gid.get_or_insert(old.owner.1);
        }
        meta.mode = meta.mode.or(meta.birth.map(Birth::masked));
        meta
    }

    fn set_meta(&mut self, path: &Path, meta: &Meta) -> Result<Reply, Errno> {
        let profile = self.tree.profile;
        let before = self.tree.stat(path)?;
        let mtime = self.tree.rounded(meta.mtime.unwrap_or(before.stamp.mtime));
        let wanted_owner = (
            meta.uid.unwrap_or(before.uid),
            meta.gid.unwrap_or(before.gid),
        );
        let owner = if self.checks_owners {
            (before.uid, wanted_owner.1)
        } else {
            wanted_owner
        };
        let has_mode = before.kind != Kind::Symlink;
        let mode = meta.safe_mode(&Stat {
            uid: owner.0,
            gid: owner.1,
            ..before
        });
        let inode = self.tree.get_mut(path)?;
        inode.mtime = mtime;
        if profile.chmod {
            inode.owner = owner;
            if has_mode && let Some(mode) = mode {
                inode.mode = mode;
            }
        }
        if profile.xattrs {
            inode
                .xattrs
                .retain(|name, _| !meta.unset_xattrs.contains(name));
            inode.xattrs.extend(meta.xattrs.clone().unwrap_or_default());
        }
        let refusals = [
            (
                "mode",
                has_mode && meta.mode.is_some_and(|mode| mode & 0o7777 != inode.mode),
            ),
            ("owner", wanted_owner != inode.owner),
            (
                "extended attributes",
                !profile.xattrs && !meta.xattrs.as_ref().is_none_or(Xattrs::is_empty),
            ),
        ];
        let likeness = if profile.chmod && wanted_owner != inode.owner {
            Likeness::Differs
        } else {
            Likeness::Same
        };
        Ok(Reply::Applied(Applied {
            likeness,
            ..Applied::new(self.tree.stat(path)?, refusals)
        }))
    }
}

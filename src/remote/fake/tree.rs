//! The fake share's files, as the server has them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::{Entry, Profile};
use crate::remote::Stat;
use crate::types::{Bytes, Kind, Name, Stamp, Time, Xattrs};

#[derive(Clone)]
pub struct Inode {
    pub entry: Entry,
    pub mode: u32,
    pub owner: (u32, u32),
    pub mtime: Time,
    pub xattrs: Xattrs,
    links: u32,
}

pub struct Tree {
    pub profile: Profile,
    /// The server's clock, as of the present call.
    pub now: Time,
    /// By folded path: the last name as it was written, and the inode's number.
    names: BTreeMap<PathBuf, (Name, usize)>,
    inodes: Vec<Inode>,
}

impl Tree {
    pub fn new(profile: Profile, now: Time) -> Self {
        let mut tree = Self {
            profile,
            now,
            names: BTreeMap::new(),
            inodes: Vec::new(),
        };
        tree.add(Path::new(""), Entry::Dir, 0o755);
        tree
    }

    pub fn key(&self, path: &Path) -> PathBuf {
        match path.to_str() {
            Some(text) if self.profile.folds_case => text.to_lowercase().into(),
            _ => path.into(),
        }
    }

    pub fn rounded(&self, time: Time) -> Time {
        Time(time.0 - time.0.rem_euclid(self.profile.mtime_step.as_nanos() as i64))
    }

    pub fn number(&self, path: &Path) -> Result<usize, Errno> {
        self.check_parent(path)?;
        self.names
            .get(&self.key(path))
            .map(|name| name.1)
            .ok_or(Errno::ENOENT)
    }

    pub fn get(&self, path: &Path) -> Result<&Inode, Errno> {
        Ok(&self.inodes[self.number(path)?])
    }

    pub fn get_mut(&mut self, path: &Path) -> Result<&mut Inode, Errno> {
        let number = self.number(path)?;
        Ok(&mut self.inodes[number])
    }

    /// `ESTALE` once its last name has gone.
    pub fn inode(&mut self, number: usize) -> Result<&mut Inode, Errno> {
        let inode = &mut self.inodes[number];
        if inode.links > 0 {
            Ok(inode)
        } else {
            Err(Errno::ESTALE)
        }
    }

    pub fn stat(&self, path: &Path) -> Result<Stat, Errno> {
        Ok(self.stat_of(self.number(path)?))
    }

    pub fn stat_of(&self, number: usize) -> Stat {
        let inode = &self.inodes[number];
        let (kind, size, target) = match &inode.entry {
            Entry::File(content) => (Kind::File, content.len(), None),
            Entry::Dir => (Kind::Dir, 0, None),
            Entry::Symlink(target) => (Kind::Symlink, target.len(), Some(target.clone())),
        };
        let stamp = Stamp {
            size: size as u64,
            mtime: inode.mtime,
        };
        let (uid, gid) = inode.owner;
        let links = if self.profile.counts_links {
            inode.links
        } else {
            1
        };
        Stat {
            kind,
            stamp,
            mode: inode.mode,
            uid,
            gid,
            links,
            target,
            granted: 0,
            unreadable: false,
        }
    }

    pub fn children(&self, dir: &Path) -> Vec<Name> {
        let keys = self.subtree(dir);
        let depth = dir.iter().count() + 1;
        keys.iter()
            .filter(|key| key.iter().count() == depth)
            .map(|key| self.names[key].0.clone())
            .collect()
    }

    pub fn used(&self) -> u64 {
        let size = |inode: &Inode| {
            if let Entry::File(content) = &inode.entry {
                content.len() as u64
            } else {
                0
            }
        };
        self.inodes.iter().map(size).sum()
    }

    pub fn create(&mut self, path: &Path, entry: Entry, mode: u32) -> Result<(), Errno> {
        self.check_free(path)?;
        self.add(path, entry, mode);
        Ok(())
    }

    pub fn exchange(&mut self, one: &Path, other: &Path) -> Result<(), Errno> {
        let numbers = [self.number(other)?, self.number(one)?];
        if numbers
            .iter()
            .any(|number| self.inodes[*number].entry == Entry::Dir)
        {
            return Err(Errno::EINVAL);
        }
        for (path, number) in [one, other].into_iter().zip(numbers) {
            self.names.insert(self.key(path), (last_name(path), number));
        }
        Ok(())
    }

    pub fn link(&mut self, number: usize, to: &Path) -> Result<(), Errno> {
        self.inode(number)?;
        self.check_free(to)?;
        if !self.profile.hard_links || self.inodes[number].entry == Entry::Dir {
            return Err(Errno::EPERM);
        }
        self.attach(to, number);
        Ok(())
    }

    /// Removes whatever is at and below `path`. The root itself stays.
    pub fn prune(&mut self, path: &Path) {
        for key in self
            .subtree(path)
            .iter()
            .filter(|key| key.parent().is_some())
        {
            if let Some((_, number)) = self.names.remove(key) {
                let inode = &mut self.inodes[number];
                inode.links -= 1;
                if inode.links == 0 {
                    inode.entry = Entry::Dir;
                }
            }
        }
    }

    /// Removes one name, by the rules of `rmdir` or of `unlink`.
    pub fn remove(&mut self, path: &Path, as_dir: bool) -> Result<(), Errno> {
        match (self.get(path)?.entry == Entry::Dir, as_dir) {
            (true, false) => return Err(Errno::EISDIR),
            (false, true) => return Err(Errno::ENOTDIR),
            _ if self.subtree(path).len() > 1 => return Err(Errno::ENOTEMPTY),
            _ => self.prune(path),
        }
        Ok(())
    }

    /// The first half of a rename: all its checks, and the removal of its target.
    pub fn clear_target(&mut self, from: &Path, to: &Path, replace: bool) -> Result<(), Errno> {
        let number = self.number(from)?;
        match self.check_free(to) {
            Err(Errno::EEXIST) if replace && self.number(to) == Ok(number) => Ok(()),
            Ok(()) | Err(Errno::EEXIST)
                if self
                    .key(to)
                    .parent()
                    .is_some_and(|dir| dir.starts_with(self.key(from))) =>
            {
                Err(Errno::EINVAL)
            }
            Err(Errno::EEXIST) if replace => {
                self.remove(to, self.inodes[number].entry == Entry::Dir)
            }
            outcome => outcome,
        }
    }

    pub fn rename(&mut self, from: &Path, to: &Path, replace: bool) -> Result<(), Errno> {
        self.clear_target(from, to, replace)?;
        let old = self.key(from);
        let new = self.key(to);
        // Renaming one of a file's names onto another does nothing.
        if old != new && self.names.contains_key(&new) {
            return Ok(());
        }
        for key in self.subtree(from) {
            if let Some((name, number)) = self.names.remove(&key) {
                let moved = new
                    .iter()
                    .chain(key.iter().skip(old.iter().count()))
                    .collect();
                self.names.insert(
                    moved,
                    (if key == old { last_name(to) } else { name }, number),
                );
            }
        }
        Ok(())
    }

    fn subtree(&self, path: &Path) -> Vec<PathBuf> {
        let top = self.key(path);
        self.names
            .range(top.clone()..)
            .map(|(key, _)| key)
            .take_while(|key| key.starts_with(&top))
            .cloned()
            .collect()
    }

    fn check_parent(&self, path: &Path) -> Result<(), Errno> {
        match path.parent() {
            Some(parent) if self.get(parent)?.entry != Entry::Dir => Err(Errno::ENOTDIR),
            _ => Ok(()),
        }
    }

    fn check_free(&self, path: &Path) -> Result<(), Errno> {
        self.check_parent(path)?;
        let name = last_name(path);
        let (refused, errno) = self.profile.refused_names;
        if name.len() > 255 {
            return Err(Errno::ENAMETOOLONG);
        }
        if name.iter().any(|byte| refused.contains(byte)) {
            return Err(errno);
        }
        if self.names.contains_key(&self.key(path)) {
            return Err(Errno::EEXIST);
        }
        Ok(())
    }

    fn add(&mut self, path: &Path, entry: Entry, mode: u32) {
        let mode = if self.profile.chmod { mode } else { 0o755 };
        let owner = (
            nix::unistd::geteuid().as_raw(),
            nix::unistd::getegid().as_raw(),
        );
        self.inodes.push(Inode {
            entry,
            mode,
            owner,
            mtime: self.rounded(self.now),
            xattrs: Xattrs::new(),
            links: 0,
        });
        self.attach(path, self.inodes.len() - 1);
    }

    fn attach(&mut self, path: &Path, number: usize) {
        self.inodes[number].links += 1;
        self.names.insert(self.key(path), (last_name(path), number));
    }
}

pub fn last_name(path: &Path) -> Name {
    path.file_name().map_or_else(Bytes::default, Bytes::from)
}

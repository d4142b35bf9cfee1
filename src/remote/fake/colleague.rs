//! The server's side of the fake share. It passes by the caches, the hook, the capacity and the
//! link's state.
//!
//! A change that cannot be made changes nothing and returns `false`, so that random operations need
//! no checks.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::tree::Tree;
use super::{Entry, FakeShare};
use crate::remote::Stat;
use crate::types::{Bytes, Time};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OpenFile(usize);

impl FakeShare {
    /// Overwrites a file in place, or makes it and its parents.
    pub fn put(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) -> bool {
        let tree = &mut self.server().tree;
        let path = path.as_ref();
        let entry = Entry::File(content.as_ref().into());
        let now = tree.rounded(tree.now);
        match tree.get_mut(path) {
            Ok(inode) if matches!(inode.entry, Entry::File(_)) => {
                inode.entry = entry;
                inode.mtime = now;
                true
            }
            _ => make(tree, path, entry, 0o644).is_ok(),
        }
    }

    pub fn get(&self, path: impl AsRef<Path>) -> Option<Vec<u8>> {
        match &self.server().tree.get(path.as_ref()).ok()?.entry {
            Entry::File(content) => Some(content.clone()),
            _ => None,
        }
    }

    pub fn mkdir(&self, path: impl AsRef<Path>) -> bool {
        make(&mut self.server().tree, path.as_ref(), Entry::Dir, 0o755).is_ok()
    }

    pub fn symlink(&self, path: impl AsRef<Path>, target: impl Into<Bytes>) -> bool {
        let tree = &mut self.server().tree;
        tree.profile.symlinks
            && make(tree, path.as_ref(), Entry::Symlink(target.into()), 0o777).is_ok()
    }

    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> bool {
        self.server()
            .tree
            .rename(from.as_ref(), to.as_ref(), true)
            .is_ok()
    }

    /// Removes recursively. The empty path empties the share.
    pub fn remove(&self, path: impl AsRef<Path>) -> bool {
        let tree = &mut self.server().tree;
        let found = tree.get(path.as_ref()).is_ok();
        tree.prune(path.as_ref());
        found
    }

    pub fn chmod(&self, path: impl AsRef<Path>, mode: u32) -> bool {
        let tree = &mut self.server().tree;
        tree.profile.chmod
            && tree
                .get_mut(path.as_ref())
                .map(|inode| inode.mode = mode & 0o7777)
                .is_ok()
    }

    /// Gives a file to another user. From then on, the server checks what clients may do.
    pub fn give_away(&self, path: impl AsRef<Path>, uid: u32) -> bool {
        let mut server = self.server();
        server.checks_owners = true;
        server.tree.profile.chmod
            && server
                .tree
                .get_mut(path.as_ref())
                .map(|inode| inode.owner.0 = uid)
                .is_ok()
    }

    /// Opens a file. What is later written through the result goes to that file, whatever has its
    /// name by then.
    pub fn open(&self, path: impl AsRef<Path>) -> Option<OpenFile> {
        self.server().tree.number(path.as_ref()).ok().map(OpenFile)
    }

    pub fn append(&self, file: OpenFile, bytes: &[u8]) -> bool {
        let tree = &mut self.server().tree;
        let now = tree.rounded(tree.now);
        let Ok(inode) = tree.inode(file.0) else {
            return false;
        };
        let Entry::File(content) = &mut inode.entry else {
            return false;
        };
        content.extend(bytes);
        inode.mtime = now;
        true
    }

    pub fn set_mtime(&self, path: impl AsRef<Path>, mtime: Time) -> bool {
        let tree = &mut self.server().tree;
        let mtime = tree.rounded(mtime);
        tree.get_mut(path.as_ref())
            .map(|inode| inode.mtime = mtime)
            .is_ok()
    }

    pub fn stat(&self, path: impl AsRef<Path>) -> Option<Stat> {
        self.server().tree.stat(path.as_ref()).ok()
    }

    /// Everything below the root, temporary names included.
    pub fn tree(&self) -> BTreeMap<PathBuf, Entry> {
        let tree = &self.server().tree;
        let mut found = BTreeMap::new();
        let mut dirs = vec![PathBuf::new()];
        while let Some(dir) = dirs.pop() {
            for path in tree
                .children(&dir)
                .iter()
                .map(|name| dir.join(name.as_path()))
            {
                if let Ok(inode) = tree.get(&path) {
                    found.insert(path.clone(), inode.entry.clone());
                }
                dirs.push(path);
            }
        }
        found
    }
}

fn make(tree: &mut Tree, path: &Path, entry: Entry, mode: u32) -> Result<(), Errno> {
    let (refused, errno) = tree.profile.refused_names;
    if Bytes::from(path).iter().any(|byte| refused.contains(byte)) {
        return Err(errno);
    }
    if let Some(parent) = path.parent()
        && tree.get(parent).is_err()
    {
        make(tree, parent, Entry::Dir, 0o755)?;
    }
    tree.create(path, entry, mode)
}

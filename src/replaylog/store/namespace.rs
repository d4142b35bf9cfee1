//! What the log adds up to: the nodes, and what is known of the cache as a whole. Anybody may read
//! it, and every change but loading, unloading and times of use comes from a record.

use rustc_hash::FxHashSet;

use crate::cache::{Disk, Node, OpenDirs, Tree};
use crate::history::Note;
use crate::replaylog::log::image::{self, Before};
use crate::replaylog::log::record::{MountMetadata, Record, Totals};
use crate::types::{DEPENDENCY_FOLDERS, Id, Time};

pub struct Namespace {
    tree: Tree,
    open_dirs: OpenDirs,
    metadata: MountMetadata,
    totals: Totals,
    /// The files that only this device has by rule, among those that have ever been loaded.
    local_files: FxHashSet<Id>,
}

impl Namespace {
    pub fn new(tree: Tree, open_dirs: OpenDirs, metadata: MountMetadata, totals: Totals) -> Self {
        Self {
            local_files: tree
                .nodes()
                .filter(|node| is_local_work(&tree, node))
                .map(|node| node.id)
                .collect(),
            tree,
            open_dirs,
            metadata,
            totals,
        }
    }

    pub fn tree(&self) -> &Tree {
        &self.tree
    }

    pub fn disk(&mut self) -> Disk<'_> {
        self.open_dirs.disk(&self.tree)
    }

    pub fn metadata(&self) -> &MountMetadata {
        &self.metadata
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn local_files(&self) -> usize {
        self.local_files.len()
    }

    pub(super) fn new_id(&mut self) -> Id {
        self.totals.next_id += 1;
        Id(self.totals.next_id - 1)
    }

    /// Returns what history should learn from it, and what its nodes were before.
    pub(super) fn apply(&mut self, record: Record) -> (Vec<Note>, Vec<Before>) {
        self.totals = record.totals;
        let mut before = Vec::new();
        let notes = image::apply(&mut self.tree, &mut self.metadata, record, &mut before);
        for (id, old) in &before {
            if self
                .tree
                .get(*id)
                .is_some_and(|node| is_local_work(&self.tree, node))
            {
                self.local_files.insert(*id);
            } else if old.as_ref().is_some_and(|old| old.local) {
                self.local_files.remove(id);
            }
        }
        (notes, before)
    }

    /// Brings a node from a status file into memory.
    pub(super) fn load(&mut self, node: Box<Node>) {
        self.totals.next_id = self.totals.next_id.max(node.id.0.max(node.ino.0) + 1);
        if is_local_work(&self.tree, &node) {
            self.local_files.insert(node.id);
        }
        self.tree.put(node);
    }

    /// Takes a directory's entries out of memory. Its status file must have them.
    pub(super) fn unload(&mut self, dir: Id) {
        for id in self.tree.child_ids(dir) {
            self.tree.remove(id);
        }
    }

    /// The one change that is worth no record. Returns when the node was used before.
    pub(super) fn set_used(&mut self, id: Id, time: Time) -> Option<Time> {
        self.tree.set_used(id, time)
    }
}

/// Neither a lock, nor what was thrown away, nor a dependency is work.
fn is_local_work(tree: &Tree, node: &Node) -> bool {
    let Some(place) = &node.place else {
        return false;
    };
    let is_spare =
        || node.is_lock_file() || tree.is_git_lock(place) || tree.is_in_trash(place.parent);
    let is_dependency = || {
        let mut folders = tree
            .lineage(place.parent)
            .filter_map(|folder| folder.place.as_ref());
        folders.any(|folder| {
            DEPENDENCY_FOLDERS
                .iter()
                .any(|known| known.as_bytes() == &folder.name[..])
        })
    };
    node.local && node.is_edited() && !is_spare() && !is_dependency()
}

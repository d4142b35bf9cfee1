//! The log as the tree uses it: turning a change into a record, and knowing how far the status
//! files, the disk and history are behind.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::record::{Item, Record, Totals};
use super::{Durable, Log};
use crate::cache::{Node, Tree};
use crate::history::{Note, Notes};
use crate::replaylog::store::load::BATCH;
use crate::replaylog::store::namespace::Namespace;
use crate::types::{Id, Time};

/// How far the log may grow, beyond doubling, before a checkpoint is due whatever else goes on.
const GROWTH: u64 = 16 << 20;

/// About three times what an entry takes in a status file.
const LOG_PER_ENTRY: u64 = 2 << 10;

pub struct Journal {
    log: Log,
    /// Nodes that the current log file holds.
    logged: FxHashSet<Id>,
    /// Ids from here up were given out since the last record.
    next_id: u64,
    /// The log's size just after the last checkpoint.
    checkpoint_size: u64,
    /// Directories whose status files are behind the log.
    outdated: BTreeSet<Id>,
    /// Outdated directories that a checkpoint has yet to write.
    saving: BTreeSet<Id>,
    /// Directories whose status files lack only when their files were used.
    used: BTreeSet<Id>,
    /// Directories that have no status file yet.
    without_status_file: FxHashSet<Id>,
    /// Directories in DIR with entries that changed since the last `fsync`.
    unsynced: BTreeSet<Id>,
    /// For history, by record number.
    notes: Vec<Notes>,
    /// How many were added since they were last taken.
    new_notes: usize,
}

impl Journal {
    /// Goes on from what recovery has read.
    pub fn new(
        log: Log,
        next_id: u64,
        outdated: BTreeSet<Id>,
        without_status_file: FxHashSet<Id>,
        notes: Vec<Notes>,
    ) -> Self {
        Self {
            log,
            logged: FxHashSet::default(),
            next_id,
            checkpoint_size: 0,
            outdated: BTreeSet::new(),
            saving: outdated,
            used: BTreeSet::new(),
            without_status_file,
            unsynced: BTreeSet::new(),
            notes,
            new_notes: 0,
        }
    }

    pub fn record_number(&self) -> u64 {
        self.log.number
    }

    pub fn durable(&self) -> &Arc<Durable> {
        &self.log.durable
    }

    pub fn make_room(&mut self) -> io::Result<()> {
        self.log.make_room()
    }

    pub fn release_reserve(&mut self) -> bool {
        self.log.release_reserve()
    }

    pub fn reclaim_reserve(&mut self) -> bool {
        self.log.reclaim_reserve()
    }

    /// Whether the id was given out after the last record.
    pub fn is_unlogged(&self, id: Id) -> bool {
        id.0 >= self.next_id
    }

    /// Logs a change that `namespace` does not have yet.
    pub fn append(
        &mut self,
        namespace: &Namespace,
        time: Time,
        items: Vec<Item>,
    ) -> io::Result<Record> {
        let tree = namespace.tree();
        let (outdates, needed) = self.mark_outdated(tree, &items);
        let mut record = Record {
            number: 0,
            time,
            totals: totals_after(namespace, &items),
            context: context(&mut self.logged, tree, needed),
            outdates,
            items,
        };
        if let Err(error) = self.log.append(&mut record) {
            // The next record must bring its own context again.
            self.logged.clear();
            for dir in &record.outdates {
                self.outdated.remove(dir);
            }
            return Err(error);
        }
        self.next_id = record.totals.next_id;
        for item in &record.items {
            match item {
                Item::Begun(dir) => {
                    self.without_status_file.insert(*dir);
                }
                Item::Touch(dir) => self.needs_sync(*dir),
                _ => {}
            }
        }
        Ok(record)
    }

    /// Returns the directories whose status files these items are the first to outdate, and the
    /// nodes that recovery needs beside them.
    fn mark_outdated(&mut self, tree: &Tree, items: &[Item]) -> (Vec<Id>, Vec<Id>) {
        let mut changed_dirs = Vec::new();
        let mut needed = Vec::new();
        for item in items {
            match item {
                Item::Touch(id) => {
                    needed.push(*id);
                    if *id != Id::ROOT
                        && let Some(dir) = tree.get(*id)
                    {
                        changed_dirs.push(dir.parent());
                    }
                }
                Item::Begun(id) => {
                    needed.push(*id);
                    changed_dirs.push(*id);
                }
                _ => {}
            }
            for node in before_and_after(tree, item).into_iter().flatten() {
                self.logged.insert(node.id);
                needed.extend(node.places().map(|place| place.parent));
                if node.id != Id::ROOT
                    && let Some(place) = &node.place
                {
                    changed_dirs.push(place.parent);
                }
            }
        }
        changed_dirs.retain(|dir| self.outdated.insert(*dir));
        (changed_dirs, needed)
    }

    pub fn add_notes(&mut self, notes: Vec<Note>) {
        if !notes.is_empty() {
            self.new_notes += notes.len();
            self.notes.push((self.log.number, notes.into()));
        }
    }

    pub fn new_notes(&self) -> usize {
        self.new_notes
    }

    pub fn take_notes(&mut self) -> Vec<Notes> {
        self.new_notes = 0;
        std::mem::take(&mut self.notes)
    }

    pub fn needs_sync(&mut self, dir: Id) {
        self.unsynced.insert(dir);
    }

    pub fn take_unsynced(&mut self) -> BTreeSet<Id> {
        std::mem::take(&mut self.unsynced)
    }

    /// A file in the directory was used. False if that was known.
    pub fn mark_used(&mut self, dir: Id) -> bool {
        self.used.insert(dir)
    }

    /// Whether the log holds all the directory's entries, so that it needs no status file.
    pub fn needs_no_status_file(&self, dir: Id) -> bool {
        self.without_status_file.contains(&dir)
    }

    pub fn is_status_file_behind(&self, dir: Id) -> bool {
        self.outdated.contains(&dir) || self.saving.contains(&dir) || self.used.contains(&dir)
    }

    /// A busy log has to outgrow the status files that a checkpoint would write. Otherwise that of a
    /// huge directory is written over and over while it fills.
    pub fn checkpoint_is_due(&self, tree: &Tree, idle: bool) -> bool {
        let size = self.log.size();
        let checkpoint_size = self.checkpoint_size;
        let behind = !self.outdated.is_empty() || !self.saving.is_empty();
        if idle && !self.used.is_empty() && checkpoint_size < GROWTH {
            return true;
        }
        let entries: usize = self
            .outdated
            .iter()
            .map(|dir| tree.count_children(*dir))
            .sum();
        size > 2 * checkpoint_size + GROWTH.max(entries as u64 * LOG_PER_ENTRY)
            || (idle && behind && size > checkpoint_size + checkpoint_size / 4)
    }

    /// Begins a log file with every node that must be known without a search: the pending ones, and
    /// hard links. Returns its generation.
    pub fn begin_checkpoint(&mut self, namespace: &Namespace, time: Time) -> io::Result<u64> {
        let tree = namespace.tree();
        let needed = tree.pending().chain(tree.linked()).map(|node| node.id);
        let needed: Vec<Id> = [Id::ROOT].into_iter().chain(needed).collect();
        self.logged = FxHashSet::default();
        let mut metadata = Some(Item::MountMetadata(namespace.metadata().clone()));
        // The older files stay until the checkpoint ends, so a kill between two of these loses
        // nothing.
        let records = needed.chunks(BATCH).map(|ids| Record {
            number: 0,
            time,
            totals: namespace.totals(),
            context: context(&mut self.logged, tree, ids.into()),
            outdates: Vec::new(),
            // Only the first record carries it.
            items: Vec::from_iter(metadata.take()),
        });
        if let Err(error) = self.log.rotate(records) {
            self.logged.clear();
            return Err(error);
        }
        self.checkpoint_size = self.log.size();
        self.saving.append(&mut self.outdated);
        self.saving.append(&mut self.used);
        Ok(self.log.generation())
    }

    /// The directories whose status files must be written before an older log file can go.
    pub fn dirs_to_save(&self) -> Vec<Id> {
        self.saving.iter().copied().collect()
    }

    pub fn end_checkpoint(&mut self) {
        for id in std::mem::take(&mut self.saving) {
            self.without_status_file.remove(&id);
        }
    }
}

/// The node that an item changes, as it is and as it will be.
fn before_and_after<'a>(tree: &'a Tree, item: &'a Item) -> [Option<&'a Node>; 2] {
    match item {
        Item::Put(node) => [tree.get(node.id), Some(node)],
        Item::Drop(id) => [tree.get(*id), None],
        _ => [None, None],
    }
}

fn totals_after(namespace: &Namespace, items: &[Item]) -> Totals {
    let files =
        |node: &Node| u64::from(!node.is_dir() && node.base.is_some() && node.place.is_some());
    let mut totals = namespace.totals();
    for item in items {
        let [old, new] = before_and_after(namespace.tree(), item);
        if let Some(new) = new {
            totals.files = totals.files.saturating_add(files(new));
            totals.cached_bytes = totals.cached_bytes.saturating_add(new.cached_bytes());
        }
        if let Some(old) = old {
            totals.files = totals.files.saturating_sub(files(old));
            totals.cached_bytes = totals.cached_bytes.saturating_sub(old.cached_bytes());
        }
    }
    totals
}

/// The `needed` nodes and the directories above them, as far as they are not `logged` yet.
fn context(logged: &mut FxHashSet<Id>, tree: &Tree, mut needed: Vec<Id>) -> Vec<Node> {
    let mut context = Vec::new();
    while let Some(id) = needed.pop() {
        if logged.insert(id)
            && let Some(node) = tree.get(id)
        {
            needed.extend(node.places().map(|place| place.parent));
            context.push(node.clone());
        }
    }
    context
}

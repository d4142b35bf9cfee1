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

/// More than a node usually takes in the log. A checkpoint that lacks this room is not begun, since
/// it would use up the reserve.
const ROOM_PER_NODE: u64 = 1 << 10;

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

    pub fn is_any_status_file_behind(&self) -> bool {
        !self.outdated.is_empty() || !self.saving.is_empty() || !self.used.is_empty()
    }

    /// A busy log has to outgrow the large status files that a checkpoint would write. Otherwise that
    /// of a huge directory is written over and over while it fills.
    pub fn checkpoint_is_due(&self, tree: &Tree, idle: bool) -> bool {
        let size = self.log.size();
        let checkpoint_size = self.checkpoint_size;
        let behind = !self.outdated.is_empty() || !self.saving.is_empty();
        if idle && !self.used.is_empty() && checkpoint_size < GROWTH {
            return true;
        }
        let large_entries = || {
            let counts = self.outdated.iter().map(|dir| tree.count_children(*dir));
            counts.filter(|count| *count > BATCH).sum::<usize>() as u64
        };
        let growth = size.saturating_sub(2 * checkpoint_size);
        (growth > GROWTH && growth > large_entries() * LOG_PER_ENTRY)
            || (idle && behind && size > checkpoint_size + checkpoint_size / 4)
    }

    /// Begins a log file. Returns the nodes to `carry_over` into it, because they must be known
    /// without a search: the pending ones, and hard links.
    pub fn begin_checkpoint(&mut self, namespace: &Namespace, time: Time) -> io::Result<Vec<Id>> {
        let tree = namespace.tree();
        let needed = Vec::from_iter(tree.pending_ids().chain(tree.linked().map(|node| node.id)));
        self.logged = FxHashSet::default();
        let mut first = self.context_record(namespace, time, &[Id::ROOT]);
        first
            .items
            .push(Item::MountMetadata(namespace.metadata().clone()));
        let room = needed.len() as u64 * ROOM_PER_NODE;
        self.log
            .rotate(first, room)
            .inspect_err(|_| self.logged.clear())?;
        self.checkpoint_size = self.log.size();
        self.saving.append(&mut self.outdated);
        self.saving.append(&mut self.used);
        Ok(needed)
    }

    /// Logs those of the nodes that the current file does not hold yet. The older files stay until
    /// the checkpoint ends, so a kill between two calls loses nothing.
    pub fn carry_over(&mut self, namespace: &Namespace, time: Time, ids: &[Id]) -> io::Result<()> {
        let mut record = self.context_record(namespace, time, ids);
        self.log
            .append(&mut record)
            .inspect_err(|_| self.logged.clear())?;
        self.checkpoint_size = self.log.size();
        Ok(())
    }

    fn context_record(&mut self, namespace: &Namespace, time: Time, ids: &[Id]) -> Record {
        Record {
            number: 0,
            time,
            totals: namespace.totals(),
            context: context(&mut self.logged, namespace.tree(), ids.into()),
            outdates: Vec::new(),
            items: Vec::new(),
        }
    }

    pub fn generation(&self) -> u64 {
        self.log.generation()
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

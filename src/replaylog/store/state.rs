//! Everything behind the tree's lock, and the one way to change it: `commit`.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::inodes::Inodes;
use super::listings::ListingCache;
use super::readers::Readers;
use crate::cache::{Disk, Node, Place, Rules, Tree};
use crate::history::{Event, Note, Notes, Origin, Version};
use crate::replaylog::engine::Shared;
use crate::replaylog::log::Log;
use crate::replaylog::log::image;
use crate::replaylog::log::record::{Item, MountMetadata, Record, Totals};
use crate::replaylog::replay::scheduler::Scheduler;
use crate::types::{Hash, Id, Kind, Stamp, VersionId};

/// Who makes a change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    /// A program, through the kernel, which therefore knows. The change rests for `delay`.
    Program,
    /// stashfs. The kernel must be told.
    Us,
}

/// Told what the kernel should no longer believe. It is called under the lock, and must not block.
pub trait Observer: Send + Sync {
    fn inode(&self, ino: Id, pages: bool);
    fn entry(&self, place: &Place);
}

/// Counts since the mount, for summaries.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub sent: u64,
    pub merged: u64,
    pub brought_back: u64,
}

/// How far the status files are behind the log.
#[derive(Default)]
pub struct Backlog {
    /// Nodes that the current log file holds.
    pub logged: FxHashSet<Id>,
    pub outdated: BTreeSet<Id>,
    /// Outdated directories that a checkpoint has yet to write.
    pub saving: BTreeSet<Id>,
    /// Directories whose status files lack only when their files were used.
    pub used: BTreeSet<Id>,
    /// Directories that have no status file yet.
    pub begun: FxHashSet<Id>,
    /// The log's size just after the last checkpoint.
    pub floor: u64,
    /// Directories in DIR with entries that changed since the last `fsync`.
    pub unsynced: BTreeSet<Id>,
}

impl Backlog {
    /// These nodes and the directories above them, as far as the current log file lacks them.
    pub fn context(&mut self, tree: &Tree, mut needed: Vec<Id>) -> Vec<Node> {
        let mut context = Vec::new();
        while let Some(id) = needed.pop() {
            if self.logged.insert(id)
                && let Some(node) = tree.get(id)
            {
                needed.extend(node.places().map(|place| place.parent));
                context.push(node.clone());
            }
        }
        context
    }
}

pub struct State {
    pub tree: Tree,
    pub disk: Disk,
    pub metadata: MountMetadata,
    pub totals: Totals,
    pub rules: Rules,
    pub inodes: Inodes,
    pub listings: ListingCache,
    pub readers: Readers,
    pub tally: Tally,
    /// Inodes that were sealed while writes could bypass us.
    pub watched: BTreeSet<Id>,
    pub observer: Option<Arc<dyn Observer>>,
    pub shared: Arc<Shared>,
    pub(in crate::replaylog) scheduler: Scheduler,
    pub(in crate::replaylog) delete_limit: crate::replaylog::replay::delete_limit::DeleteLimit,
    /// With `write=through`: what programs have changed, and nobody waits for yet.
    pub(in crate::replaylog) recent: BTreeSet<Id>,
    pub(in crate::replaylog) log: Log,
    pub(in crate::replaylog) backlog: Backlog,
    /// For history, by record number.
    pub(in crate::replaylog) notes: Vec<Notes>,
    /// How many were added since history was last offered them.
    pub(in crate::replaylog) new_notes: usize,
    /// Inodes on disk that have several names, with the inode number that their nodes share.
    pub(in crate::replaylog) disk_links: FxHashMap<u64, Id>,
    /// Ids from here up were given out since the last record.
    pub(in crate::replaylog) logged_next_id: u64,
}

impl State {
    pub fn node(&self, id: Id) -> io::Result<Node> {
        Ok(self.tree.get(id).ok_or(nix::Error::ESTALE)?.clone())
    }

    /// It rises with every change.
    pub fn record_number(&self) -> u64 {
        self.log.number
    }

    pub fn new_id(&mut self) -> Id {
        self.totals.next_id += 1;
        Id(self.totals.next_id - 1)
    }

    /// Bytes that no other call, here or on another device, returns.
    pub fn unique(&mut self) -> [u8; 16] {
        let mut hasher = blake3::Hasher::new();
        hasher
            .update(&self.new_id().0.to_le_bytes())
            .update(&self.shared.clock.now().0.to_le_bytes());
        let mut bytes = [0; 16];
        hasher
            .update(self.shared.settings.device.as_bytes())
            .finalize_xof()
            .fill(&mut bytes);
        bytes
    }

    pub fn version(
        &mut self,
        hash: Option<Hash>,
        stamp: Stamp,
        origin: Origin,
        parents: &[Option<VersionId>],
    ) -> Version {
        Version {
            id: VersionId(self.unique()),
            hash,
            size: stamp.size,
            mtime: stamp.mtime,
            time: self.shared.clock.now(),
            origin,
            device: if origin == Origin::Share {
                String::new()
            } else {
                self.shared.settings.device.clone()
            },
            parents: parents.iter().flatten().copied().collect(),
        }
    }

    pub fn event(&self, kind: &str, path: &Path, detail: impl Into<String>) -> Item {
        Item::Event(Event {
            time: self.shared.clock.now(),
            kind: kind.into(),
            path: path.into(),
            detail: detail.into(),
        })
    }

    pub fn event_on(&self, kind: &str, id: Id, detail: impl Into<String>) -> Item {
        self.event(kind, &self.tree.path(id), detail)
    }

    /// Call before touching DIR: it fails if the change could not be logged.
    pub fn ready(&mut self) -> io::Result<()> {
        if self.shared.is_stopped() {
            return Err(nix::Error::ESHUTDOWN.into());
        }
        self.log.make_room()
    }

    /// As `ready`, for a change that takes space. The last of a full disk is for sending what is
    /// already here.
    pub fn ready_to_grow(&mut self) -> io::Result<()> {
        self.ready()?;
        if self.log.reclaim_reserve() {
            Ok(())
        } else {
            Err(nix::Error::ENOSPC.into())
        }
    }

    /// The share has changed a directory. If that is pinned, it is listed without waiting for a
    /// program to look.
    pub(in crate::replaylog) fn pin_is_behind(&mut self, dir: Id) {
        if self.tree.is_pinned(dir) && self.listings.pins_behind.insert(dir) {
            self.shared.pinning.notify();
        }
    }

    /// A program has opened the file.
    pub fn mark_used(&mut self, node: &Node) {
        const WORTH_SAVING: std::time::Duration = std::time::Duration::from_secs(600);
        let boot = self.metadata.boot.time;
        let now = self.shared.clock.now().max(boot);
        let period =
            |time: crate::types::Time| time.seconds().unsigned_abs() / WORTH_SAVING.as_secs();
        let Some(before) = self.tree.set_used(node.id, now) else {
            return;
        };
        let is_worth_saving = before < boot || period(before) != period(now);
        if is_worth_saving && self.backlog.used.insert(node.parent()) {
            self.shared.logged.notify();
        }
    }

    /// The directory has changed in DIR, and the next `fsync` must cover it.
    pub fn needs_sync(&mut self, dir: Id) {
        self.backlog.unsynced.insert(dir);
    }

    pub fn watch_writes(&mut self, ino: Id) {
        if self.watched.insert(ino) {
            self.shared.watching.notify();
        }
    }

    pub fn set_metadata(&mut self, change: impl FnOnce(&mut MountMetadata)) -> io::Result<()> {
        let mut metadata = self.metadata.clone();
        change(&mut metadata);
        if metadata == self.metadata {
            Ok(())
        } else {
            self.commit(By::Us, vec![Item::MountMetadata(metadata)])
        }
    }

    pub fn put(&mut self, by: By, node: Node) -> io::Result<()> {
        self.commit(by, vec![node.into()])
    }

    /// A node, and its other hard links made to agree with it.
    pub fn with_links(&self, node: Node) -> Vec<Item> {
        let others = self
            .tree
            .names(node.ino)
            .filter(|other| other.id != node.id);
        let alike = |other: &Node| Node {
            attrs: node.attrs,
            xattrs: node.xattrs.clone(),
            cached: node.cached,
            version: node.version,
            touched: if node.touched.any() {
                node.touched.clone()
            } else {
                other.touched.clone()
            },
            ..other.clone()
        };
        let mut items: Vec<Item> = others.map(|other| alike(other).into()).collect();
        items.push(node.into());
        items
    }

    /// Logs a change, then makes it. Each node may appear once.
    pub fn commit(&mut self, by: By, items: Vec<Item>) -> io::Result<()> {
        if items.is_empty() {
            return Ok(());
        }
        if self.shared.is_stopped() {
            return Err(nix::Error::ESHUTDOWN.into());
        }
        #[cfg(test)]
        self.shared.crash_point()?;
        self.redress(&items);
        let mut record = self.record(items);
        if let Err(error) = self.log.append(&mut record) {
            // The next record must bring its own context again.
            self.backlog.logged.clear();
            for dir in &record.outdates {
                self.backlog.outdated.remove(dir);
            }
            return Err(error);
        }
        if record.totals.cached_bytes > self.totals.cached_bytes {
            self.shared.growing.notify();
        }
        self.totals = record.totals;
        self.logged_next_id = record.totals.next_id;
        for item in &record.items {
            match item {
                Item::Begun(dir) => {
                    self.backlog.begun.insert(*dir);
                }
                Item::Touch(dir) => {
                    self.backlog.unsynced.insert(*dir);
                }
                _ => {}
            }
        }
        let number = record.number;
        let mut before = Vec::new();
        let notes = image::apply(&mut self.tree, &mut self.metadata, record, &mut before);
        if notes.iter().any(|note| matches!(note, Note::Event(_))) {
            self.shared.events.raise();
        }
        self.new_notes += notes.len();
        if !notes.is_empty() {
            self.notes.push((number, notes.into()));
        }
        for (id, old) in before {
            self.follow_up(by, id, old);
        }
        self.shared.logged.notify();
        Ok(())
    }

    /// Modes go to disk first: one that differs there is taken for a `chmod` made while unmounted.
    fn redress(&mut self, items: &[Item]) {
        let access = |node: &Node| (node.attrs.mode, node.attrs.uid, node.attrs.gid);
        for item in items {
            if let Item::Put(node) = item
                && self
                    .tree
                    .get(node.id)
                    .is_some_and(|old| access(old) != access(node) && old.place == node.place)
                && let Err(error) = self.disk.redress(&self.tree, node)
            {
                tracing::warn!(
                    "cannot set the mode of {:?} in the cache: {error}",
                    self.tree.path(node.id)
                );
            }
        }
    }

    fn record(&mut self, items: Vec<Item>) -> Record {
        let mut totals = self.totals;
        let mut outdates = Vec::new();
        let mut needed = Vec::new();
        let Backlog {
            logged, outdated, ..
        } = &mut self.backlog;
        let mut outdate = |dir| {
            if outdated.insert(dir) {
                outdates.push(dir);
            }
        };
        for item in &items {
            let (old, new) = match item {
                Item::Put(node) => (self.tree.get(node.id), Some(&**node)),
                Item::Drop(id) => (self.tree.get(*id), None),
                Item::Touch(id) => {
                    needed.push(*id);
                    if *id != Id::ROOT
                        && let Some(dir) = self.tree.get(*id)
                    {
                        outdate(dir.parent());
                    }
                    continue;
                }
                Item::Begun(id) => {
                    needed.push(*id);
                    outdate(*id);
                    continue;
                }
                _ => continue,
            };
            for node in old.into_iter().chain(new) {
                logged.insert(node.id);
                needed.extend(node.places().map(|place| place.parent));
                if node.id != Id::ROOT
                    && let Some(place) = &node.place
                {
                    outdate(place.parent);
                }
            }
            let files = |node: &Node| {
                u64::from(!node.is_dir() && node.base.is_some() && node.place.is_some())
            };
            let shift = |total: u64, of: &dyn Fn(&Node) -> u64| {
                total
                    .saturating_add(new.map_or(0, of))
                    .saturating_sub(old.map_or(0, of))
            };
            totals.files = shift(totals.files, &files);
            totals.cached_bytes = shift(totals.cached_bytes, &Node::cached_bytes);
        }
        let context = self.backlog.context(&self.tree, needed);
        Record {
            number: 0,
            time: self.shared.clock.now(),
            totals,
            context,
            outdates,
            items,
        }
    }

    /// Brings all that is not logged in line with a node's change.
    fn follow_up(&mut self, by: By, id: Id, old: Option<Box<Node>>) {
        let new = self.tree.get(id);
        let now = self.shared.clock.elapsed();
        self.listings.changed(old.as_deref(), new, now);
        self.scheduler
            .changed(id, new.filter(|node| node.is_pending()), by, now);
        if by == By::Us
            && let Some(observer) = &self.observer
        {
            self.inodes
                .tell(&**observer, &self.tree, old.as_deref(), new);
        }
        if by == By::Program && self.shared.settings.write_through {
            self.recent.insert(id);
        }
        self.wake_pinning_and_eviction(id, old.as_deref());
        let Some(old) = old else { return };
        self.remove_outdated_partial(&old);
        self.recheck_dependents(&old);
        if old.kind == Kind::Dir && self.tree.get(id).is_none() {
            self.listings.unload(id);
        }
        if old.place.is_some() && self.tree.first_name(old.ino).is_none() {
            self.inodes.orphan(old, by);
        }
    }

    fn wake_pinning_and_eviction(&mut self, id: Id, old: Option<&Node>) {
        let Some(new) = self.tree.get(id) else { return };
        if new.place.is_none() || !matches!(new.kind, Kind::File | Kind::Dir) {
            return;
        }
        let lacks_content = |node: &Node| node.cached.is_none() && !node.listed;
        let arrived = old.is_none_or(|old| old.place != new.place);
        let had_content = old.is_some_and(|old| !lacks_content(old));
        let newly_lacks_content = lacks_content(new) && (arrived || had_content);
        let share_dir_arrived = arrived && new.is_dir() && new.base.is_some();
        let stopped_pending = old.is_some_and(Node::is_pending) && !new.is_pending();
        if newly_lacks_content || share_dir_arrived {
            self.pin_is_behind(id);
        }
        if stopped_pending {
            self.shared.growing.notify();
        }
    }

    fn remove_outdated_partial(&self, old: &Node) {
        let new = self.tree.get(old.id);
        let stamp = |node: &Node| node.base.as_ref().map(|base| base.stamp);
        let superseded = new.is_none_or(|new| new.cached.is_some() || stamp(new) != stamp(old));
        let emptied = !old.ranges.is_empty() && new.is_none_or(|new| new.ranges.is_empty());
        // A fetch that has not logged its first range yet has the file open too, and learns of this
        // by its removal.
        let may_be_fetching = old.cached.is_none() && old.attrs.size > 1 << 20;
        if emptied || (superseded && may_be_fetching) {
            let _ = std::fs::remove_file(self.shared.partial(old.id));
        }
    }

    /// A directory that was removed on the share may have lost its last entry, and a database its
    /// last journal.
    fn recheck_dependents(&mut self, old: &Node) {
        if let Some(new) = self.tree.get(old.id) {
            let stopped_pending = old.is_pending() && !new.is_pending();
            if new.place == old.place && new.base == old.base && !stopped_pending {
                return;
            }
        }
        if let Some(dir) = self.tree.get(old.parent())
            && dir.removed_on_share
        {
            self.scheduler.recheck(dir.id);
        }
        if let Some(place) = &old.place
            && let Some(database) = crate::replaylog::plan::database::of_journal(&self.tree, place)
            && database.conflict.is_some()
        {
            self.scheduler.recheck(database.id);
        }
    }
}

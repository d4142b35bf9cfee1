//! Everything behind the tree's lock, and the one way to change it: `commit`.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::appends::Appends;
use super::listings::ListingCache;
use super::namespace::Namespace;
use super::open_files::OpenFiles;
use super::readers::Readers;
use crate::cache::{Disk, Home, Kept, Node, Rules, Tree};
use crate::history::{Event, Note, Origin, Version};
use crate::replaylog::log::journal::Journal;
use crate::replaylog::log::record::{Item, MountMetadata, Totals};
use crate::replaylog::replay::busy::Busy;
use crate::replaylog::replay::delete_limit::DeleteLimit;
use crate::replaylog::replay::rest::Rest;
use crate::replaylog::replay::room::Room;
use crate::replaylog::replay::scheduler::Scheduler;
use crate::replaylog::settings::Settings;
use crate::replaylog::signals::Signals;
use crate::types::{Clock, Hash, Id, Kind, Stamp, Time, VersionId};

/// Who makes a change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    /// A program, through the kernel, which therefore knows. The change rests for `delay`.
    Program,
    /// stashfs. The kernel must be told.
    Us,
}

/// Counts since the mount, for summaries.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub sent: u64,
    pub merged: u64,
    pub brought_back: u64,
}

/// Each part keeps its own data to itself. `commit` is what keeps them in step.
pub struct State {
    pub(in crate::replaylog) journal: Journal,
    pub(in crate::replaylog) namespace: Namespace,
    pub(in crate::replaylog) scheduler: Scheduler,
    pub(in crate::replaylog) delete_limit: DeleteLimit,
    pub(in crate::replaylog) rest: Rest,
    pub(in crate::replaylog) busy: Busy,
    pub(in crate::replaylog) room: Room,
    pub(super) appends: Appends,
    /// Nodes whose upload is to stop, because they are being discarded.
    pub(in crate::replaylog) discarding: FxHashSet<Id>,
    pub open_files: OpenFiles,
    pub listings: ListingCache,
    pub readers: Readers,
    pub rules: Rules,
    pub tally: Tally,
    /// Inodes on disk that have several names, with the inode number that their nodes share.
    pub(super) disk_links: FxHashMap<u64, Id>,

    pub(in crate::replaylog) settings: Arc<Settings>,
    pub(in crate::replaylog) clock: Arc<dyn Clock>,
    pub(in crate::replaylog) signals: Arc<Signals>,
    pub(in crate::replaylog) home: Arc<Home>,
    pub(super) kept: Arc<Kept>,
}

impl State {
    pub(in crate::replaylog) fn new(
        journal: Journal,
        namespace: Namespace,
        rules: Rules,
        settings: Arc<Settings>,
        clock: Arc<dyn Clock>,
        home: Arc<Home>,
    ) -> io::Result<Self> {
        let signals = Arc::new(Signals::default());
        Ok(Self {
            journal,
            namespace,
            scheduler: Scheduler::new(settings.delay, signals.clone()),
            delete_limit: DeleteLimit::default(),
            rest: Rest::default(),
            busy: Busy::default(),
            room: Room::default(),
            appends: Appends::default(),
            discarding: FxHashSet::default(),
            open_files: OpenFiles::default(),
            listings: ListingCache::default(),
            readers: Readers::default(),
            rules,
            tally: Tally::default(),
            disk_links: FxHashMap::default(),

            kept: Arc::new(Kept::open(
                &home.kept(),
                home.scratch(),
                home.bodies.clone(),
            )?),
            settings,
            clock,
            signals,
            home,
        })
    }

    pub fn tree(&self) -> &Tree {
        self.namespace.tree()
    }

    pub fn disk(&mut self) -> Disk<'_> {
        self.namespace.disk()
    }

    pub fn metadata(&self) -> &MountMetadata {
        self.namespace.metadata()
    }

    pub fn totals(&self) -> Totals {
        self.namespace.totals()
    }

    /// How many files exist only here by rule. It is complete once DIR has been searched.
    pub fn local_files(&self) -> u64 {
        self.namespace.local_files() as u64
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    pub fn node(&self, id: Id) -> io::Result<Node> {
        Ok(self.tree().get(id).ok_or(nix::Error::ESTALE)?.clone())
    }

    /// It rises with every change.
    pub fn record_number(&self) -> u64 {
        self.journal.record_number()
    }

    pub fn new_id(&mut self) -> Id {
        self.namespace.new_id()
    }

    /// Bytes that no other call, here or on another device, returns.
    pub fn unique(&mut self) -> [u8; 16] {
        let mut hasher = blake3::Hasher::new();
        hasher
            .update(&self.new_id().0.to_le_bytes())
            .update(&self.clock.now().0.to_le_bytes());
        let mut bytes = [0; 16];
        hasher
            .update(self.settings.device.as_bytes())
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
        let mut id = self.unique();
        if parents.iter().all(Option::is_none) {
            // Files come by the thousand. With a common prefix, their first versions share a page of
            // history's indexes. Later ones differ in their first digits, which people type.
            let run = self.totals().next_id / 4096;
            id[..2].copy_from_slice(&blake3::hash(&run.to_le_bytes()).as_bytes()[..2]);
        }
        Version {
            id: VersionId(id),
            hash,
            size: stamp.size,
            mtime: stamp.mtime,
            time: self.clock.now(),
            origin,
            device: if origin == Origin::Share {
                String::new()
            } else {
                self.settings.device.clone()
            },
            parents: parents.iter().flatten().copied().collect(),
        }
    }

    pub fn event(&self, kind: &str, path: &Path, detail: impl Into<String>) -> Item {
        Item::Event(Event {
            time: self.clock.now(),
            kind: kind.into(),
            path: path.into(),
            detail: detail.into(),
        })
    }

    pub fn event_on(&self, kind: &str, id: Id, detail: impl Into<String>) -> Item {
        self.event(kind, &self.tree().path(id), detail)
    }

    /// Call before touching DIR: it fails if the change could not be logged.
    pub fn ready(&mut self) -> io::Result<()> {
        if self.signals.is_stopped() {
            return Err(nix::Error::ESHUTDOWN.into());
        }
        self.journal.make_room()
    }

    /// As `ready`, for a change that takes space. The last of a full disk is for sending what is
    /// already here.
    pub fn ready_to_grow(&mut self) -> io::Result<()> {
        self.ready()?;
        if self.journal.reclaim_reserve() {
            Ok(())
        } else {
            Err(nix::Error::ENOSPC.into())
        }
    }

    /// The share has changed a directory. If that is pinned, it is listed without waiting for a
    /// program to look.
    pub(in crate::replaylog) fn pin_is_behind(&mut self, dir: Id) {
        if self.tree().is_pinned(dir) && self.listings.pins_behind.insert(dir) {
            self.signals.pinning.notify();
        }
    }

    /// A program has opened the file.
    pub fn mark_used(&mut self, node: &Node) {
        const WORTH_SAVING: std::time::Duration = std::time::Duration::from_secs(600);
        let boot = self.metadata().boot.time;
        let now = self.clock.now().max(boot);
        let period = |time: Time| time.seconds().unsigned_abs() / WORTH_SAVING.as_secs();
        let Some(before) = self.namespace.set_used(node.id, now) else {
            return;
        };
        let is_worth_saving = before < boot || period(before) != period(now);
        if is_worth_saving && self.journal.mark_used(node.parent()) {
            self.signals.logged.notify();
        }
    }

    /// The directory has changed in DIR, and the next `fsync` must cover it.
    pub fn needs_sync(&mut self, dir: Id) {
        self.journal.needs_sync(dir);
    }

    pub fn watch_writes(&mut self, ino: Id) {
        if self.open_files.watch(ino) {
            self.signals.watching.notify();
        }
    }

    pub fn set_metadata(&mut self, change: impl FnOnce(&mut MountMetadata)) -> io::Result<()> {
        let mut metadata = self.metadata().clone();
        change(&mut metadata);
        if metadata == *self.metadata() {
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
            .tree()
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
        if self.signals.is_stopped() {
            return Err(nix::Error::ESHUTDOWN.into());
        }
        #[cfg(test)]
        self.signals.crash_point()?;
        self.carry_rules_for(&items)?;
        self.redress(&items);
        let record = self
            .journal
            .append(&self.namespace, self.clock.now(), items)?;
        if record.totals.cached_bytes > self.totals().cached_bytes {
            self.signals.growing.notify();
        }
        let (notes, before) = self.namespace.apply(record);
        if notes.iter().any(|note| matches!(note, Note::Event(_))) {
            self.signals.events.raise();
        }
        self.journal.add_notes(notes);
        for (id, old) in before {
            self.follow_up(by, id, old);
        }
        self.notify_if_crowded();
        self.signals.logged.notify();
        self.signals.changed.raise();
        Ok(())
    }

    /// Modes go to disk first: one that differs there is taken for a `chmod` made while unmounted.
    fn redress(&mut self, items: &[Item]) {
        let access = |node: &Node| (node.attrs.mode, node.attrs.uid, node.attrs.gid);
        for item in items {
            if let Item::Put(node) = item
                && self
                    .tree()
                    .get(node.id)
                    .is_some_and(|old| access(old) != access(node) && old.place == node.place)
                && let Err(error) = self.disk().redress(node)
            {
                tracing::warn!(
                    "cannot set the mode of {:?} in the cache: {error}",
                    self.tree().path(node.id)
                );
            }
        }
    }

    /// Brings all that is not logged in line with a node's change.
    fn follow_up(&mut self, by: By, id: Id, old: Option<Box<Node>>) {
        let new = self.namespace.tree().get(id);
        let now = self.clock.elapsed();
        self.listings.changed(old.as_deref(), new, now);
        self.scheduler
            .changed(id, new.filter(|node| node.is_pending()), by, now);
        if by == By::Us {
            self.open_files
                .tell_kernel(self.tree(), old.as_deref(), new);
        }
        if by == By::Program && self.settings.write_through {
            self.scheduler.recent.insert(id);
        }
        match (old.as_deref(), new) {
            (Some(old), Some(new)) if old.place.is_some() && new.place.is_none() => {
                self.rest.add(new, old.cached.is_some(), now);
            }
            (Some(old), None) if old.place.is_none() => self.rest.remove(old),
            _ => {}
        }
        self.wake_pinning_and_eviction(id, old.as_deref());
        let Some(old) = old else { return };
        self.remove_outdated_partial(&old);
        self.recheck_dependents(&old);
        if old.kind == Kind::Dir && self.tree().get(id).is_none() {
            self.listings.unload(id);
        }
        if old.place.is_some() && self.tree().first_name(old.ino).is_none() {
            self.open_files.orphan(old, by);
        }
    }

    fn wake_pinning_and_eviction(&mut self, id: Id, old: Option<&Node>) {
        let Some(new) = self.tree().get(id) else {
            return;
        };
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
            self.signals.growing.notify();
        }
    }

    fn remove_outdated_partial(&self, old: &Node) {
        let new = self.tree().get(old.id);
        let stamp = |node: &Node| node.base.as_ref().map(|base| base.stamp);
        let superseded = new.is_none_or(|new| new.cached.is_some() || stamp(new) != stamp(old));
        let emptied = !old.ranges.is_empty() && new.is_none_or(|new| new.ranges.is_empty());
        // A fetch that has not logged its first range yet has the file open too, and learns of this
        // by its removal.
        let may_be_fetching = old.cached.is_none() && old.attrs.size > 1 << 20;
        if emptied || (superseded && may_be_fetching) {
            let _ = std::fs::remove_file(self.home.partial_file(old.id));
        }
    }

    /// A directory that was removed on the share may have lost its last entry, and a database its
    /// last journal.
    fn recheck_dependents(&mut self, old: &Node) {
        if let Some(new) = self.tree().get(old.id) {
            let stopped_pending = old.is_pending() && !new.is_pending();
            if new.place == old.place && new.base == old.base && !stopped_pending {
                return;
            }
        }
        if let Some(dir) = self.tree().get(old.parent())
            && dir.removed_on_share
        {
            self.scheduler.recheck(dir.id);
        }
        if let Some(place) = &old.place
            && let Some(database) = crate::replaylog::plan::database::of_journal(self.tree(), place)
            && database.conflict.is_some()
        {
            self.scheduler.recheck(database.id);
        }
    }
}

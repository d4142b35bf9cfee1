//! What is remembered only in memory about looks at the share: how fresh they are, and which were
//! overtaken.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use rustc_hash::{FxHashMap, FxHashSet};

use super::yielding::Reading;
use crate::cache::{Intent, Node, Place};
use crate::types::{Id, Name};

const MOST_RECENT: usize = 10_000;
/// A name that is used again this soon after its pin moved away was being saved, not given up.
const PIN_LINGERS: Duration = Duration::from_secs(600);

/// The last nodes to which something has happened, and when.
#[derive(Default)]
pub struct Recent {
    times: FxHashMap<Id, Duration>,
    order: VecDeque<Id>,
}

impl Recent {
    pub fn add(&mut self, id: Id, now: Duration) {
        if self.times.insert(id, now).is_none() {
            self.order.push_back(id);
        }
        if self.order.len() > MOST_RECENT
            && let Some(oldest) = self.order.pop_front()
        {
            self.times.remove(&oldest);
        }
    }

    pub fn has(&self, id: Id, since: Duration) -> bool {
        self.times.get(&id).is_some_and(|at| *at >= since)
    }
}

/// A directory whose entries are in memory.
#[derive(Default)]
pub struct Loaded {
    /// When we made it on the share, unless there is reason to list it since.
    pub made: Option<Duration>,
    /// Until when its last listing is trusted.
    pub fresh_until: Duration,
    /// When it was last listed.
    pub listed_at: Duration,
    /// When we last changed it on the share.
    pub acted: Option<Duration>,
    /// Walks that are at work in it, and need its entries to stay in memory.
    pub visitors: u32,
    /// The tick of that change, until a later look has taken in the time that it gave the
    /// directory.
    echo: Option<u64>,
    /// Names that the share has, hidden here by something pending.
    pub shadowed: FxHashSet<Name>,
}

/// A look at the share that has begun. It must be ended with `ListingCache::end`.
#[derive(Clone, Copy)]
pub struct ListingEpoch(u64);

#[derive(Default)]
pub struct ListingCache {
    dirs: FxHashMap<Id, Loaded>,
    /// Directories that are being read, to be loaded.
    readings: FxHashMap<Id, Reading>,
    /// Cached files of which the share may have another version.
    pub outdated: BTreeSet<Id>,
    newly_outdated: Vec<Id>,
    /// Pinned nodes that lack content, or whose listing is known to be old.
    pub pins_behind: BTreeSet<Id>,
    /// Nodes that turned up in a directory listed before: where a renamed file may have gone.
    pub arrivals: Recent,
    /// Directories that were given a new time on the share.
    pub stirred: Recent,
    /// Directories of which it is not known what they held before.
    pub first_listed: Recent,
    /// The names of the steps that were running when a directory last left its path on the share.
    pub misled: BTreeSet<Place>,
    /// Names whose pin has followed a rename.
    unpinned: BTreeMap<Place, Duration>,
    tick: u64,
    under_way: BTreeSet<u64>,
    /// Names and directories whose base changed while a look was under way.
    names: BTreeMap<Place, u64>,
    moves: BTreeMap<Id, u64>,
}

impl ListingCache {
    pub fn dir(&self, id: Id) -> Option<&Loaded> {
        self.dirs.get(&id)
    }

    pub fn dir_mut(&mut self, id: Id) -> Option<&mut Loaded> {
        self.dirs.get_mut(&id)
    }

    pub fn loaded(&self) -> impl Iterator<Item = Id> {
        self.dirs.keys().copied()
    }

    pub fn load(&mut self, id: Id) {
        self.dirs.entry(id).or_default();
    }

    pub fn unload(&mut self, id: Id) {
        self.dirs.remove(&id);
        self.readings.remove(&id);
    }

    /// Keeps a loaded directory's entries in memory until a matching `leave`.
    pub(super) fn enter(&mut self, id: Id) {
        if let Some(dir) = self.dir_mut(id) {
            dir.visitors += 1;
        }
    }

    pub(super) fn leave(&mut self, id: Id) {
        if let Some(dir) = self.dir_mut(id) {
            dir.visitors = dir.visitors.saturating_sub(1);
        }
    }

    pub(super) fn reading(&mut self, id: Id) -> Reading {
        self.readings.entry(id).or_default().clone()
    }

    pub(super) fn take_reading(&mut self, id: Id) -> Option<Reading> {
        self.readings.remove(&id)
    }

    pub fn outdate(&mut self, id: Id) {
        if self.outdated.insert(id) {
            self.newly_outdated.push(id);
        }
    }

    /// The outdated files for which no fetch has been asked yet.
    pub fn take_newly_outdated(&mut self) -> Vec<Id> {
        std::mem::take(&mut self.newly_outdated)
    }

    pub fn unpinned(&mut self, place: Place, now: Duration) {
        self.unpinned.retain(|_, at| now < *at + PIN_LINGERS);
        self.unpinned.insert(place, now);
    }

    /// Whether something new under this name is to be pinned, as what was moved away from it was.
    pub fn take_pin(&mut self, place: &Place, now: Duration) -> bool {
        let unpinned = self.unpinned.remove(place);
        unpinned.is_some_and(|at| now < at + PIN_LINGERS)
    }

    /// The looks that are under way must leave this name as it is.
    pub fn overtake(&mut self, place: Place) {
        self.names.insert(place, self.tick);
    }

    pub fn begin(&mut self) -> ListingEpoch {
        self.tick += 1;
        self.under_way.insert(self.tick);
        ListingEpoch(self.tick)
    }

    pub fn end(&mut self, epoch: ListingEpoch) {
        self.under_way.remove(&epoch.0);
        let oldest = self.under_way.first().copied().unwrap_or(u64::MAX);
        if oldest > epoch.0 {
            self.names.retain(|_, tick| *tick >= oldest);
            self.moves.retain(|_, tick| *tick >= oldest);
        }
    }

    /// What the look saw at this name may be older than its base.
    pub fn overtaken(&self, epoch: ListingEpoch, place: &Place) -> bool {
        self.names.get(place).is_some_and(|tick| *tick >= epoch.0)
    }

    /// Whether our own changes explain a new time of this directory. They do until a look begins
    /// after the last one.
    pub fn take_echo(&mut self, epoch: ListingEpoch, dir: Id, still_acting: bool) -> bool {
        let Some(dir) = self.dirs.get_mut(&dir) else {
            return false;
        };
        let Some(tick) = dir.echo else { return false };
        if tick < epoch.0 && !still_acting {
            dir.echo = None;
        }
        true
    }

    /// The directory may have had another path during the look.
    pub fn moved(&self, epoch: ListingEpoch, dir: Id) -> bool {
        self.moves.get(&dir).is_some_and(|tick| *tick >= epoch.0)
    }

    pub(in crate::replaylog) fn changed(
        &mut self,
        old: Option<&Node>,
        new: Option<&Node>,
        now: Duration,
    ) {
        let intent = |node: Option<&Node>| node.and_then(|node| node.intent.clone());
        let base = |node: Option<&Node>| node.and_then(|node| node.base.clone());
        let acting = intent(old) != intent(new);
        if !acting && (self.under_way.is_empty() || base(old) == base(new)) {
            return;
        }
        for node in old.into_iter().chain(new) {
            for place in node
                .base_place()
                .into_iter()
                .chain(node.intent.as_deref().and_then(Intent::place))
            {
                if acting && let Some(dir) = self.dirs.get_mut(&place.parent) {
                    dir.acted = Some(now);
                    dir.echo = Some(self.tick);
                }
                if !self.under_way.is_empty() {
                    self.names.insert(place.clone(), self.tick);
                }
            }
        }
        if !self.under_way.is_empty()
            && let Some(dir) = old
            && dir.is_dir()
            && (acting || dir.base_place() != new.and_then(Node::base_place))
        {
            self.moves.insert(dir.id, self.tick);
        }
    }
}

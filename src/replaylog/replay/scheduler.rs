//! Where each pending node stands on its way to the share.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use crate::cache::Node;
use crate::replaylog::plan::Hints;
use crate::replaylog::signals::Signals;
use crate::replaylog::store::state::{By, State};
use crate::types::Id;

/// More changes than this in that time are a burst.
const BURST: u32 = 200;
const PULSE: Duration = Duration::from_millis(100);
/// A lock file that comes or goes rests only until its program has written it.
const LOCK_DELAY: Duration = Duration::from_millis(100);

/// A change waits no longer than this for being offered to the neighbours.
const OFFER_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    /// Until this time, in case it changes again.
    Resting(Duration),
    /// To be planned, lowest rank first.
    Ready,
    Waiting(Id),
    /// A removal, behind the uploads that are under way.
    Behind,
    Offline,
    Running,
    /// Until it changes, or somebody decides.
    Idle,
    /// As `Idle`, but it is also tried again at this time.
    Deferred(Duration),
}

impl Stage {
    /// No `sync` waits for it.
    fn is_set_aside(self) -> bool {
        matches!(self, Self::Idle | Self::Deferred(_))
    }
}

#[derive(Clone, Copy)]
pub struct Entry {
    pub stage: Stage,
    pub hints: Hints,
    /// Directories and renames, then files from small to large, then removals.
    rank: u64,
    bytes: u64,
    /// When it became pending, and when a program last changed it.
    pub since: Duration,
    pub changed: Duration,
    /// It does not rest before this.
    due: Duration,
    /// The number of the last `sync` that waits for it.
    pub urgent: Option<u64>,
    /// Steps in a row that got it no further.
    pub failures: u32,
    /// When the first of them ended.
    pub failing_since: Duration,
    /// It has to make way, through a temporary name.
    pub park: bool,
    /// Others have to see it at once, even if its program holds it open.
    is_new_lock: bool,
    /// Stock has been taken since a program last changed it.
    is_offered: bool,
}

/// What a `sync` is still waiting for.
#[derive(Clone, Copy, Default)]
pub struct UrgentWork {
    /// Those that can move by themselves. The others wait for these, or for a decision.
    pub active: u64,
    pub files: u64,
    pub bytes: u64,
    /// Since when steps have only met paths that an abandoned call still holds.
    pub blocked: Option<Duration>,
}

pub struct Scheduler {
    /// How long a change rests.
    delay: Duration,
    signals: Arc<Signals>,
    /// Boxed, since ids rise, and that leaves the map's nodes half empty.
    entries: BTreeMap<Id, Box<Entry>>,
    resting: BTreeSet<(Duration, Id)>,
    ready: BTreeSet<(u64, Id)>,
    /// By the node waited for.
    waiting: BTreeSet<(Id, Id)>,
    behind: BTreeSet<(Duration, Id)>,
    pub urgent_work: UrgentWork,
    pub syncs: u64,
    /// With `write=through`: what programs have changed, and nobody waits for yet.
    pub recent: BTreeSet<Id>,
    halted: bool,
    held: bool,
    /// A neighbour lacks the share, and would never hear of a change that is sent before it is
    /// offered.
    offers_first: bool,
    pub running: BTreeMap<Id, super::executor::Locks>,
    /// When the current tenth of a second began, and the changes that programs have made in it.
    pulse_began: Duration,
    pulse_changes: u32,
    burst_until: Duration,
    pub last_finished: Option<Duration>,
}

impl Scheduler {
    pub fn new(delay: Duration, signals: Arc<Signals>) -> Self {
        Self {
            delay,
            signals,
            recent: BTreeSet::new(),
            entries: BTreeMap::new(),
            resting: BTreeSet::new(),
            ready: BTreeSet::new(),
            waiting: BTreeSet::new(),
            behind: BTreeSet::new(),
            urgent_work: UrgentWork::default(),
            syncs: 0,
            halted: false,
            held: false,
            offers_first: false,
            running: BTreeMap::new(),
            pulse_began: Duration::ZERO,
            pulse_changes: 0,
            burst_until: Duration::ZERO,
            last_finished: None,
        }
    }

    pub fn get(&self, id: Id) -> Option<Entry> {
        self.entries.get(&id).map(|entry| **entry)
    }

    /// The only way to change an entry, so that the indexes follow.
    pub fn update(&mut self, id: Id, change: impl FnOnce(&mut Entry)) {
        let Some(entry) = self.entries.get_mut(&id) else {
            return;
        };
        let old = **entry;
        change(entry);
        let new = **entry;
        self.index(id, &new, &old);
    }

    fn index(&mut self, id: Id, new: &Entry, old: &Entry) {
        let first_due = self.resting.first().map(|(due, _)| *due);
        let was_active = self.urgent_work.active > 0;
        self.set_indexed(id, old, false);
        self.set_indexed(id, new, true);
        match new.stage {
            Stage::Ready if old.stage != Stage::Ready => self.signals.work.notify(),
            Stage::Resting(due) | Stage::Deferred(due)
                if first_due.is_none_or(|first| due < first) =>
            {
                self.signals.work.notify()
            }
            _ => {}
        }
        if was_active && self.urgent_work.active == 0 {
            self.signals.drained.raise();
        }
    }

    /// Adds an entry to the index of its stage and to the totals of a `sync`, or takes it out.
    fn set_indexed(&mut self, id: Id, entry: &Entry, add: bool) {
        fn set<T: Ord>(set: &mut BTreeSet<T>, key: T, add: bool) {
            if add {
                set.insert(key);
            } else {
                set.remove(&key);
            }
        }
        match entry.stage {
            Stage::Resting(due) | Stage::Deferred(due) => set(&mut self.resting, (due, id), add),
            Stage::Ready => set(&mut self.ready, (entry.rank, id), add),
            Stage::Waiting(other) => set(&mut self.waiting, (other, id), add),
            Stage::Behind => set(&mut self.behind, (entry.changed, id), add),
            Stage::Offline | Stage::Running | Stage::Idle => {}
        }
        if entry.urgent.is_some() && !entry.stage.is_set_aside() {
            let shift = |total: &mut u64, by| *total = if add { *total + by } else { *total - by };
            shift(
                &mut self.urgent_work.active,
                u64::from(!matches!(entry.stage, Stage::Waiting(_))),
            );
            shift(&mut self.urgent_work.files, 1);
            shift(&mut self.urgent_work.bytes, entry.bytes);
        }
    }

    pub fn set(&mut self, id: Id, stage: Stage) {
        self.update(id, |entry| {
            entry.stage = stage;
            if stage.is_set_aside() {
                entry.urgent = None;
            }
        });
    }

    /// A node changed. `pending` is the node, if there is still something to send.
    pub fn changed(&mut self, id: Id, pending: Option<&Node>, by: By, now: Duration) {
        self.wake_waiters(id);
        if by == By::Program {
            self.count_change(now);
        }
        let running = self.running.contains_key(&id);
        let Some(node) = pending else {
            if !running {
                self.remove(id);
            }
            return;
        };
        let bytes = if node.is_edited() { node.attrs.size } else { 0 };
        self.entries
            .entry(id)
            .or_insert_with(|| Box::new(Entry::new(now)));
        let is_new_lock = node.is_lock_file() && node.base.is_none();
        let delay = if is_new_lock || (node.is_lock_file() && node.place.is_none()) {
            self.delay.min(LOCK_DELAY)
        } else {
            self.delay
        };
        let sync = (self.urgent_work.active > 0).then_some(self.syncs);
        self.update(id, |entry| {
            entry.rank = if node.place.is_none() {
                u64::MAX
            } else {
                bytes
            };
            entry.bytes = bytes;
            entry.is_new_lock = is_new_lock;
            if by == By::Program {
                entry.changed = now;
                entry.due = now + delay;
                entry.failures = 0;
                entry.is_offered = false;
                entry.hints.recheck = true;
                entry.hints.sent = false;
            } else if entry.stage == Stage::Idle {
                // What a sync's own steps bring about is part of that sync.
                entry.urgent = entry.urgent.or(sync);
            }
            entry.stage = if running {
                Stage::Running
            } else {
                entry.resumed(now)
            };
        });
    }

    fn count_change(&mut self, now: Duration) {
        if now >= self.pulse_began + PULSE {
            self.pulse_began = now;
            self.pulse_changes = 0;
        }
        self.pulse_changes += 1;
        if self.pulse_changes > BURST {
            self.burst_until = now + PULSE;
        }
    }

    pub fn remove(&mut self, id: Id) {
        self.set(id, Stage::Idle);
        self.entries.remove(&id);
    }

    fn waiters(&self, id: Id) -> impl Iterator<Item = Id> {
        self.waiting
            .range((id, Id(0))..=(id, Id(u64::MAX)))
            .map(|(_, waiter)| *waiter)
    }

    pub fn wake_waiters(&mut self, id: Id) {
        for waiter in self.waiters(id).collect::<Vec<_>>() {
            self.set(waiter, Stage::Ready);
        }
    }

    /// Has it planned again, unless it is about to be.
    pub fn poke(&mut self, id: Id, change: impl FnOnce(&mut Entry)) {
        self.update(id, |entry| {
            change(entry);
            let may_rest = entry.urgent.is_none() && matches!(entry.stage, Stage::Resting(_));
            if entry.stage != Stage::Running && !may_rest {
                entry.stage = Stage::Ready;
            }
        });
    }

    /// Either side may have changed since its conflict was found.
    pub fn recheck(&mut self, id: Id) {
        self.poke(id, |entry| entry.hints.recheck = true);
    }

    /// Makes `id` wait for `other`, which inherits its urgency. Returns the nodes of the cycle, if
    /// that closes one.
    pub fn wait(&mut self, id: Id, other: Id, needs: bool) -> Option<Vec<Id>> {
        let (Some(entry), Some(blocker)) = (self.get(id), self.get(other)) else {
            self.set(id, Stage::Idle);
            return None;
        };
        let hastened =
            entry.urgent.is_some() && blocker.urgent.is_none() && !blocker.stage.is_set_aside();
        if hastened || (needs && !blocker.hints.needed) {
            self.poke(other, |blocker| {
                blocker.urgent = blocker.urgent.or(entry.urgent);
                if needs {
                    blocker.hints.needed = true;
                }
            });
        }
        self.set(id, Stage::Waiting(other));
        self.cycle_through(id)
    }

    fn cycle_through(&self, id: Id) -> Option<Vec<Id>> {
        // Most nodes have nobody waiting for them, and then no walk is needed.
        self.waiters(id).next()?;
        let mut cycle = vec![id];
        while let Stage::Waiting(next) = self.get(*cycle.last()?)?.stage {
            if next == id {
                return Some(cycle);
            }
            if cycle.len() > self.entries.len() {
                break;
            }
            cycle.push(next);
        }
        None
    }

    /// Begins a `sync`: nothing that is pending now rests, and every conflict is looked at again.
    pub fn expedite(&mut self, only: Option<Id>) {
        self.syncs += 1;
        self.urgent_work.blocked = None;
        let sync = self.syncs;
        let ids = match only {
            Some(id) => vec![id],
            None => self.entries.keys().copied().collect(),
        };
        for id in ids {
            self.poke(id, |entry| {
                entry.urgent = Some(sync);
                entry.hints.recheck = true;
                entry.failures = 0;
            });
        }
    }

    /// Drops the recent changes that are done with. The rest may be another caller's, who must wait
    /// for them too.
    pub fn retain_urgent_recent(&mut self) {
        let entries = &self.entries;
        self.recent
            .retain(|id| entries.get(id).is_some_and(|entry| entry.urgent.is_some()));
    }

    /// A `sync` that waited for a file waits for the one that replaced it.
    pub fn hand_on(&mut self, replacement: Id, urgent: Option<u64>) {
        if urgent.is_some() {
            self.poke(replacement, |entry| entry.urgent = entry.urgent.or(urgent));
        }
    }

    /// The share is back.
    pub fn resume(&mut self, now: Duration) {
        for id in self.entries.keys().copied().collect::<Vec<_>>() {
            self.update(id, |entry| {
                entry.hints.recheck = true;
                if entry.stage == Stage::Offline || entry.stage.is_set_aside() {
                    entry.stage = entry.resumed(now);
                }
            });
        }
    }

    /// Lets the removals go that are older than `limit`.
    pub fn release_removals(&mut self, limit: Option<Duration>) {
        while let Some(&(changed, id)) = self.behind.first()
            && limit.is_none_or(|limit| changed < limit)
        {
            self.set(id, Stage::Ready);
        }
    }

    /// Keeps steps from starting during an exchange.
    pub fn hold(&mut self, held: bool) {
        self.held = held;
        self.signals.work.notify();
    }

    pub fn is_held(&self) -> bool {
        self.held
    }

    /// Until when a change must wait for being offered.
    pub fn await_offer(&self, entry: &Entry, now: Duration) -> Option<Duration> {
        let limit = entry.due + OFFER_PATIENCE;
        (self.offers_first && !entry.is_offered && now < limit).then_some(limit)
    }

    pub fn halt(&mut self) {
        self.halted = true;
    }

    /// The next node to plan.
    pub fn first_ready(&mut self, now: Duration) -> Option<Id> {
        while let Some(&(due, id)) = self.resting.first()
            && due <= now
        {
            let sync = self.syncs;
            self.update(id, |entry| {
                if entry.is_new_lock && matches!(entry.stage, Stage::Resting(_)) {
                    entry.urgent = entry.urgent.or(Some(sync));
                }
                entry.stage = Stage::Ready;
            });
        }
        if self.halted || self.held || self.signals.is_stopped() {
            return None;
        }
        self.ready.first().map(|(_, id)| *id)
    }

    /// While programs change things as fast as they can, one step at a time leaves them the
    /// processor and the disk.
    pub fn is_giving_way(&self, now: Duration) -> bool {
        now < self.burst_until && self.urgent_work.active == 0 && !self.running.is_empty()
    }

    pub fn next_due(&self, now: Duration) -> Option<Duration> {
        if self.is_giving_way(now) {
            Some(self.burst_until)
        } else {
            self.resting.first().map(|(due, _)| *due)
        }
    }
}

impl State {
    pub fn set_offers_first(&mut self, offers_first: bool) {
        if !offers_first {
            self.note_offered();
        }
        self.scheduler.offers_first = offers_first;
    }

    /// Stock is about to be taken, with replay paused. That passes over what has no hash yet.
    pub fn note_offered(&mut self) {
        if !self.scheduler.offers_first {
            return;
        }
        let now = self.clock.elapsed();
        let hashed = self.tree().pending().filter(|node| !node.is_unhashed());
        for id in Vec::from_iter(hashed.map(|node| node.id)) {
            self.scheduler.update(id, |entry| {
                if !entry.is_offered && matches!(entry.stage, Stage::Resting(_)) {
                    entry.stage = entry.resumed(now);
                }
                entry.is_offered = true;
            });
        }
    }
}

impl Entry {
    fn new(now: Duration) -> Self {
        Self {
            stage: Stage::Idle,
            hints: Hints::default(),
            rank: 0,
            bytes: 0,
            since: now,
            changed: now,
            due: now,
            urgent: None,
            failures: 0,
            failing_since: now,
            park: false,
            is_new_lock: false,
            is_offered: false,
        }
    }

    /// Its stage when nothing holds it up but its rest.
    pub fn resumed(&self, now: Duration) -> Stage {
        if self.urgent.is_none() && self.due > now {
            Stage::Resting(self.due)
        } else {
            Stage::Ready
        }
    }
}

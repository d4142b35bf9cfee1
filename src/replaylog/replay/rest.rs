//! A deletion that history could not undo rests before it is sent, so that it can be taken back.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::scheduler::Stage;
use crate::cache::Node;
use crate::replaylog::store::Store;
use crate::replaylog::store::state::{By, State};
use crate::types::{Id, Kind, common_ancestor};

/// Of being online.
const REST: Duration = Duration::from_secs(600);
const MANY_FILES: u64 = 10;
const MANY_BYTES: u64 = 100 << 20;
/// Deletions this close together are one.
const GAP: Duration = Duration::from_secs(5);

/// Deletions that were made together.
#[derive(Default)]
struct Batch {
    /// Of the files whose content is not on this device.
    absent_files: u64,
    absent_bytes: u64,
    /// How many of its tombstones are left.
    unsent: u64,
    /// How long the mount had been online when it last grew.
    grew: Duration,
    is_told: bool,
    /// It has begun to rest, and goes on however few of its files are left.
    has_begun: bool,
}

impl Batch {
    fn rests(&self) -> bool {
        let least = if self.has_begun { 1 } else { MANY_FILES };
        self.absent_files >= least || self.absent_bytes >= MANY_BYTES
    }

    fn rest_left(&self, online_for: Duration) -> Duration {
        if self.rests() {
            (self.grew + REST).saturating_sub(online_for)
        } else {
            Duration::ZERO
        }
    }
}

struct Member {
    batch: Duration,
    /// Of a file whose content is not on this device.
    absent_size: Option<u64>,
}

#[derive(Default)]
pub struct Rest {
    /// By the time of their first deletion.
    batches: BTreeMap<Duration, Batch>,
    members: FxHashMap<Id, Member>,
    last_deletion: Option<Duration>,
    /// Time online, up to `online_since`.
    online_before: Duration,
    online_since: Option<Duration>,
}

/// What is resting now.
pub struct RestingDeletions {
    /// All of them are at or below it.
    pub path: PathBuf,
    pub count: u64,
    pub left: Duration,
}

impl Rest {
    pub fn set_online(&mut self, is_online: bool, now: Duration) {
        self.online_before = self.online_for(now);
        self.online_since = is_online.then_some(now);
    }

    fn online_for(&self, now: Duration) -> Duration {
        self.online_before
            + self
                .online_since
                .map_or(Duration::ZERO, |since| now.saturating_sub(since))
    }

    /// A node has become a tombstone.
    pub fn add(&mut self, tombstone: &Node, content_is_here: bool, now: Duration) {
        if tombstone.is_lock_file() {
            return;
        }
        if self.last_deletion.is_none_or(|last| now > last + GAP) {
            self.batches.retain(|_, batch| batch.unsent > 0);
            self.batches.insert(now, Batch::default());
        }
        self.last_deletion = Some(now);
        let online_for = self.online_for(now);
        let Some((began, batch)) = self.batches.iter_mut().next_back() else {
            return;
        };
        let is_absent = tombstone.kind == Kind::File && !content_is_here;
        let absent_size = is_absent.then_some(tombstone.attrs.size);
        self.members.insert(
            tombstone.id,
            Member {
                batch: *began,
                absent_size,
            },
        );
        batch.unsent += 1;
        // A program that keeps deleting what history can bring back must not prolong the rest.
        if let Some(size) = absent_size {
            batch.absent_files += 1;
            batch.absent_bytes += size;
            batch.grew = online_for;
        }
    }

    /// A tombstone has gone. One that was sent still counts, so that a slow `rm -r` is noticed. One
    /// that was cancelled, or has become a save, does not.
    pub fn remove(&mut self, tombstone: &Node) {
        let Some(member) = self.members.remove(&tombstone.id) else {
            return;
        };
        let Some(batch) = self.batches.get_mut(&member.batch) else {
            return;
        };
        batch.unsent -= 1;
        if tombstone.intent.is_none()
            && let Some(size) = member.absent_size
        {
            batch.absent_files -= 1;
            batch.absent_bytes -= size;
        }
    }

    /// To rescue some of its files must not end the rest of the others.
    pub(super) fn begin(&mut self, id: Id) {
        if let Some(batch) = self.batch_of(id) {
            batch.has_begun = batch.rests();
        }
    }

    fn batch_of(&mut self, id: Id) -> Option<&mut Batch> {
        self.batches.get_mut(&self.members.get(&id)?.batch)
    }

    fn left(&self, id: Id, now: Duration) -> Duration {
        let batch = self
            .members
            .get(&id)
            .and_then(|member| self.batches.get(&member.batch));
        batch.map_or(Duration::ZERO, |batch| {
            batch.rest_left(self.online_for(now))
        })
    }

    /// True the first time for each batch.
    fn tell(&mut self, id: Id) -> bool {
        self.batch_of(id)
            .is_some_and(|batch| !std::mem::replace(&mut batch.is_told, true))
    }
}

impl State {
    /// Has a removal wait if its rest is not over, and says so.
    pub(super) fn rest_if_due(&mut self, id: Id, now: Duration) -> io::Result<bool> {
        let left = self.rest_left(id, now);
        if left.is_zero() {
            return Ok(false);
        }
        self.scheduler.set(id, Stage::Resting(now + left));
        self.rest.begin(id);
        if self.rest.tell(id)
            && let Some(resting) = self.resting_deletions()
        {
            let detail = "history could not undo this deletion, so it waits for ten minutes; `stashfs restore` cancels it";
            let event = self.event("resting", &resting.path, detail);
            self.commit(By::Us, vec![event])?;
        }
        Ok(true)
    }

    fn rest_left(&self, id: Id, now: Duration) -> Duration {
        let is_asked_for = self
            .scheduler
            .get(id)
            .is_some_and(|entry| entry.urgent.is_some());
        if is_asked_for || self.settings.write_through {
            Duration::ZERO
        } else {
            self.rest.left(id, now)
        }
    }

    pub fn resting_deletions(&self) -> Option<RestingDeletions> {
        let now = self.clock.elapsed();
        let ids = self.rest.members.keys().copied();
        let ids: Vec<Id> = ids
            .filter(|id| !self.rest_left(*id, now).is_zero())
            .collect();
        Some(RestingDeletions {
            left: ids.iter().map(|id| self.rest_left(*id, now)).min()?,
            path: common_ancestor(ids.iter().map(|id| self.tree().path(*id))),
            count: ids.len() as u64,
        })
    }
}

impl Store {
    /// The deletions that a mount finds unsent are one batch, whose rest begins anew.
    pub(in crate::replaylog) fn resume_rest(&self) {
        let now = self.clock.elapsed();
        let is_deleted =
            |node: &&Node| node.place.is_none() && node.base.is_some() && !node.is_guess();
        let tombstones: Vec<Node> = self
            .state()
            .tree()
            .pending()
            .filter(is_deleted)
            .cloned()
            .collect();
        for tombstone in tombstones {
            let hash = tombstone.base.as_ref().and_then(|base| base.hash);
            let content_is_here = hash.is_some_and(|hash| self.holds(&hash));
            self.state().rest.add(&tombstone, content_is_here, now);
        }
        self.state().rest.last_deletion = None;
    }
}

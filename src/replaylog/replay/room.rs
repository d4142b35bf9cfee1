//! On a full share, what frees room goes before what needs it.
//!
//! Removals usually come last, since one may be the second half of a move. Once the share has
//! refused a change for lack of room, that change waits for them instead.

use std::collections::BTreeSet;
use std::time::Duration;

use super::scheduler::Stage;
use crate::cache::Node;
use crate::replaylog::plan::{self, Next};
use crate::replaylog::store::state::State;
use crate::types::{Id, Kind};

/// A search that found nothing is not repeated sooner: it reads all that is pending.
const SEARCH_EVERY: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Room {
    /// Nodes whose last step was refused for lack of room.
    lacking: BTreeSet<Id>,
    /// Those of them that have been refused since room was last made.
    refused: BTreeSet<Id>,
    /// What they wait for.
    awaited: Option<Id>,
    next_search: Duration,
}

/// Whether the share holds less once the node is sent.
pub fn frees_room(node: &Node) -> bool {
    let Some(base) = &node.base else { return false };
    let shrinks = node.is_edited() && node.attrs.size < base.stamp.size;
    node.kind == Kind::File && (node.place.is_none() || shrinks)
}

impl Room {
    pub(super) fn note_refusal(&mut self, id: Id) {
        self.lacking.insert(id);
        self.refused.insert(id);
    }

    pub(super) fn forget(&mut self, id: Id) {
        self.lacking.remove(&id);
        self.refused.remove(&id);
    }

    fn lacks(&self, node: &Node) -> bool {
        node.place.is_some() && self.lacking.contains(&node.id)
    }
}

impl State {
    /// The change that `id` should wait for, if it lacks room and something pending frees some.
    pub(super) fn awaited_for_room(&mut self, id: Id, now: Duration) -> Option<Id> {
        if !self.room.lacks(self.tree().get(id)?) {
            return None;
        }
        let known = self.room.awaited.and_then(|id| self.tree().get(id));
        if known.is_some_and(|node| self.will_free_room(node)) {
            return self.room.awaited;
        }
        if self.room.awaited.is_none() && now < self.room.next_search {
            return None;
        }
        self.room.next_search = now + SEARCH_EVERY;
        // Removals go in the order of their ids, so with the last one most of the room is there.
        let freeing = self
            .tree()
            .pending()
            .filter(|node| self.will_free_room(node));
        self.room.awaited = freeing.map(|node| node.id).max();
        self.room.awaited
    }

    /// Whether it frees room, and gets there without a decision and without waiting for others.
    fn will_free_room(&self, node: &Node) -> bool {
        if !frees_room(node) || self.room.lacks(node) {
            return false;
        }
        let Some(entry) = self.scheduler.get(node.id) else {
            return false;
        };
        let is_under_way = matches!(
            entry.stage,
            Stage::Resting(_) | Stage::Ready | Stage::Behind | Stage::Running
        );
        is_under_way
            && node.conflict.is_none()
            && !self.open_files.has_writers(node.ino)
            && matches!(plan::next(self.tree(), node, entry.hints), Next::Do(_))
    }

    /// Room has been made, so what was refused does not wait for its next try.
    pub(super) fn retry_what_lacks_room(&mut self) {
        let sync = (self.scheduler.urgent_work.active > 0).then_some(self.scheduler.syncs);
        for id in std::mem::take(&mut self.room.refused) {
            self.scheduler.update(id, |entry| {
                entry.failures = 0;
                if matches!(entry.stage, Stage::Deferred(_)) {
                    entry.stage = Stage::Ready;
                    entry.urgent = sync;
                }
            });
        }
    }
}

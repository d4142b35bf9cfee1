//! What has gone from the share, with all that is known below it, and what is at stake in finding
//! it again.

use std::io;
use std::time::Duration;

use parking_lot::MutexGuard;

use crate::cache::{Node, Place};
use crate::replaylog::store::load::BATCH;
use crate::replaylog::store::setback::MANY_LOSSES;
use crate::replaylog::store::state::State;
use crate::types::{Hash, Id, Kind, Stamp};

/// They are gathered under the tree's lock. Of a larger tree, the top is enough to know it by.
const MOST_NODES: usize = 20_000;
/// A listing from the client's cache can show a name for this long after it has gone.
pub const STALE_FOR: Duration = Duration::from_secs(25);

/// One node, as the share last had it.
pub struct Lost {
    pub id: Id,
    pub kind: Kind,
    pub place: Place,
    pub stamp: Stamp,
    pub hash: Option<Hash>,
    /// The first bytes that a partly fetched file holds.
    pub first_range: Option<(u64, u64)>,
    /// Indexes into `Losses::all`.
    pub parent: Option<usize>,
    pub entries: Vec<usize>,
    pub is_listed: bool,
    pub is_pending: bool,
    /// It may follow by itself. The others are evidence, and move with their directory.
    pub is_free: bool,
    /// A pin that was lost with it covers it.
    pub is_pinned: bool,
}

/// How far a search is worth going.
#[derive(Clone, Copy, Default)]
pub struct Stake {
    pub listings: u64,
    /// A pin or unsent work depends on it, and not only a download.
    pub is_precious: bool,
    /// What was already on the share before this is a copy, and not where it went.
    pub since: Duration,
    /// By how much it may have been seen in another directory before it was missed in its own.
    pub slack: Duration,
}

#[derive(Default)]
pub struct Losses {
    /// A directory comes before its entries.
    pub all: Vec<Lost>,
    pub stake: Stake,
    /// Some of it has unsent changes.
    pub has_work: bool,
}

impl Losses {
    pub fn gather(state: &mut MutexGuard<State>, gone: &[Id]) -> io::Result<Self> {
        let mut losses = Self::default();
        let mut last_seen = Duration::ZERO;
        let mut work_since = None;
        for (index, id) in gone.iter().enumerate() {
            if index % BATCH == BATCH - 1 {
                MutexGuard::bump(state);
            }
            let _ = state.was_written_unseen(*id);
            let Some(node) = state.tree().get(*id).filter(|node| is_free(state, node)) else {
                continue;
            };
            // Their programs remove these all the time, and never move them.
            if node.is_lock_file() || state.tree().is_in_repository(node.parent()) {
                continue;
            }
            for dir in [node.parent(), node.id] {
                let listed_at = state.listings.dir(dir).map(|dir| dir.listed_at);
                last_seen = last_seen.max(listed_at.unwrap_or_default());
            }
            work_since = work_since.into_iter().chain(state.work_below(*id)).min();
            losses.add(state, node, None, true);
        }
        let mut next = 0;
        while next < losses.all.len() && losses.all.len() < MOST_NODES {
            State::load_yielding(state, losses.all[next].id)?;
            losses.add_entries(state, next)?;
            if losses.all.len() > BATCH && losses.all[next].kind == Kind::Dir {
                MutexGuard::bump(state);
            }
            next += 1;
        }
        losses.has_work = work_since.is_some();
        losses.stake = Stake {
            listings: losses.listings_worth(state),
            is_precious: losses.has_work || losses.all.iter().any(|lost| lost.is_pinned),
            since: work_since.unwrap_or(last_seen + Duration::from_nanos(1)),
            // Work must not go into a copy, and a cache may.
            slack: work_since.map_or(STALE_FOR, |_| Duration::ZERO),
        };
        Ok(losses)
    }

    /// Adds a directory that has gone too and is not being looked for, so that nothing else is
    /// taken for it.
    pub fn add_rival(&mut self, state: &mut State, id: Id) -> io::Result<()> {
        let index = self.all.len();
        self.add(state, &state.node(id)?, None, false);
        self.add_entries(state, index)
    }

    fn add_entries(&mut self, state: &mut State, index: usize) -> io::Result<()> {
        let Some(dir) = self.all.get(index).filter(|lost| lost.kind == Kind::Dir) else {
            return Ok(());
        };
        let id = dir.id;
        let is_dir_free = dir.is_free;
        state.load(id)?;
        let tree = state.tree();
        let unmoved = tree.children(id).filter(|node| !node.is_displaced());
        let left = tree.claims_in(id).filter(|node| node.is_displaced());
        for node in unmoved.chain(left) {
            if node.base_place().is_some_and(|at| at.parent == id) && !node.is_guess() {
                self.add(state, node, Some(index), is_dir_free);
            }
        }
        Ok(())
    }

    fn add(&mut self, state: &State, node: &Node, parent: Option<usize>, may_be_free: bool) {
        let Some(base) = &node.base else { return };
        let index = self.all.len();
        let is_in_a_pin = parent.is_some_and(|parent| self.all[parent].is_pinned);
        self.all.push(Lost {
            id: node.id,
            kind: node.kind,
            place: base.place.clone(),
            stamp: base.stamp,
            hash: base.hash,
            first_range: node.ranges.first().copied(),
            parent,
            entries: Vec::new(),
            is_listed: node.listed,
            is_pending: node.is_pending(),
            is_free: may_be_free && is_free(state, node),
            is_pinned: node.pin.unwrap_or(is_in_a_pin),
        });
        if let Some(parent) = parent {
            self.all[parent].entries.push(index);
        }
    }

    /// About as many as it would cost to fetch it all again.
    fn listings_worth(&self, state: &State) -> u64 {
        const LEAST: u64 = 16;
        const BYTES_A_LISTING: u64 = 64 << 10;
        let nodes = self.all.iter().filter_map(|lost| state.tree().get(lost.id));
        let worth: u64 = nodes
            .filter(|node| node.is_dir() || node.cached_bytes() > 0)
            .map(|node| 1 + node.cached_bytes() / BYTES_A_LISTING)
            .sum();
        // Taken as deleted, so many would be reported as a setback.
        let is_many = self.all.len() >= MANY_LOSSES;
        if worth == 0 && !is_many {
            0
        } else {
            LEAST + worth
        }
    }

    /// The node and the lost directories above it.
    pub fn lineage(&self, index: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(index), |index| self.all[*index].parent)
    }
}

/// A rename or a deletion here wins over a rename there, and an edited file is looked for by its
/// own step. All empty files are alike.
pub fn is_free(state: &State, node: &Node) -> bool {
    let Some(base) = &node.base else { return false };
    if node.is_displaced() || node.intent.is_some() || node.conflict.is_some() || node.local {
        return false;
    }
    match node.kind {
        Kind::Dir => true,
        Kind::File => {
            base.stamp.size > 0 && !node.is_edited() && !state.open_files.has_writers(node.ino)
        }
        _ => false,
    }
}

//! Counting what waits for the user.

use super::Overlay;
use crate::cache::{Node, Tree};
use crate::replaylog::is_over_delete_limit;

pub struct Undecided {
    pub conflicts: u64,
    /// All the deletions that are over the delete limit count as one.
    pub problems: u64,
}

impl Undecided {
    pub fn of(tree: &Tree) -> Self {
        let conflicts = changes(tree).filter(|node| node.conflict.is_some()).count() as u64;
        let refused = || tree.pending().filter(|node| node.problem.is_some());
        let mut problems = refused().filter(|node| !is_over_delete_limit(node)).count() as u64;
        if refused().any(is_over_delete_limit) {
            problems += 1;
        }
        Self {
            conflicts,
            problems,
        }
    }
}

/// The changes that a user made, without the directories that are only there for what is in them,
/// unless they are in conflict.
pub fn changes(tree: &Tree) -> impl Iterator<Item = &Node> {
    tree.pending().filter(|node| {
        let is_anywhere = node.place.is_some() || node.base.is_some() || node.intent.is_some();
        is_anywhere && (!node.removed_on_share || node.conflict.is_some())
    })
}

impl Overlay {
    pub fn undecided(&self) -> Undecided {
        self.look_for_writes(false);
        Undecided::of(self.state().tree())
    }
}

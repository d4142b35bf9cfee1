//! Directories whose mode keeps their owner from changing what is in them. Pure.

use crate::cache::{Node, Tree};
use crate::types::Id;

/// What the owner needs to make or remove a name.
pub const OPEN: u32 = 0o300;
const SEARCH: u32 = 0o100;

pub fn is_locked(mode: u32) -> bool {
    mode & OPEN != OPEN
}

/// Whether the share has it locked, and a program here has had it open. A lock that a colleague has
/// set is not ours to open.
pub fn was_unlocked_here(dir: &Node) -> bool {
    let is_locked_there = dir.base.as_ref().is_some_and(|base| is_locked(base.mode));
    let was_opened = dir.touched.mode || dir.place.is_none() || !is_locked(dir.attrs.mode);
    dir.is_dir() && is_locked_there && was_opened
}

/// The directories to open before a node's step, outermost first.
pub fn to_unlock(tree: &Tree, node: &Node) -> Vec<Id> {
    let mut dirs = Vec::new();
    for place in node.places() {
        let is_in_the_way = |dir: &&Node| dir.id == place.parent || bars_the_way(dir);
        let above = tree.share_lineage(place.parent).chain(tree.get(Id::ROOT));
        let locked: Vec<&Node> = above.filter(is_in_the_way).collect();
        for dir in locked.into_iter().rev() {
            if was_unlocked_here(dir) && !dirs.contains(&dir.id) {
                dirs.push(dir.id);
            }
        }
    }
    // Moving a directory into another rewrites its `..`.
    let changes_parent = node
        .base_place()
        .is_some_and(|at| at.parent != node.parent());
    if changes_parent && was_unlocked_here(node) {
        dirs.push(node.id);
    }
    dirs
}

fn bars_the_way(dir: &Node) -> bool {
    dir.base
        .as_ref()
        .is_some_and(|base| base.mode & SEARCH == 0)
}

/// A pending node that the directory's mode would lock out.
pub fn locked_out<'a>(tree: &'a Tree, dir: &Node) -> Option<&'a Node> {
    if !is_locked(dir.attrs.mode) {
        return None;
    }
    let is_waiting = |node: &&Node| node.id != dir.id && !node.removed_on_share;
    let mut entries = tree.pending_in(dir.id).rev().chain(tree.claims_in(dir.id));
    let entry = entries.find(is_waiting);
    if entry.is_some() || dir.attrs.mode & SEARCH != 0 {
        return entry;
    }
    let is_below = |node: &&Node| {
        node.places()
            .any(|at| tree.lineage(at.parent).any(|above| above.id == dir.id))
    };
    tree.pending().filter(is_waiting).find(is_below)
}

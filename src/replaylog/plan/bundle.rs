//! Files that belong together, and the order in which they are sent.

use super::database;
use crate::cache::{Node, Tree};
use crate::types::{Id, Kind};

/// Directories whose files only their own program can merge.
pub const REPOSITORIES: [&str; 4] = [".git", ".hg", ".svn", ".jj"];

/// The member of the node's bundle that has to reach the share before it.
pub fn awaited(tree: &Tree, node: &Node) -> Option<Id> {
    awaited_database(tree, node).or_else(|| awaited_objects(tree, node))
}

/// A journal goes after its database, and stays while that is in conflict.
fn awaited_database(tree: &Tree, node: &Node) -> Option<Id> {
    let main = database::of_journal(tree, node.place.as_ref().or(node.base_place())?)?;
    let is_awaited = match &main.conflict {
        Some(conflict) => conflict.journals.is_some() || conflict.peer.is_some(),
        None => main.is_pending(),
    };
    is_awaited.then_some(main.id)
}

/// In `.git`, new objects land before anything that could name them, and before anything is
/// removed. Loose refs are removed only after `packed-refs` has them.
pub fn awaited_objects(tree: &Tree, node: &Node) -> Option<Id> {
    let named = |dir: &Node, name: &str| {
        dir.place
            .as_ref()
            .is_some_and(|place| *place.name == *name.as_bytes())
    };
    let git = tree
        .lineage(node.id)
        .skip(1)
        .find(|dir| named(dir, ".git"))?;
    let objects = tree.child(git.id, b"objects")?;
    let removal = node.place.is_none();
    if !removal && (node.is_dir() || tree.lineage(node.id).any(|dir| dir.id == objects.id)) {
        return None;
    }
    let arriving = |node: &&Node| {
        node.kind == Kind::File && node.place.is_some() && (node.is_displaced() || node.is_edited())
    };
    let mut dirs = tree.children(objects.id).filter(|dir| dir.is_dir());
    let object = dirs.find_map(|dir| tree.pending_in(dir.id).rev().find(arriving));
    let packed = || {
        tree.child(git.id, b"packed-refs")
            .filter(|refs| removal && refs.is_edited())
    };
    object.or_else(packed).map(|first| first.id)
}

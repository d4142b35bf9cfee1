//! A *bundle* is a set of files that is sent in order and decided as one: a database with its
//! journals, or a git repository. This is the order. `steps/journals.rs` and
//! `steps/repository/` compare a whole bundle with the share before any member of it changes there.

use super::database;
use crate::cache::{Node, Place, Role, Tree};
use crate::types::{Id, Kind};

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

/// In a repository, new objects land before anything that could name them, and before anything is
/// removed. Loose refs are removed only after `packed-refs` has them, and objects only after the
/// refs that named them have moved.
pub fn awaited_objects(tree: &Tree, node: &Node) -> Option<Id> {
    let member = tree.member_of(node)?;
    let objects = tree.child(member.repository, b"objects")?;
    let removal = node.place.is_none();
    if !removal && (node.is_dir() || member.role == Role::Object) {
        return None;
    }
    let arriving = |other: &&Node| {
        let is_changed = other.is_displaced() || other.is_edited();
        other.kind == Kind::File && other.place.is_some() && is_changed
    };
    let is_info = |dir: &Node| dir.place == Some(Place::new(objects.id, "info"));
    let mut dirs = tree
        .children(objects.id)
        .filter(|dir| dir.is_dir() && !is_info(dir));
    let is_object = |other: &&Node| {
        tree.member_of(other)
            .is_some_and(|other| other.role == Role::Object)
    };
    let object = dirs.find_map(|dir| {
        let mut files = tree.pending_in(dir.id).rev().filter(arriving);
        files.find(is_object)
    });
    if object.is_some() || !removal {
        return object.map(|first| first.id);
    }
    let first = if member.role == Role::Object {
        tree.unsent_refs(member.repository).find(arriving)
    } else {
        None
    };
    let packed = tree
        .child(member.repository, b"packed-refs")
        .filter(|refs| refs.is_edited());
    packed.or(first).map(|first| first.id)
}

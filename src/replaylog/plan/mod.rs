//! The planner: from how a node differs from its base, the next step for it or what that step waits
//! for.
//!
//! It is pure, and is asked again after every change, so a plan never outlives the tree that it was
//! made for.

pub mod bundle;
pub mod database;
pub mod git;
pub mod locked;
pub mod retry;
pub mod verdict;

use super::replay::temporary;
use crate::cache::{Intent, Node, Place, Tree};
use crate::types::{Id, Safeguard};

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Find out what became of an intent.
    Recover,
    /// Make a version of the content. It needs no share.
    Hash,
    Mkdir,
    /// Send a file's content or a symbolic link.
    Upload,
    /// Rename to `to`, over the file of the tombstone `over`.
    Move {
        to: Place,
        over: Option<Id>,
    },
    Attributes {
        mtime: bool,
    },
    Remove,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Next {
    /// Nothing, until the node changes or somebody decides.
    Idle,
    /// That node must give up a name, or come into being, first.
    Needs(Id),
    /// That node should go first, if it can go at all.
    After(Id),
    Inherit {
        replacement: Id,
        replaced: Id,
    },
    /// That node has nothing left to send, and its directory is gone from the share.
    Lose(Id),
    /// Neither side has anything of it.
    Forget,
    Do(Step),
}

/// What the scheduler knows about a node.
#[derive(Clone, Copy, Debug, Default)]
pub struct Hints {
    /// Another node needs it done.
    pub needed: bool,
    /// Either side may have changed since its conflict was found.
    pub recheck: bool,
    /// Its content has just been sent.
    pub sent: bool,
}

pub fn next(tree: &Tree, node: &Node, hints: Hints) -> Next {
    let awaits_decision = node.is_blocked() || (node.has_peer_conflict() && node.intent.is_none());
    if !node.is_pending() || awaits_decision {
        return Next::Idle;
    }
    // While a directory's rename has no known outcome, nothing below it has a known path.
    let moving = |dir: &&Node| matches!(dir.intent.as_deref(), Some(Intent::Move { .. }));
    if let Some(dir) = node
        .places()
        .find_map(|place| tree.share_lineage(place.parent).find(moving))
    {
        return Next::Needs(dir.id);
    }
    if node.intent.is_some() {
        return Next::Do(Step::Recover);
    }
    let Some(place) = &node.place else {
        return removal(tree, node, hints);
    };
    if let Some(replaced) = replaced_by(tree, node) {
        return Next::Inherit {
            replacement: node.id,
            replaced: replaced.id,
        };
    }
    if let Some(replacement) = replacement_of(tree, node) {
        return Next::Inherit {
            replacement: replacement.id,
            replaced: node.id,
        };
    }
    let stranded = |child: &&Node| !child.is_pending() && !child.local;
    if node.removed_on_share
        && let Some(child) = tree.children(node.id).find(stranded)
    {
        return Next::Lose(child.id);
    }
    if node.removed_on_share && tree.is_empty(node.id) && tree.claims_in(node.id).next().is_none() {
        return Next::Forget;
    }
    let is_unneeded = node.removed_on_share && !hints.needed;
    let conflict_stands = node.conflict.is_some() && !hints.recheck;
    if is_unneeded || conflict_stands {
        return Next::Idle;
    }
    if node.base_place() != Some(place) {
        arrival(tree, node, place, hints)
    } else if node.is_dir() {
        directory_attributes(tree, node)
    } else if node.is_edited() || node.conflict.is_some() {
        upload(tree, node)
    } else {
        Next::Do(Step::Attributes { mtime: true })
    }
}

/// The node whose base a new node takes, because one replaced the other: a save, not a deletion and
/// a creation.
pub fn replaced_by<'a>(tree: &'a Tree, replacement: &Node) -> Option<&'a Node> {
    if replacement.base.is_some() || replacement.intent.is_some() || replacement.local {
        return None;
    }
    let place = replacement.place.as_ref()?;
    let replaced = tree
        .owner(place)
        .filter(|replaced| replaced.kind == replacement.kind)?;
    let at_rest = tree
        .claims_on(place)
        .chain(tree.claims_in(replaced.id))
        .all(|node| node.intent.is_none());
    // What still has its base in a directory that the share lost must not be looked for in the
    // replaced one's.
    let mut inside = tree
        .claims_in(replacement.id)
        .chain(tree.children(replacement.id));
    let is_new = inside.all(|node| {
        node.base_place()
            .is_none_or(|base| base.parent != replacement.id)
    });
    (at_rest && is_new && gives_way(replaced, replacement)).then_some(replaced)
}

/// The new node that takes this one's base.
fn replacement_of<'a>(tree: &'a Tree, old: &Node) -> Option<&'a Node> {
    tree.at(old.base_place()?)
        .filter(|replacement| replaced_by(tree, replacement).is_some())
}

/// Whether `new`, under the name that `old` had, is an edit of it. `mv a a.bak; create a` is how
/// programs keep backups, and a colleague's edit of `a` must meet the new `a`. The backup is then
/// sent as a copy.
///
/// It stays a rename if it was never fetched, or if it is somebody else's alone to write: a copy
/// would take that from them. The rename's step then looks for their edit.
pub fn gives_way(old: &Node, new: &Node) -> bool {
    if old.place.is_none() {
        return true;
    }
    let may_write = old
        .base
        .as_ref()
        .is_none_or(|base| base.is_writable_by(new.attrs.uid));
    old.cached.is_some() && may_write && Safeguard::VacatedName.is_on()
}

/// The node is new at `place`, or was renamed to it.
fn arrival(tree: &Tree, node: &Node, place: &Place, hints: Hints) -> Next {
    let mut above = tree
        .share_lineage(place.parent)
        .take_while(|dir| dir.id != node.id);
    if let Some(missing) = above.find(|dir| dir.base.is_none()) {
        // What was renamed out of a lost directory is not in it once it has been dealt with.
        let mut between = tree
            .share_lineage(place.parent)
            .take_while(|dir| dir.id != missing.id);
        return Next::Needs(between.find(|dir| dir.is_displaced()).unwrap_or(missing).id);
    }
    // On the share the new parent is still inside this directory, until one between them moves out.
    if node.is_dir()
        && tree
            .share_lineage(place.parent)
            .any(|dir| dir.id == node.id)
    {
        let between = tree
            .share_lineage(place.parent)
            .find(|dir| dir.is_displaced());
        return between
            .filter(|dir| dir.id != node.id)
            .map_or(Next::Idle, |dir| Next::Needs(dir.id));
    }
    let mut over = None;
    for other in tree.claims_on(place) {
        if !replaces(node, other) {
            return Next::Needs(other.id);
        }
        over = Some(other.id);
    }
    match &node.base {
        None if node.is_dir() => Next::Do(Step::Mkdir),
        None => upload(tree, node),
        // Readers of the name that it replaces must never get an older form of it.
        Some(_) if over.is_some() && node.is_edited() && !hints.sent => upload(tree, node),
        Some(_) => bundle::awaited_objects(tree, node).map_or(
            Next::Do(Step::Move {
                to: place.clone(),
                over,
            }),
            Next::After,
        ),
    }
}

/// Whether one rename can both move `node` and remove what `other` stands for.
fn replaces(node: &Node, other: &Node) -> bool {
    let removable = other.place.is_none()
        && other.intent.is_none()
        && other.problem.is_none()
        && !other.is_guess();
    node.base.is_some() && !node.is_dir() && !other.is_dir() && removable
}

fn upload(tree: &Tree, node: &Node) -> Next {
    // Of new hard links, the first is sent and the others are linked to it.
    let first_link = tree
        .names(node.ino)
        .find(|link| link.id < node.id && link.is_edited() && !is_stuck(link));
    let first = first_link
        .map(|link| link.id)
        .or_else(|| bundle::awaited(tree, node));
    first.map_or(Next::Do(Step::Upload), Next::After)
}

fn is_stuck(node: &Node) -> bool {
    node.local || node.problem.is_some() || node.conflict.is_some()
}

fn removal(tree: &Tree, node: &Node, hints: Hints) -> Next {
    let wait = if hints.needed {
        Next::Needs
    } else {
        Next::After
    };
    if let Some(replacement) = replacement_of(tree, node) {
        return Next::Inherit {
            replacement: replacement.id,
            replaced: node.id,
        };
    }
    if let Some(inside) = tree.claims_in(node.id).next_back() {
        return wait(inside.id);
    }
    let Some(place) = node.base_place() else {
        return Next::Forget;
    };
    // Until its directory is known on the share, there is nowhere to look.
    let unsent = |dir: &&Node| {
        node.is_guess() && dir.base.is_none() && dir.place.is_some() && !dir.removed_on_share
    };
    if let Some(dir) = tree.share_lineage(place.parent).find(unsent) {
        return Next::After(dir.id);
    }
    let replacing = tree.at(place).filter(|other| replaces(other, node));
    if let Some(other) = tree
        .claims_on(place)
        .find(|other| other.id != node.id)
        .or(replacing)
    {
        return Next::After(other.id);
    }
    let copy = node.copied_to.as_ref().and_then(|id| tree.get(**id));
    let unsent_copy = copy
        .filter(|copy| copy.base.is_none() && copy.is_pending())
        .map(|copy| copy.id);
    let first = unsent_copy.or_else(|| bundle::awaited(tree, node));
    match first {
        Some(first) if !hints.needed => Next::After(first),
        _ => Next::Do(Step::Remove),
    }
}

/// A directory's time, and a mode that would lock us out, wait for what goes into it.
fn directory_attributes(tree: &Tree, node: &Node) -> Next {
    let touched = &node.touched;
    if let Some(entry) = locked::locked_out(tree, node) {
        return Next::After(entry.id);
    }
    let has_more_than_time = touched.mode || touched.owner || !touched.xattrs.is_empty();
    match tree
        .pending_in(node.id)
        .rev()
        .find(|child| child.id != node.id && !child.removed_on_share)
    {
        None => Next::Do(Step::Attributes { mtime: true }),
        Some(_) if has_more_than_time => Next::Do(Step::Attributes { mtime: false }),
        Some(child) => Next::After(child.id),
    }
}

/// A temporary name that takes a renamed node out of everybody's way, unless it is there already.
pub fn parking(tree: &Tree, node: &Node, mark: &str) -> Option<Place> {
    if !node.is_displaced() || node.place.is_none() || node.intent.is_some() {
        return None;
    }
    let base = node.base_place()?;
    let doomed = tree
        .share_lineage(base.parent)
        .filter(|dir| dir.place.is_none())
        .last();
    let name = temporary::parked_name(mark, node.id, &node.place.as_ref()?.name);
    let place = Place::new(doomed.map_or(base.parent, Node::parent), name);
    (place.parent != base.parent || !base.name.is_reserved()).then_some(place)
}

#[cfg(test)]
mod tests;

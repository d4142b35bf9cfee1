//! Moves that must not take a colleague's work along: into a trash folder, which meets an edit as a
//! deletion does, and of a directory that makes way for a new one.

use super::{Node, Place, Tree};
use crate::types::Id;

fn is_trash(name: &[u8]) -> bool {
    const NAMES: [&str; 6] = [
        ".Trash",
        ".Trashes",
        "#recycle",
        "@Recycle",
        ".recycle",
        "$RECYCLE.BIN",
    ];
    let is_a_users = name
        .strip_prefix(b".Trash-")
        .is_some_and(|uid| uid.iter().all(u8::is_ascii_digit));
    is_a_users
        || NAMES
            .iter()
            .any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
}

impl Tree {
    /// Whether the mount shows this directory as a trash folder, or in one.
    pub fn is_in_trash(&self, dir: Id) -> bool {
        self.lineage(dir)
            .filter_map(|dir| dir.place.as_ref())
            .any(|place| is_trash(&place.name))
    }

    /// Whether it was moved here only to be rid of it, or to keep it as a backup.
    pub fn is_being_set_aside(&self, node: &Node) -> bool {
        let successor = node.base_place().and_then(|place| self.at(place));
        let makes_way =
            node.is_dir() && successor.is_some_and(|new| new.is_dir() && new.base.is_none());
        (makes_way && node.place.is_some()) || self.is_being_trashed(node)
    }

    /// Whether it was moved into a trash folder here, and is outside on the share.
    fn is_being_trashed(&self, node: &Node) -> bool {
        let (Some(place), Some(base)) = (&node.place, node.base_place()) else {
            return false;
        };
        let was_inside = || {
            self.share_lineage(base.parent)
                .filter_map(Node::base_place)
                .any(|at| is_trash(&at.name))
        };
        place != base && self.is_in_trash(place.parent) && !was_inside()
    }

    /// Whether a listing must leave this name as it is known: it is being set aside, or belongs to
    /// a repository that has yet to be compared with the share's.
    pub fn is_closed_to_listings(&self, place: &Place) -> bool {
        if self.awaits_repository(place) {
            return true;
        }
        if self
            .claims_on(place)
            .any(|node| self.is_being_set_aside(node))
        {
            return true;
        }
        let is_listed = self.get(place.parent).is_some_and(|dir| dir.listed);
        is_listed
            && self
                .share_lineage(place.parent)
                .any(|dir| self.is_being_set_aside(dir))
    }
}

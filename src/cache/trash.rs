//! Trash folders. A move into one is a deletion that can be taken back, and meets an edit as a deletion does.

use super::{Node, Place, Tree};
use crate::types::Id;

fn is_trash(name: &[u8]) -> bool {
    const NAMES: [&str; 6] = [".Trash", ".Trashes", "#recycle", "@Recycle", ".recycle", "$RECYCLE.BIN"];
    let is_a_users = name.strip_prefix(b".Trash-").is_some_and(|uid| uid.iter().all(u8::is_ascii_digit));
    is_a_users || NAMES.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
}

impl Tree {
    /// Whether the mount shows this directory as a trash folder, or in one.
    pub fn is_in_trash(&self, dir: Id) -> bool {
        self.lineage(dir).filter_map(|dir| dir.place.as_ref()).any(|place| is_trash(&place.name))
    }

    /// Whether it was moved into a trash folder here, and is outside on the share.
    pub fn is_being_trashed(&self, node: &Node) -> bool {
        let (Some(place), Some(base)) = (&node.place, node.base_place()) else { return false };
        let was_inside = || self.share_lineage(base.parent).filter_map(Node::base_place).any(|at| is_trash(&at.name));
        place != base && self.is_in_trash(place.parent) && !was_inside()
    }

    /// Whether what is known of this name on the share is on its way into a trash folder.
    pub fn is_bound_for_trash(&self, place: &Place) -> bool {
        let is_listed = self.get(place.parent).is_some_and(|dir| dir.listed);
        let above = self.share_lineage(place.parent).filter(|_| is_listed);
        self.claims_on(place).chain(above).any(|node| self.is_being_trashed(node))
    }
}

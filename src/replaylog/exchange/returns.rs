//! A file that comes back after its deletion was exchanged.
//!
//! A new file under a deleted name descends from the deleted one, so that it replaces that wherever the deletion was
//! missed. Its author may never have seen it, though, so it must not replace a file that somebody has put back.

use std::io;

use super::Exchange;
use crate::cache::Node;
use crate::history::{Ancestry, Origin, Version};
use crate::replaylog::record::Item;
use crate::replaylog::state::By;
use crate::types::{Stamp, VersionId};

impl Exchange<'_> {
    /// The version of a file at a name where `deleted` was. If that is what it holds, it gets one that says that it was
    /// moved here, and a time of its own, by which the share shows the same. `None` if it has changed meanwhile.
    pub(super) fn mark_return(
        &self,
        planned: &Node,
        own: Version,
        deleted: Option<VersionId>,
    ) -> io::Result<Option<Version>> {
        let deleted = deleted.map(|id| self.engine.history.version(id)).transpose()?.flatten();
        let is_ours = planned.cached.is_some() && (planned.is_edited() || !self.is_for_share());
        let is_it = |it: &Version| it.hash == own.hash || it.is_sighting_of(&own);
        let Some(deleted) = deleted.filter(|it| is_ours && is_it(it)) else { return Ok(Some(own)) };

        let state = &mut *self.engine.state();
        let is_same = |now: &Node| now.version == Some(own.id) && now.hash() == own.hash && now.place.is_some();
        let Some(mut node) = state.node(planned.id).ok().filter(is_same) else { return Ok(None) };
        if self.is_for_share() && node.attrs.mtime.rounds_to(deleted.mtime) {
            (node.attrs.mtime, node.touched.mtime) = (self.engine.clock.now(), true);
        }
        let (stamp, mut items) = (Stamp { size: own.size, mtime: node.attrs.mtime }, Vec::new());
        let mut parents = [Some(deleted.id), Some(own.id)];
        // Only a version with two parents counts as moved.
        if own.id == deleted.id {
            let copy = state.version(own.hash, stamp, Origin::Local, &parents[..1]);
            parents[1] = Some(copy.id);
            items.push(Item::Version(node.id, copy));
        }
        let version = state.version(own.hash, stamp, Origin::Local, &parents);
        node.version = Some(version.id);
        items.push(Item::Version(node.id, version.clone()));
        items.extend(state.with_links(node));
        state.commit(By::Us, items).map(|()| Some(version))
    }
}

/// Whether a device whose base has the stamp `seen` got `old` from the share after it was put back. Only the time shows it.
pub(super) fn has_seen_return(seen: Option<Stamp>, returned: &Ancestry, old: &Version) -> bool {
    seen.zip(returned.head()).is_some_and(|(seen, head)| {
        seen.rounds_to(Stamp { size: head.size, mtime: head.mtime }) && !seen.mtime.rounds_to(old.mtime)
    })
}

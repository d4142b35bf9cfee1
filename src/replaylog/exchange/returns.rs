//! A file at a name whose deletion was exchanged: a new one, or the deleted one again.
//!
//! A new file under a deleted name descends from the deleted one, so that it replaces that wherever the deletion was
//! missed. Its author may never have seen it, though, so it must not replace a file that somebody has put back.

use std::io;

use super::Exchange;
use super::files::Meeting;
use super::intake::Intake;
use crate::cache::Node;
use crate::history::{Ancestry, Order, Origin, Version};
use crate::replaylog::record::Item;
use crate::replaylog::state::By;
use crate::types::{Stamp, VersionId};

impl Exchange<'_> {
    /// The version of a file at a name where `deleted` was. It says that the file was moved there, and so is no edit. If
    /// it is the deleted one, it gets a time of its own too, by which the share shows that. `None` if it has changed
    /// meanwhile.
    pub(super) fn mark_revival(
        &self,
        planned: &Node,
        own: Version,
        deleted: Option<VersionId>,
    ) -> io::Result<Option<Version>> {
        let history = &self.engine.history;
        let deleted = deleted.map(|id| history.version(id)).transpose()?.flatten();
        let is_ours = planned.is_edited() || !own.is_sighted() || !self.is_for_share();
        let Some(deleted) = deleted.filter(|_| is_ours && planned.cached.is_some()) else { return Ok(Some(own)) };
        let is_back = deleted.hash == own.hash || deleted.is_sighting_of(&own);
        self.engine.flush_notes()?;
        if !is_back && history.ancestry(Some(own.id))?.line_from(&history.ancestry(Some(deleted.id))?).is_none() {
            return Ok(Some(own));
        }

        let state = &mut *self.engine.state();
        let is_same = |now: &Node| now.version == Some(own.id) && now.hash() == own.hash && now.place.is_some();
        let Some(mut node) = state.node(planned.id).ok().filter(is_same) else { return Ok(None) };
        if is_back && self.is_for_share() && node.is_edited() && node.attrs.mtime.rounds_to(deleted.mtime) {
            (node.attrs.mtime, node.touched.mtime) = (self.engine.clock.now(), true);
        }
        let (stamp, mut items) = (Stamp { size: own.size, mtime: node.attrs.mtime }, Vec::new());
        let mut add = |parents: &[Option<VersionId>]| {
            let version = state.version(own.hash, stamp, Origin::Local, parents);
            items.push(Item::Version(node.id, version.clone()));
            version
        };
        // The first of two parents is what was moved.
        let parents = match is_back {
            false => [add(&[]).id, own.id],
            true if own.id == deleted.id => [deleted.id, add(&[Some(deleted.id)]).id],
            true => [deleted.id, own.id],
        };
        let version = add(&parents.map(Some));
        node.version = Some(version.id);
        node.base.iter_mut().filter(|it| it.version == Some(own.id) && it.rival.is_none()).for_each(|base| {
            base.version = Some(version.id);
        });
        items.extend(state.with_links(node));
        state.commit(By::Us, items).map(|()| Some(version))
    }
}

impl Intake<'_, '_> {
    /// Whether theirs only took the name of what we hold, and ours has a time that they never saw. Somebody may then have
    /// put it back, which the share shows in no other way.
    pub(super) fn may_be_back(&self, meeting: &Meeting, order: &Order) -> io::Result<bool> {
        let Meeting { node, change, ours, theirs, .. } = meeting;
        let common = match order {
            Order::Behind(_) => ours.head(),
            Order::Apart(bases) => bases.iter().find(|base| base.hash == node.hash()),
            Order::Same | Order::Ahead => None,
        };
        let Some(common) = common.filter(|_| node.cached.is_some() && self.exchange.is_for_share()) else {
            return Ok(false);
        };
        // Each device gives a merge its own time.
        let known = ours.versions().iter().filter(|it| theirs.versions().iter().any(|theirs| theirs.id == it.id));
        let seen = theirs.versions().iter().chain(known).map(|version| version.mtime);
        let mut seen = seen.chain(change.base.as_ref().map(|base| base.stamp.mtime));
        Ok(!seen.any(|time| time.rounds_to(node.attrs.mtime))
            && theirs.line_from(&self.theirs(Some(common.id))?).is_none())
    }
}

/// Whether `new` was made from `old` by somebody who saw it. What the share showed counts only if that came after
/// `sent`, the version with which it had `old` back.
pub(super) fn is_edit(new: &Ancestry, old: &Ancestry, sent: Option<&Version>) -> bool {
    let is_sure = |version: &&Version| !version.is_sighted() || sent.is_some_and(|sent| version.time > sent.time);
    new.line_from(old).is_some_and(|line| line.iter().all(is_sure))
}

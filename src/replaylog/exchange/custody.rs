//! Keeping track of which contents were only moved away, and which somebody has given up since.
//!
//! A file descends from whatever had its name before, so descent alone does not show that anybody gave the old content
//! up. The device that still holds the old content knows, and its changes say so.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use super::Exchange;
use crate::cache::Node;
use crate::history::carrier::Manifest;
use crate::history::{Change, Print, Version};
use crate::types::{Id, Kind, Stamp, VersionId};

/// Contents that a row has gone on from since stock was last taken.
#[derive(Default)]
pub struct Left {
    /// What somebody here had in front of them.
    shown: Vec<Print>,
    bases: Vec<Print>,
}

impl Node {
    /// A file's content, unless it is being written.
    pub(in crate::replaylog) fn print(&self) -> Option<Print> {
        let is_known = self.kind == Kind::File && self.place.is_some() && !self.is_unhashed();
        let own = Print::new(Stamp { size: self.attrs.size, mtime: self.attrs.mtime }, self.hash());
        let base = self.base.as_ref().filter(|_| self.cached.is_none()).map(|base| Print::new(base.stamp, base.hash));
        is_known.then(|| base.unwrap_or(own))
    }
}

impl Exchange<'_> {
    /// Notes what a row that was alive with `last` has left behind by now.
    pub(super) fn note_left(&self, last: Option<VersionId>, now: &Change, left: &mut Left) -> io::Result<()> {
        if now.kind != Kind::File || !self.is_for_share() || (now.is_alive() && now.version == last) {
            return Ok(());
        }
        let history = &self.engine.history;
        self.engine.flush_notes()?;
        let (old, new) = (history.ancestry(last)?, history.ancestry(now.version)?);
        let own = new.head().filter(|_| now.is_alive()).map(Version::print);
        let is_left = |print: &Print| own.is_none_or(|own| !own.is_like(print));
        left.shown.extend(old.head().map(Version::print).filter(is_left).filter(|_| !new.has_only_lost(&old)));
        left.bases.extend(now.base.as_ref().map(|base| Print::new(base.stamp, base.hash)).filter(is_left));
        Ok(())
    }

    /// What was left and is still in some file is spared. The rest was given up.
    pub(super) fn settle_custody(&mut self, left: Left) {
        if left.shown.is_empty() && left.bases.is_empty() && self.spared.is_empty() {
            return;
        }
        let state = self.engine.state();
        let living = self.book.rows().filter(|row| row.change.is_alive()).filter_map(|row| state.tree.get(row.node));
        let mut nodes: Vec<&Node> = living.collect();
        // Of several holders, one that does not rely on the share is the surest.
        nodes.sort_by_key(|node| (node.is_edited(), node.id));
        let held: BTreeMap<Print, Id> = nodes.into_iter().filter_map(|node| Some((node.print()?, node.id))).collect();
        drop(state);
        let is_held = |print: &Print| held.range(print.near()).any(|(other, _)| other.is_like(print));
        for print in left.shown {
            if is_held(&print) { self.spared.add(print) } else { self.spared.give_up(print) }
        }
        left.bases.into_iter().filter(is_held).for_each(|print| self.spared.add(print));
        held.into_iter().for_each(|(print, node)| self.spared.set_holder(print, node));
    }

    /// What their changes have gone on from was given up, unless they say that it is spared.
    pub(super) fn learn_custody(&mut self, offer: &Manifest) {
        let listed: BTreeSet<&VersionId> = offer.changes.values().flat_map(|change| &change.spared).collect();
        let known = offer.changes.values().flat_map(|change| change.spared.iter().chain(&change.given_up));
        known.filter_map(|id| offer.versions.get(id)).for_each(|version| self.spared.add(version.print()));
        let given_up = offer.changes.values().flat_map(|change| &change.given_up);
        given_up.filter_map(|id| offer.versions.get(id)).for_each(|version| self.spared.give_up(version.print()));
        if self.spared.is_empty() {
            return;
        }
        let heads = offer.changes.values().filter_map(|change| Some((change.version?, change)));
        let mut waiting: Vec<_> = heads.map(|(id, change)| (id, !change.is_alive() && !change.is_gone())).collect();
        let mut seen = BTreeSet::new();
        while let Some((id, is_left)) = waiting.pop() {
            let Some(version) = offer.versions.get(&id) else { continue };
            if is_left && !listed.contains(&id) {
                self.spared.give_up(version.print());
            }
            if seen.insert(id) {
                let differs =
                    |parent| offer.versions.get(parent).is_some_and(|it| !it.print().is_like(&version.print()));
                let is_seen = version.is_sighted() && version.parents.len() == 1;
                waiting.extend(version.parents.iter().map(|parent| (*parent, !is_seen && differs(parent))));
            }
        }
    }
}

//! Keeping track of which contents were only moved away, and which somebody has given up since.
//!
//! A file descends from whatever had its name before, so descent alone does not show that anybody gave the old content
//! up. The device that still holds the old content knows, and its changes say so.

use std::collections::BTreeSet;
use std::io;

use rustc_hash::FxHashSet;

use super::Exchange;
use crate::cache::Node;
use crate::history::carrier::Manifest;
use crate::history::{Change, Print, Tick, Version};
use crate::types::{Id, Kind, Stamp, VersionId};

/// Contents that a row has gone on from since stock was last taken.
#[derive(Default)]
pub struct Left {
    /// What somebody here had in front of them.
    shown: Vec<Print>,
    bases: Vec<Print>,
    /// The nodes that have just got their rows. Only they and renamed ones can have been moved from there.
    pub arrived: FxHashSet<Id>,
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
    pub(super) fn settle_custody(&mut self, left: Left) -> io::Result<()> {
        if left.shown.is_empty() && left.bases.is_empty() && self.spared.is_empty() {
            return Ok(());
        }
        let (mut holders, mut moved) = (Vec::new(), BTreeSet::new());
        for row in self.book.rows().filter(|row| row.change.is_alive()) {
            let Some(version) = row.change.version.map(|id| self.engine.history.version(id)).transpose()?.flatten()
            else {
                continue;
            };
            let is_unsent = self.engine.state().tree.get(row.node).is_some_and(Node::is_edited);
            if left.arrived.contains(&row.node) || row.change.moved != Tick::default() {
                moved.insert(version.print());
            }
            holders.push((is_unsent, version.print(), row.node));
        }
        // Of several holders, one that does not rely on the share is the surest, and comes last.
        holders.sort_unstable();
        let held: BTreeSet<Print> = holders.iter().map(|holder| holder.1).collect();
        // Files that were never fetched are not told apart by their stamps, and keep their rows when they move.
        let is_moved = |print: &&Print| print.hash.is_some() && print.is_among(&moved);
        left.shown.iter().chain(&left.bases).filter(is_moved).for_each(|print| self.spared.add(*print));
        let gone = left.shown.into_iter().filter(|print| !self.was_cut_short && !print.is_among(&held));
        gone.for_each(|print| self.spared.give_up(print));
        holders.into_iter().for_each(|(_, print, node)| self.spared.set_holder(print, node));
        Ok(())
    }

    /// What either device has gone on from was given up, unless that device says that it is spared.
    pub(super) fn learn_custody(&mut self, offer: &Manifest) -> io::Result<()> {
        let prints = |list: fn(&Change) -> &Vec<VersionId>| -> BTreeSet<Print> {
            offer.changes.values().flat_map(list).filter_map(|id| offer.versions.get(id)).map(Version::print).collect()
        };
        let (spared, given_up) = (prints(|change| &change.spared), prints(|change| &change.given_up));
        let new: BTreeSet<Print> = spared.iter().copied().filter(|print| !self.spared.knows(*print)).collect();
        let mut left = Vec::new();
        if !new.is_empty() {
            let ours = self.book.rows().map(|row| &row.change);
            left = left_behind(ours, |id| Ok(self.engine.history.version(id)?))?;
            left.retain(|print| print.is_among(&new));
        }
        spared.iter().chain(&given_up).for_each(|print| self.spared.add(*print));
        if !self.spared.is_empty() {
            let theirs = left_behind(offer.changes.values(), |id| Ok(offer.versions.get(&id).cloned()))?;
            left.extend(theirs.into_iter().filter(|print| !print.is_among(&spared)));
        }
        left.into_iter().chain(given_up).for_each(|print| self.spared.give_up(print));
        Ok(self.engine.history.save_spared(&mut self.spared)?)
    }
}

/// The contents that some device has replaced or deleted on the way to these changes.
fn left_behind<'a>(
    changes: impl Iterator<Item = &'a Change>,
    find: impl Fn(VersionId) -> io::Result<Option<Version>>,
) -> io::Result<Vec<Print>> {
    let (mut left, mut seen, mut waiting) = (Vec::new(), BTreeSet::new(), Vec::new());
    for change in changes {
        let head = change.version.map(&find).transpose()?.flatten();
        left.extend(head.as_ref().filter(|_| !change.is_alive() && !change.is_gone()).map(Version::print));
        waiting.extend(head);
    }
    while let Some(version) = waiting.pop() {
        let is_seen = version.is_later_sighting();
        for parent in version.parents.iter().filter(|_| !seen.contains(&version.id)) {
            let Some(parent) = find(*parent)? else { continue };
            left.extend(
                (!is_seen && parent.hash != version.hash)
                    .then(|| parent.print())
                    .filter(|it| !it.is_like(&version.print())),
            );
            waiting.push(parent);
        }
        seen.insert(version.id);
    }
    Ok(left)
}

//! Telling other devices which contents were given up, learning that from them, and keeping count of what is owed.
//!
//! Most of a change's ancestors were given up, so it lists the exceptions, as spared.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use super::Exchange;
use crate::history::carrier::Manifest;
use crate::history::{Ancestry, Change, Print, Version};
use crate::replaylog::engine::Engine;
use crate::types::{Hash, VersionId};

impl Engine {
    /// A row's change as it goes on a carrier.
    pub fn with_spared(&self, change: &Change, ancestry: &Ancestry) -> io::Result<Change> {
        let mut spared = Vec::new();
        for version in left_behind([change].into_iter(), |id| ancestry.get(id)) {
            spared.extend((!self.history.is_given_up(version.print(), Some(version.id))?).then_some(version.id));
        }
        Ok(Change { spared, ..change.clone() })
    }
}

impl Exchange<'_> {
    pub(super) fn learn_given_up(&self, offer: &Manifest) -> io::Result<()> {
        let spared: BTreeSet<&VersionId> = offer.changes.values().flat_map(|change| &change.spared).collect();
        let left = left_behind(offer.changes.values(), |id| offer.versions.get(&id));
        let given_up: BTreeMap<_, _> =
            left.into_iter().filter(|version| !spared.contains(&version.id)).map(|it| (it.id, it.print())).collect();
        // The share may have shown it under another time than its version has.
        let bases = offer.changes.values().filter_map(|change| change.base.as_ref());
        let bases = bases.filter_map(|base| Some((Print::new(base.stamp, base.hash), given_up.get(&base.version?)?)));
        let bases = bases.filter(|(shown, own)| !shown.is_like(own)).map(|(shown, _)| (shown, None));
        Ok(self.engine.history.give_up(given_up.iter().map(|(id, print)| (*print, Some(*id))).chain(bases))?)
    }

    /// A pull never drops what is owed. So what no unsent file has any longer was sent, or given up.
    pub(super) fn review_debts(&mut self) -> io::Result<()> {
        self.engine.flush_notes()?;
        self.owed = self.engine.history.owed()?;
        if self.owed.is_empty() {
            return Ok(());
        }
        let state = self.engine.state();
        let unsent: BTreeSet<Hash> =
            state.tree.pending().filter(|node| node.is_edited()).filter_map(|node| node.hash()).collect();
        drop(state);
        let paid: Vec<Hash> = self.owed.extract_if(.., |hash| !unsent.contains(hash)).collect();
        // On a full disk they stay, which must not stop a push.
        let _ = self.engine.history.stop_owing(&paid);
        Ok(())
    }
}

/// The versions that some device has replaced or deleted on the way to these changes. What the share was only seen to go
/// on from is not among them.
fn left_behind<'a, 'b>(
    changes: impl Iterator<Item = &'a Change>,
    find: impl Fn(VersionId) -> Option<&'b Version>,
) -> Vec<&'b Version> {
    let (mut left, mut seen, mut waiting) = (Vec::new(), BTreeSet::new(), Vec::new());
    for change in changes {
        let head = change.version.and_then(&find);
        left.extend(head.filter(|_| !change.is_alive()));
        waiting.extend(head.map(|head| (head, change.is_alive())));
    }
    while let Some((version, is_held)) = waiting.pop() {
        if seen.insert((version.id, is_held)) {
            for parent in version.parents.iter().filter_map(|id| find(*id)) {
                let is_still_held = is_held && parent.print().has_bytes_of(&version.print());
                left.extend((!version.is_later_sighting() && !is_still_held).then_some(parent));
                waiting.push((parent, is_still_held));
            }
        }
    }
    left.sort_unstable_by_key(|version| version.id);
    left.dedup_by_key(|version| version.id);
    left
}

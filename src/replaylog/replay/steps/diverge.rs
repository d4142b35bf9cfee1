//! Both sides changed a name: merge, or store a conflict.

use std::io;

use super::look::Sighting;
use super::repository::Cause;
use super::stillness::{MOMENT, Motion, PATIENCE};
use super::upload::Sending;
use super::{Context, Done, Fault, Outcome};
use crate::cache::{Base, Conflict, ConflictKind, Node, Reason, Scratch, Theirs};
use crate::history::Origin;
use crate::replaylog::SideOrder;
use crate::replaylog::log::record::Item;
use crate::replaylog::settings::Policy;
use crate::replaylog::store::content::Mine;
use crate::replaylog::store::state::By;
use crate::types::{Hash, Id, Kind, Stamp};

impl Context {
    pub(super) fn diverge(&self, sending: &Sending, there: Sighting) -> Done {
        let node = sending.node;
        if node.is_lock_file() {
            return self.yield_lock(node);
        }
        if there.theirs.kind == Kind::File
            && self.is_object(node)
            && let Some(outcome) = self.take_their_object(node, &there)?
        {
            return Ok(outcome);
        }
        if let Some(outcome) = self.check_repository(node, Cause::Surprise)? {
            return Ok(outcome);
        }
        let Some(base) = &node.base else {
            return self.conflict_over_name(node, there, None);
        };
        let place = &sending.at;
        let stamp = Some(there.theirs.base.stamp);
        if sending.file.is_some() && self.await_stillness(place, stamp, MOMENT)? == Motion::Restless
        {
            return self.conflict_while_written(node, there.theirs);
        }
        let mut items = Vec::new();
        let mut theirs = self.store_theirs(node, there, &mut items)?;
        theirs.base.growing = theirs
            .base
            .hash
            .is_some_and(|hash| self.begins_with(&hash, base).unwrap_or(false));
        if self.may_be_cut_short(base, &theirs.base).unwrap_or(false) {
            // Where nobody is asked, it gets longer to prove finished.
            let is_decided = self.store.settings.conflict != Policy::Ask
                && self.await_stillness(place, stamp, PATIENCE)? == Motion::Still;
            let conflict = new_conflict(ConflictKind::Edit, Reason::TheirsCutShort, theirs);
            if is_decided {
                return self.conflict(node, conflict, items);
            }
            self.store_conflict(node, conflict, items)?;
            return Ok(Outcome::Unsettled);
        }
        if self.ends_early(base, &theirs.base).unwrap_or(false) {
            self.await_stillness(place, stamp, PATIENCE)?;
        }
        self.merge_or_conflict(sending, base, theirs, items)
    }

    fn merge_or_conflict(
        &self,
        sending: &Sending,
        base: &Base,
        theirs: Theirs,
        items: Vec<Item>,
    ) -> Done {
        let node = sending.node;
        let reason = match sending.file {
            None => Reason::LinkTargets,
            Some(_) if node.is_withdrawn() => Reason::Withdrawn,
            Some(mine) => {
                let unconfirmed = base
                    .unconfirmed
                    .as_deref()
                    .copied()
                    .filter(|hash| *hash != mine.hash);
                match self.store.merge(
                    mine,
                    Some(base),
                    unconfirmed.as_slice(),
                    &theirs.base,
                    SideOrder::AsGiven,
                )? {
                    Ok((content, hash)) => {
                        return self.take_merged(mine, theirs, content, hash, items);
                    }
                    Err(reason) => reason,
                }
            }
        };
        self.conflict(
            node,
            new_conflict(ConflictKind::Edit, reason, theirs),
            items,
        )
    }

    /// Their version will not hold still, so there is nothing to store or to merge yet.
    pub(super) fn conflict_while_written(&self, node: &Node, mut theirs: Theirs) -> Done {
        self.abandon(node)?;
        if node.conflict.is_none() {
            theirs.base.hash = None;
            let kind = if node.base.is_some() {
                ConflictKind::Edit
            } else {
                ConflictKind::Create
            };
            self.store_conflict(
                node,
                new_conflict(kind, Reason::TheirsBeingWritten, theirs),
                Vec::new(),
            )?;
        }
        Ok(Outcome::Unsettled)
    }

    /// No merge can tell whether they saw our change and took it back.
    pub(super) fn conflict_over_revert(&self, node: &Node, mut there: Sighting) -> Done {
        there.theirs.base.version = None;
        let mut items = Vec::new();
        let theirs = self.store_theirs(node, there, &mut items)?;
        self.conflict(
            node,
            new_conflict(ConflictKind::Edit, Reason::MaybeReverted, theirs),
            items,
        )
    }

    /// The name that a node was created with or renamed to is somebody else's. `over` stood for its
    /// earlier content.
    pub(super) fn conflict_over_name(
        &self,
        node: &Node,
        there: Sighting,
        over: Option<Id>,
    ) -> Done {
        if node.is_lock_file() && (node.cached.is_some() || node.target.is_some()) {
            return self.yield_lock(node);
        }
        let mut items = Vec::new();
        let theirs = self.store_theirs(node, there, &mut items)?;
        let (kind, reason) = match (node.base.is_some(), theirs.kind == node.kind) {
            (true, _) if over.is_some() => (ConflictKind::Rename, Reason::RenamedOverChanged),
            (true, _) => (ConflictKind::Rename, Reason::RenamedToTaken),
            (false, true) => (ConflictKind::Create, Reason::BothCreated),
            (false, false) => (ConflictKind::Type, Reason::KindsDiffer),
        };
        self.conflict(node, new_conflict(kind, reason, theirs), items)
    }

    /// Puts their content into history, durably: it must be there before anybody can decide to
    /// replace it.
    pub(super) fn store_theirs(
        &self,
        node: &Node,
        mut there: Sighting,
        items: &mut Vec<Item>,
    ) -> Result<Theirs, Fault> {
        if there.theirs.kind != Kind::File {
            return Ok(there.theirs);
        }
        let is_stored = there
            .theirs
            .base
            .hash
            .is_some_and(|hash| self.store.history.has(&hash).unwrap_or(false));
        if !is_stored {
            if there.copy.is_none() {
                let seen = there.theirs.base;
                let path = self.path_of(&seen.place).ok_or(Fault::Replan)?;
                there = self
                    .read_theirs(&path, &seen.place, Some(&seen), true)?
                    .ok_or(Fault::Replan)?;
            }
            let mut copy = there
                .copy
                .take()
                .ok_or(io::Error::from(nix::Error::ENOSPC))?;
            self.store
                .history
                .store(&mut copy)
                .and_then(|_| self.store.history.sync())
                .map_err(io::Error::from)?;
        }
        let mut theirs = there.theirs;
        let earlier = node
            .conflict
            .iter()
            .flat_map(|conflict| conflict.all_theirs());
        let same = earlier
            .map(|it| &it.base)
            .find(|it| it.hash == theirs.base.hash)
            .and_then(|it| it.version);
        theirs.base.version = theirs.base.version.or(same);
        if theirs.base.version.is_none() {
            let parent = node
                .base
                .as_ref()
                .filter(|base| base.place == theirs.base.place)
                .and_then(|base| base.version);
            let version = self.state().version(
                theirs.base.hash,
                theirs.base.stamp,
                Origin::Share,
                &[parent],
            );
            theirs.base.version = Some(version.id);
            items.push(Item::Version(node.id, version));
        }
        Ok(theirs)
    }

    /// The merge becomes an ordinary edit of their version, and is sent like one.
    fn take_merged(
        &self,
        mine: &Mine,
        theirs: Theirs,
        content: Scratch,
        hash: Hash,
        mut items: Vec<Item>,
    ) -> Done {
        // Our side is only in this file from here on, as far as a loss of power is concerned.
        content.sync()?;
        self.store.await_close(mine.node.ino);
        let (mut state, mut node) = self.confirm(&mine.node)?;
        if hash != mine.hash {
            // A program's later writes would go to the file that the merge replaced.
            if state.open_files.has_writers(node.ino) {
                drop(state);
                // It will merge by itself, so `conflict=` does not get to decide it.
                self.store_conflict(
                    &mine.node,
                    new_conflict(ConflictKind::Edit, Reason::OpenForWriting, theirs),
                    items,
                )?;
                return Ok(Outcome::Conflict);
            }
            if !mine.frozen.is_current() || node.hash() != Some(mine.hash) {
                return Err(Fault::Replan);
            }
            node.stale = state.stale_after(&node);
            node.attrs.mtime = self.clock.now();
            let stamp = Stamp {
                size: content.file.metadata()?.len(),
                mtime: node.attrs.mtime,
            };
            let version = state.version(
                Some(hash),
                stamp,
                Origin::Merge,
                &[node.version, theirs.base.version],
            );
            node.version = Some(version.id);
            node.touched.mtime = false;
            items.push(Item::Version(node.id, version));
        }
        // It has their content now, so it is open to whom the share's file is.
        node.withheld = 0;
        if !node.touched.mode {
            node.attrs.mode = theirs.base.mode;
        }
        if node
            .base
            .as_ref()
            .is_some_and(|old| old.access() != theirs.base.access())
        {
            node.touched.owner = false;
            node.attrs.uid = theirs.base.uid;
            node.attrs.gid = theirs.base.gid;
        }
        node.rebase(theirs.base);
        node.conflict = None;
        items.push(state.event_on("merged", node.id, "both sides' changes are in it"));
        state.tally.merged += 1;
        if hash == mine.hash {
            items.push(node.into());
            state.commit(By::Us, items)?;
        } else {
            state.replace(node, content, hash, items)?;
        }
        Ok(Outcome::Learned)
    }

    /// Stores a conflict, and resolves it at once if `conflict=` says how.
    pub(super) fn conflict(&self, planned: &Node, conflict: Conflict, items: Vec<Item>) -> Done {
        self.store_conflict(planned, conflict, items)?;
        Ok(if self.store.apply_policy(planned.id) {
            Outcome::Learned
        } else {
            Outcome::Conflict
        })
    }

    fn store_conflict(
        &self,
        planned: &Node,
        mut conflict: Conflict,
        mut items: Vec<Item>,
    ) -> Result<(), Fault> {
        let (mut state, node) = self.confirm(planned)?;
        let old = node.conflict.as_deref();
        conflict.base_hidden = old.is_some_and(|old| old.base_hidden);
        let is_known = old.is_some_and(|old| {
            old.kind == conflict.kind && old.theirs.base.hash == conflict.theirs.base.hash
        });
        if !is_known {
            items.push(state.event_on("conflict", node.id, conflict.reason.to_string()));
        }
        if conflict.kind == ConflictKind::Rename {
            items.extend(state.drop_tombstone_at(&conflict.theirs.base.place));
        }
        if old != Some(&conflict) {
            items.push(
                Node {
                    conflict: Some(Box::new(conflict)),
                    ..node.clone()
                }
                .into(),
            );
        }
        Ok(state.commit(By::Us, items)?)
    }
}

pub fn new_conflict(kind: ConflictKind, reason: Reason, theirs: Theirs) -> Conflict {
    Conflict {
        kind,
        reason,
        theirs,
        journals: None,
        base_hidden: false,
        peer: None,
    }
}

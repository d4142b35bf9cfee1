//! A new file under a name that ours has left on the share. To a device that only watches, it looks like an edit of ours.

use std::io;
use std::path::Path;

use super::files::{Meeting, is_sent};
use super::intake::Intake;
use super::locate::Source;
use crate::cache::Node;
use crate::history::{Agreed, Change, Key, Order, Row, Tick};
use crate::replaylog::state::By;
use crate::types::Bytes;

impl Intake<'_, '_> {
    /// Whether ours has to stay, because theirs may be a stranger.
    ///
    /// Without a base it may give way: the share was seen to have it, and if it was moved there, it is safe as long as
    /// nothing removes it. So its guesses are withdrawn.
    pub(super) fn meets_stranger(&self, row: &Row, node: &Node, change: &Change, order: &Order) -> io::Result<bool> {
        let is_stranger = self.is_stranger(row, node, change, order)?;
        if is_stranger && node.base.is_none() {
            self.withdraw_guesses(row)?;
        }
        Ok((is_stranger && node.base.is_some()) || self.is_their_copy(row, node, change))
    }

    /// Whether they have sent a copy to where ours was renamed, so that on the share it is both files.
    fn is_their_copy(&self, row: &Row, node: &Node, change: &Change) -> bool {
        let is_renamed = row.change.moved > change.moved && !node.is_displaced();
        let Some(ours) = row.change.base.as_ref().filter(|ours| is_renamed && ours.hash.is_some()) else {
            return false;
        };
        let copy = self.sent.get(&ours.path).filter(|copy| copy.key != change.key);
        copy.and_then(|copy| copy.base.as_ref()).is_some_and(|theirs| theirs.hash == ours.hash)
    }

    /// Whether the file that we are to rename stays where it is on the share, as another file of theirs.
    pub(super) fn is_base_theirs(&self, node: &Node, change: &Change) -> bool {
        let path = self.exchange.engine.state().tree.share_path(node.id).filter(|_| node.is_displaced());
        let other = path.and_then(|path| self.sent.get(&Bytes::from(path.as_path())).copied());
        other.filter(|other| other.key != change.key).is_some_and(|other| {
            let head = other.version.and_then(|id| self.offer.versions.get(&id));
            head.is_some_and(|head| head.hash.is_some()) && is_sent(other, head)
        })
    }

    /// Whether their base is where the share has ours, or where a rename that both know will put it.
    pub(super) fn has_same_place(&self, row: &Row, node: &Node, change: &Change) -> bool {
        let tree = &self.exchange.engine.state().tree;
        let place = node.place.as_ref().filter(|_| node.base.is_none() || row.change.moved == change.moved);
        let paths = [tree.share_path(node.id), place.map(|place| tree.path_of(place))];
        change.base.as_ref().is_some_and(|base| paths.contains(&Some(base.path.as_path().into())))
    }

    /// Whether theirs only took the name that ours is to get, and says nothing of what the old name has on the share.
    pub(super) fn is_base_unknown(&self, row: &Row, Meeting { node, change, ours, theirs, .. }: &Meeting) -> bool {
        let is_clean = node.is_displaced() && !node.is_edited() && node.conflict.is_none();
        is_clean && !self.has_same_place(row, node, change) && theirs.only_follows(ours)
    }

    /// Whether what they saw on the share may have been under a name that ours no longer has there.
    fn may_watch_old_name(&self, row: &Row, node: &Node, change: &Change) -> bool {
        let now = self.exchange.engine.state().tree.share_path(node.id);
        let is_left = |old: &Bytes| Some(old.as_path()) != now.as_deref();
        // The trail lacks the names that only other devices have had for it.
        let was_elsewhere =
            row.trail.iter().any(is_left) || (row.trail.is_empty() && row.change.moved != Tick::default());
        let has_moved = now.is_some() && was_elsewhere && row.change.origin.iter().all(is_left);
        match &change.base {
            _ if node.base_place().is_some_and(|place| place.name.is_reserved()) => true,
            Some(base) if !is_left(&base.path) => false,
            Some(base) if now.is_some() && self.is_moving(change) => true,
            Some(base) => has_moved || row.trail.iter().chain(&row.change.origin).any(|old| *old == base.path),
            // A device that only hands it on does not know where it was seen.
            None => now.is_some() && was_elsewhere && !change.is_gone(),
        }
    }

    /// Whether its own rename has yet to reach the share.
    fn is_moving(&self, change: &Change) -> bool {
        let dir = self.offer.changes.get(&change.parent);
        let dir = dir.map_or(Some(Path::new("")), |dir| dir.base.as_ref().map(|base| base.path.as_path()));
        let place = dir.map(|dir| dir.join(change.name.as_path()));
        change.base.as_ref().is_some_and(|base| place.as_deref() != Some(base.path.as_path()))
    }

    /// Whether the share has had both, each under its own name, and theirs only took a name that ours once had.
    fn is_beside(&self, row: &Row, node: &Node, change: &Change, order: &Order) -> io::Result<bool> {
        let ours = self.exchange.engine.state().tree.share_path(node.id);
        let is_apart =
            |base: &&Agreed| base.hash.is_some() && ours.as_deref().is_some_and(|ours| ours != base.path.as_path());
        let base = change.base.as_ref().filter(is_apart).filter(|_| change.is_alive());
        let Some(base) = base.filter(|_| matches!(order, Order::Behind(_))) else { return Ok(false) };
        let theirs = self.theirs(change.version)?;
        Ok(theirs.head().is_some_and(|head| head.hash == base.hash)
            && theirs.line_from(&self.theirs(row.change.version)?).is_none())
    }

    pub(super) fn is_stranger(&self, row: &Row, node: &Node, change: &Change, order: &Order) -> io::Result<bool> {
        if !self.exchange.is_for_share() {
            return Ok(false);
        }
        let is_watching = self.may_watch_old_name(row, node, change);
        if (is_watching || self.is_moving(change)) && self.is_beside(row, node, change, order)? {
            return Ok(true);
        } else if !is_watching {
            return Ok(false);
        }
        let theirs = self.theirs(change.version)?;
        let common = if let Order::Apart(bases) = order { &bases[..] } else { &[] };
        let base = node.base.as_ref().and_then(|base| base.version);
        for old in [base, row.change.version].into_iter().chain(common.iter().map(|it| Some(it.id))) {
            // If it lost a conflict there, it may be here as that conflict's copy.
            if theirs.overtook(&self.theirs(old)?).is_some() || old.is_some_and(|old| theirs.may_be_copied(old)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A file that has arrived over an unsent deletion is about to be made to descend from that one's base. It then
    /// descends from all that was deleted, which may show that the share had gone on from the base.
    pub(super) fn recall_deleted(&mut self, key: Key, change: &Change, dead: &Change) -> io::Result<()> {
        let id = self.row(key)?.node;
        let base = self.exchange.engine.state().tree.get(id).and_then(|node| node.base.as_ref()?.version);
        if base.is_some() && dead.version.is_some() && !self.theirs(change.version)?.order(&self.theirs(base)?).covers()
        {
            self.exchange.book.update(key, |row| row.change.version = dead.version);
        }
        Ok(())
    }

    fn withdraw_guesses(&self, row: &Row) -> io::Result<()> {
        let engine = self.exchange.engine;
        for path in &row.trail {
            let left = engine.locate(path.as_path(), Source::Nothing)?;
            let state = &mut *engine.state();
            let is_idle = |it: &&Node| it.is_guess() && it.replaced && it.intent.is_none() && !state.is_running(it.id);
            if let Some(place) = left.and_then(|id| state.tree.get(id)).filter(is_idle).and_then(Node::base_place) {
                state.commit(By::Us, state.drop_tombstone_at(place))?;
            }
        }
        Ok(())
    }
}

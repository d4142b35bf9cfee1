//! Taking in another device's deletions, and its files where this one has deleted them.

use std::io;

use super::files::is_sent;
use super::intake::{Intake, busy};
use super::survey::NO_NODE;
use crate::history::{Change, Key, Order, Row};
use crate::remote::Link;
use crate::replaylog::state::By;
use crate::types::Kind;

/// A file outlives a deletion once it has come back, or been renamed, so many times more than that knows of.
const RETURNS: u32 = 6;

impl Intake<'_, '_> {
    /// Whether theirs survives our deletion.
    pub(super) fn outlives(&self, ours: &Change, change: &Change) -> io::Result<bool> {
        let theirs = self.theirs(change.version)?;
        let is_later = match self.order(&self.row(ours.key)?, change)? {
            Order::Same => change.life > ours.life,
            Order::Ahead => false,
            order => order.is_related() || !is_sent(change, theirs.head()),
        };
        let is_here = theirs.head().is_none_or(|head| head.hash.is_some_and(|hash| self.supply.has(&hash)));
        Ok(is_later && (!is_sent(change, theirs.head()) || (is_here && !self.exchange.engine.is_online())))
    }

    /// Whether their deletion covers all that a row has. If so, history learns their version.
    fn is_deleted_by(&self, key: Key, change: &Change) -> io::Result<bool> {
        let row = self.row(key)?;
        let order = self.order(&row, change)?;
        let is_later = row.change.is_alive() && change.life > row.change.life;
        let is_covered = match order {
            Order::Same => is_later,
            // Devices can disagree on how two versions are related, and would else delete and make it by turns for ever.
            Order::Behind(_) => !row.change.is_alive() || row.change.life <= change.life.saturating_add(2 * RETURNS),
            // Ours may only have taken over a base here, and is no other file for that.
            Order::Ahead => is_later && self.theirs(row.change.version)?.only_adds_base_to(change.version),
            Order::Apart(_) => false,
        };
        let node = self.exchange.engine.state().node(row.node).ok().filter(|_| row.change.is_alive());
        if node
            .as_ref()
            .filter(|_| is_covered)
            .map_or(Ok(false), |node| self.meets_stranger(&row, node, change, &order))?
        {
            return Ok(false);
        }
        // The same content under a time that they never saw was written again, by somebody who wants it.
        let clean =
            node.as_ref().filter(|node| node.kind == Kind::File && !node.is_edited() && self.exchange.is_for_share());
        if let Some(ours) = clean.and_then(|node| node.base.as_ref()).filter(|_| is_covered) {
            let theirs = self.theirs(change.version)?;
            let seen = theirs.versions().iter().map(|it| it.mtime).chain(change.base.as_ref().map(|it| it.stamp.mtime));
            let is_own = theirs.versions().iter().any(|it| Some(it.id) == ours.version && !it.is_sighted());
            if !is_own && !seen.into_iter().any(|time| time.rounds_to(ours.stamp.mtime)) {
                return Ok(false);
            }
        }
        let rival = node.and_then(|node| node.conflict).filter(|conflict| is_covered && conflict.peer.is_some());
        if !is_covered
            || rival.map_or(Ok(false), |it| self.ends(&self.theirs(change.version)?, &it).map(|ends| !ends))?
        {
            return Ok(false);
        }
        self.learn(row.node, row.change.version, change.version, false).map(|_| true)
    }

    pub(super) fn delete(&mut self, key: Key, change: &Change) -> io::Result<()> {
        self.link_up(key, change);
        let (engine, ours) = (self.exchange.engine, self.row(key)?.change);
        if !self.is_deleted_by(key, change)? {
            return Ok(());
        }
        if ours.is_alive() {
            let (row, node) = (self.row(key)?, self.node(&engine.state(), key)?);
            self.spare(key, &node, change)?;
            let may_be_moved = self.is_stranger(&row, &node, change, &self.order(&row, change)?)?;
            let base = node.base.as_ref().and_then(|base| base.version);
            let is_overtaken = self.theirs(change.version)?.has_only_lost(&self.theirs(base)?);
            let state = &mut *engine.state();
            let mut node = self.settled(state, key)?;
            state.load(node.id)?;
            // The share has lost it already. Should it have it again, that is somebody else's doing.
            let is_gone = change.is_gone();
            let is_last_copy = is_gone && (state.facts.refilling || engine.remote.link() == Link::Held);
            if !state.tree.is_empty(node.id) || is_last_copy {
                return Ok(());
            } else if is_gone && (node.intent.is_some() || state.is_running(node.id)) {
                return Err(busy());
            }
            let (event, parent) = (self.event(state, &state.tree.path(node.id), "deleted"), node.parent());
            // What they deleted on the share is a later file than our base, which may have been moved from there.
            node.base.take_if(|_| is_gone || is_overtaken);
            // What was never fetched is compared with what they deleted, and not only by its stamp.
            for (ours, theirs) in node.base.iter_mut().zip(&change.base) {
                ours.hash = ours.hash.or(theirs.hash.filter(|_| ours.stamp.rounds_to(theirs.stamp)));
            }
            let guesses =
                if is_gone || may_be_moved || is_overtaken { Vec::new() } else { state.guesses(node.id, false)? };
            state.remove(By::Us, node, [vec![event], guesses].concat())?;
            state.expire(parent);
        }
        let closes = self.closes(change);
        self.exchange.book.update(key, |Row { change: ours, closed, .. }| {
            (ours.life, ours.version, ours.base) = ((ours.life | 1).max(change.life), change.version, None);
            (ours.shared, *closed) = (change.is_gone(), closes);
        });
        Ok(())
    }

    /// They may only have found it gone.
    fn closes(&self, change: &Change) -> bool {
        change.is_lost() && self.exchange.is_for_share()
    }

    /// A deletion of something that we never had still has to reach others, and to keep an older push from making it.
    pub(super) fn remember_deletion(&mut self, change: &Change) -> io::Result<()> {
        let parent =
            self.twins.get(&change.parent).copied().flatten().or((change.parent == Key::TOP).then_some(Key::TOP));
        let Some(parent) = parent.filter(|_| !self.twins.contains_key(&change.key)) else { return Ok(()) };
        // Devices that pair their rows differently would else hand each other one more copy of it for ever.
        let is_it = |ours: &Change| ours.kind == Kind::File && !ours.is_alive() && ours.version == change.version;
        if change.kind == Kind::File && self.exchange.book.at(parent, &change.name).any(|row| is_it(&row.change)) {
            return Ok(());
        }
        let (id, key) = {
            let state = &mut *self.exchange.engine.state();
            (state.new_id(), self.free_key(state, change))
        };
        self.learn(id, None, change.version, false)?;
        let ours = Change { key, parent, shared: change.is_gone(), base: None, ..change.for_book() };
        let row = Row { closed: self.closes(change), ..Row::new(ours, NO_NODE) };
        self.exchange.book.put(row);
        self.twins.insert(change.key, Some(key));
        self.link_up(key, change);
        Ok(())
    }
}

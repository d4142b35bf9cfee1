//! A file that the other device still has, although one of its versions descends from it.
//!
//! A file descends from whatever had its name before, also if that was only moved away. So descent alone does not show
//! that anybody gave the old content up. While they hold it, a pull leaves it in some file here too.

use std::collections::BTreeMap;
use std::io;

use super::files::is_sent;
use super::intake::Intake;
use crate::cache::Node;
use crate::history::carrier::Manifest;
use crate::history::{Agreed, Change, Key, Tick, Version};
use crate::types::{Hash, Stamp, Time};

/// The coarsest step of a file system's times, in seconds.
const COARSEST: i64 = 2;

/// Their living files, by size and mtime.
pub struct Held<'a>(BTreeMap<(u64, i64, Key), (&'a Change, &'a Version)>);

impl<'a> Held<'a> {
    pub fn by(offer: &'a Manifest) -> Self {
        let living = offer.changes.values().filter(|change| change.is_alive());
        let heads = living.filter_map(|change| Some((change, offer.versions.get(&change.version?)?)));
        Self(heads.filter(|it| it.1.size > 0).map(|it| ((it.1.size, it.1.mtime.seconds(), it.0.key), it)).collect())
    }

    fn like(&self, version: &Version) -> impl Iterator<Item = (&'a Change, &'a Version)> {
        let at = |offset, key| (version.size, version.mtime.seconds() + offset, Key(key));
        let near = self.0.range(at(-COARSEST, 0)..=at(COARSEST, u64::MAX)).map(|(_, held)| *held);
        near.filter(|(_, head)| shows(version, head.hash, head.size, head.mtime))
    }
}

fn shows(version: &Version, hash: Option<Hash>, size: u64, mtime: Time) -> bool {
    match version.hash.zip(hash) {
        Some((one, other)) => one == other && version.mtime.rounds_to(mtime),
        None => Stamp { size, mtime }.rounds_to(Stamp { size: version.size, mtime: version.mtime }),
    }
}

impl<'a> Intake<'a, '_> {
    /// Their other files with the content that `change` is about to take from `node`, unless that is the share's affair.
    pub(super) fn survivors(&self, node: &Node, change: &Change) -> io::Result<Vec<(&'a Change, &'a Version)>> {
        let engine = self.exchange.engine;
        let Some(own) = node.version.map(|id| engine.history.version(id)).transpose()?.flatten() else {
            return Ok(Vec::new());
        };
        let path = engine.state().tree.share_path(node.id).filter(|_| !node.is_edited());
        let is_done_at = |path| {
            let head = change.version.and_then(|id| self.offer.versions.get(&id));
            let is_there = change.base.as_ref().is_some_and(|base| base.path.as_path() == path);
            if change.is_alive() { is_there && is_sent(change, head) } else { change.is_gone() }
        };
        let is_doomed = path.as_deref().is_some_and(|path| !is_done_at(path));
        let others = self.held.like(&own).filter(|(other, _)| other.key != change.key);
        Ok(others.filter(|(other, head)| is_doomed || !is_sent(other, Some(head))).collect())
    }

    /// Makes sure that `change` takes no content from this device that the other still holds. `false` if it cannot.
    pub(super) fn spare(&mut self, node: &Node, change: &Change) -> io::Result<bool> {
        let survivors = self.survivors(node, change)?;
        for (other, head) in &survivors {
            if self.has_elsewhere(node, other, head)? {
                return Ok(true);
            }
        }
        let engine = self.exchange.engine;
        engine.state().keep_live(node)?;
        let is_at_hand = |head: &Version| head.hash.is_some_and(|it| self.supply.has(&it) || engine.holds(&it));
        let Some((other, _)) = survivors.iter().find(|(_, head)| is_at_hand(head)) else {
            return Ok(survivors.is_empty());
        };
        if !self.twins.contains_key(&other.key) {
            // What they know of the share may be old, and must not count while we are to remove it there.
            let is_ours =
                |base: &Agreed| engine.state().tree.share_path(node.id).as_deref() == Some(base.path.as_path());
            self.spared.extend(other.base.as_ref().is_some_and(is_ours).then_some(other));
            return self.create(&Change { base: None, ..(*other).clone() }).map(|_| true);
        }
        // Their file has become another one here, so this is a copy.
        let key = engine.state().new_key();
        let copy = Change { key, aliases: Vec::new(), origin: None, moved: Tick::default(), ..(*other).clone() };
        if let Some(key) = self.create(&Change { base: None, ..copy })? {
            let state = &mut *engine.state();
            state.set_apart(self.node(state, key)?)?;
        }
        Ok(true)
    }

    /// Whether the twin of their file has its content, or an edit of it.
    fn has_elsewhere(&self, node: &Node, other: &Change, head: &Version) -> io::Result<bool> {
        // In a swap, it is next in turn.
        if self.postponed.contains_key(&other.key) {
            return Ok(true);
        }
        let engine = self.exchange.engine;
        let row = self.twins.get(&other.key).copied().flatten().and_then(|key| self.exchange.book.get(key));
        let Some(row) = row.filter(|row| row.node != node.id) else { return Ok(false) };
        let twin = engine.state().node(row.node).ok().filter(|twin| twin.place.is_some());
        let side = twin.as_ref().and_then(|twin| twin.conflict.as_ref()).filter(|conflict| conflict.peer.is_some());
        if side.is_some_and(|conflict| conflict.theirs.base.hash == head.hash) {
            return Ok(true);
        }
        let ours = self.theirs(row.change.version)?;
        let is_same = ours.head().is_some_and(|own| shows(head, own.hash, own.size, own.mtime));
        let is_new = |it: &Version| !it.is_sighted() && !self.offer.versions.contains_key(&it.id);
        let line = ours.line_from(&self.theirs(other.version)?);
        Ok(if is_same { twin.is_some() } else { line.is_some_and(|line| line.into_iter().all(is_new)) })
    }
}
